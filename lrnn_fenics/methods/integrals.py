"""Bases and coefficients at quadrature points, and integrals over them.

Tables have shape (cells, points, times, functions). A first axis of length 1 stands for all cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.features.base import ACCELERATION, RATE, VALUE, Derivative, gradient
from lrnn_fenics.features.spaces import LocalSpaces
from lrnn_fenics.geometry.cells import FacetRule, Geometry
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.reference import quadrature, time_rule
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.boundaries import Robin
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

START = -1.0
END = 1.0
_FACTORED_ENTRIES = 2e7


@dataclass(frozen=True)
class Region:
    """Quadrature on a part of each cell: points (cells, n, dim) at each of the local `times`."""

    cells: Ints
    points: Floats
    weights: Floats
    times: Floats
    time_weights: Floats
    duration: float

    def integral(self, test: Floats, trial: Floats, factor: Floats | float = 1.0) -> Floats:
        """∫ factor · trial · test, shape (cells, tests, trials), for a factor (cells, n, 1, 1)."""
        weights = self.weights[..., None, None] * factor
        count, points = self.weights.shape
        shape = (test.shape[-1], trial.shape[-1])
        shared = len(test) == len(trial) == 1 and count > 8
        if shared and points * shape[0] * shape[1] < _FACTORED_ENTRIES:
            # The cells differ only in their weights: integrate over time once for all of them.
            per_point = (test[0] * self.time_weights[:, None]).mT @ trial[0]
            return (weights[..., 0, 0] @ per_point.reshape(points, -1)).reshape(count, *shape)
        weighted = test * (weights * self.time_weights[:, None])
        rows = points * len(self.times)
        left = weighted.reshape(count, rows, shape[0])
        right = trial.reshape(len(trial), rows, shape[1])
        return left.mT @ right

    def load(self, test: Floats, data: Floats) -> Floats:
        """∫ data · test, for data with few columns."""
        weighted = data * (self.weights[..., None] * self.time_weights)[..., None]
        rows = weighted.shape[1] * weighted.shape[2]
        columns = weighted.reshape(len(weighted), rows, -1).mT
        sums = columns.reshape(len(test), -1, rows) @ test.reshape(len(test), rows, -1)
        return sums.reshape(*columns.shape[:2], -1).mT

    def dot(self, test: Sequence[Floats], trial: Sequence[Floats], factor: Floats) -> Floats:
        """The same for two vectors of tables."""
        first, *rest = (self.integral(w, u, factor) for w, u in zip(test, trial, strict=True))
        return sum(rest, start=first)

    def absolute_times(self, slabs: Ints) -> Floats:
        return self.duration * (slabs + (self.times[:, None] + 1) / 2)

    def sample(self, field: Field, slabs: Ints, normals: Floats | None = None) -> Floats:
        """Data as a table with one function for each slab."""
        return field(*self._arguments(slabs, normals))

    def sample_rate(self, field: Field, slabs: Ints, normals: Floats) -> Floats:
        return field.rate(*self._arguments(slabs, normals), self.duration)

    def steady(self, field: Field) -> Floats:
        """Data that do not depend on time, shape (cells, n, 1, 1)."""
        return field(0.0, self.points, self.cells[:, None])[..., None, None]

    def _arguments(
        self, slabs: Ints, normals: Floats | None
    ) -> tuple[Floats, Floats, Ints, Floats | None]:
        return (
            self.absolute_times(slabs),
            self.points[:, :, None, None],
            self.cells[:, None, None, None],
            None if normals is None else normals[:, :, None, None],
        )


@dataclass(frozen=True)
class Jet:
    """Functions inside cells, with the derivatives that were asked for."""

    dim: int
    tables: dict[Derivative, Floats]

    @property
    def u(self) -> Floats:
        return self.tables[VALUE]

    @property
    def t(self) -> Floats:
        return self.tables[RATE]

    @property
    def tt(self) -> Floats:
        return self.tables[ACCELERATION]

    @property
    def grad(self) -> list[Floats]:
        return [self.tables[d] for d in gradient(self.dim)]

    @property
    def grad_t(self) -> list[Floats]:
        return [self.tables[d] for d in gradient(self.dim, RATE)]


@dataclass(frozen=True)
class Trace:
    """Functions on a facet, seen from one cell: u, u_t, and ∂/∂n of both, out of that cell."""

    u: Floats
    t: Floats
    n: Floats
    nt: Floats
    rock: Coefficients
    cells: Ints

    @cached_property
    def flux(self) -> Floats:
        """F(u)·n = ξ² ∂u/∂n + η ∂u_t/∂n."""
        return self.rock.speed**2 * self.n + self.rock.eta * self.nt


@dataclass(frozen=True)
class Sampler:
    """Evaluates a slab's spaces on its cells, on their facets and at its two ends.

    Attributes:
        layer: If given, the damping layer is added to γ.
        weighted: Whether the weights of volumes and facets include the equation's weight m.
    """

    problem: Problem
    geometry: Geometry
    spaces: LocalSpaces
    time_points: int
    space_points: int
    layer: DampingLayer | None = None
    weighted: bool = False

    @property
    def points_in_cell(self) -> int:
        return len(quadrature(self.geometry.reference.cell_type, self.space_points)[1])

    def region(self, cells: Ints, points: Floats, weights: Floats) -> Region:
        """The given points over the whole slab."""
        times, time_weights = time_rule(self.time_points)
        duration = self.spaces.duration
        if self.weighted:
            weights = weights * self.rock(cells, points).weight(self.problem.field)[..., 0, 0]
        return Region(
            cells=cells,
            points=points,
            weights=weights,
            times=times,
            time_weights=time_weights * duration / 2,
            duration=duration,
        )

    def volume(self, cells: Ints) -> Region:
        rule = self.geometry.cell_rule(cells, self.space_points)
        return self.region(cells, rule.points, rule.weights)

    def instant(self, region: Region, time: float) -> Region:
        """The points of a region at one local time."""
        return Region(
            cells=region.cells,
            points=region.points,
            weights=region.weights,
            times=np.array([time]),
            time_weights=np.ones(1),
            duration=region.duration,
        )

    def facet(self, cells: Ints, facet: int) -> tuple[Region, Floats]:
        """The region on a local facet, and its outward normals."""
        rule: FacetRule = self.geometry.facet_rule(cells, facet, self.space_points)
        return self.region(cells, rule.points, rule.weights), rule.normals

    def rock(self, cells: Ints, points: Floats) -> Coefficients:
        """Coefficients (cells, n, 1, 1), which broadcast against tables."""
        rock = self.problem.coefficients(self.geometry.just_inside(cells, points), cells)
        gamma = rock.gamma
        if self.layer:
            gamma = gamma + 2 * self.layer.rate(points, rock.speed)
        return Coefficients(
            speed=rock.speed[..., None, None],
            gamma=gamma[..., None, None],
            eta=rock.eta[..., None, None],
            density=rock.density[..., None, None],
        )

    def jet(self, region: Region, derivatives: Sequence[Derivative] | None = None) -> Jet:
        """The basis in a region; by default with all the derivatives that forms use."""
        dim = self.geometry.dim
        if derivatives is None:
            derivatives = [VALUE, RATE, ACCELERATION, *gradient(dim), *gradient(dim, RATE)]
        tables = self.spaces.tabulate(region.cells, region.times, region.points, derivatives)
        return Jet(dim, dict(zip(derivatives, tables, strict=True)))

    def trace(self, cells: Ints, region: Region, normals: Floats) -> Trace:
        """The basis of `cells` at the points of a facet region, which may be a neighbour's."""
        u, t, n, nt = self.spaces.trace(cells, region.times, region.points, normals)
        return Trace(u, t, n, nt, self.rock(cells, region.points), cells)

    def point_load(
        self, cell: Ints, source: PointSource, derivative: Derivative
    ) -> Callable[[Ints], Floats]:
        """From slabs to a source's load (1, functions, slabs) on a derivative of a cell's basis."""
        point = self.region(cell, source.position[None, None], np.full((1, 1), source.amplitude))
        test = self.jet(point, [derivative]).tables[derivative]

        def load(slabs: Ints) -> Floats:
            wavelet = source.wavelet(point.absolute_times(slabs))
            return point.load(test, wavelet[None, None])

        return load


def kappa(condition: Robin, facet: Region) -> Floats:
    values = facet.steady(condition.kappa)
    if (values < 0).any():
        point = facet.points[values[..., 0, 0] < 0][0]
        raise InputError(f"kappa is negative at {format_point(point)}; it must be 0 or more")
    return values
