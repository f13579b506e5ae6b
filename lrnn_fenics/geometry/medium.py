"""A survey of the rock in each cell."""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, label_rows
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem

_PROBES_PER_AXIS = {1: 24, 2: 8, 3: 5}
_MOST_POINTS_PER_AXIS = {1: 200, 2: 40, 3: 14}
_POINTS_PER_GRID_INTERVAL = 3
_MOST_DETAIL = {1: 20, 2: 9, 3: 4}
_LEGENDRE = basix.PolynomialType.legendre
# Points sampled at once: few enough for the temporary arrays to stay in the cache.
_BATCH = 32_768
# Values that differ by less than this part of their size differ only by rounding error.
_ROUNDING = 2.0**-43


class Medium:
    """Samples the coefficients in every local cell. Creating it is collective.

    Attributes:
        slowest: The coefficients at each cell's slowest point.
        fastest: Each cell's largest speed, with its largest γ, η and ρ.
        uniform: Whether the coefficients are constant in each cell.
        labels: Equal for cells whose coefficients are equal, point by point.
        weighted: Whether the equation's weight m differs from 1 anywhere.
        spacing: That of the finest grid, or infinity.
        points_per_axis: The quadrature that the coefficients need, whatever the basis.
    """

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self._problem = problem
        self._geometry = geometry
        self.dim = dim = geometry.dim
        self.points_per_axis = 1
        self.spacing = min(
            (f.spacing for f in problem.material_fields if f.spacing), default=np.inf
        )
        if np.isfinite(self.spacing):
            sides = 2 * np.linalg.norm(geometry.jacobians, axis=1).max(initial=0)
            intervals = max(geometry.comm.allgather(sides)) / self.spacing
            wanted = int(np.ceil(_POINTS_PER_GRID_INTERVAL * intervals - 1e-6))
            self.points_per_axis = min(wanted, _MOST_POINTS_PER_AXIS[dim])
        self._probes_per_axis = 1
        if any(field.constant is None for field in problem.material_fields):
            self._probes_per_axis = max(self.points_per_axis, _PROBES_PER_AXIS[dim])
        points, _ = quadrature(geometry.reference.cell_type, self._probes_per_axis)
        # Probes next to the vertices catch an interface that only clips a corner.
        vertices = geometry.reference.vertices
        probes = np.vstack([points, vertices + 1e-6 * (vertices.mean(axis=0) - vertices)])

        slowest, least, fastest = np.empty((3, 4, geometry.count))
        sums = np.empty((4, geometry.count, 2))
        mixing = np.random.default_rng(0).uniform(1, 2, (4, len(probes), 2))
        with collective(geometry.comm):
            for cells, rock in self._sample(np.arange(geometry.count), probes):
                values = np.stack([rock.speed, rock.gamma, rock.eta, rock.density])
                least[:, cells] = values.min(axis=2)
                fastest[:, cells] = values.max(axis=2)
                is_slowest = rock.speed <= (1 + _ROUNDING) * least[0, cells, None]
                slowest[:, cells] = values[:, np.arange(len(cells)), is_slowest.argmax(axis=1)]
                sums[:, cells] = values @ mixing
        self.uniform: Flags = (fastest - least <= 1e-10 * fastest).all(axis=0)
        digests = rounded((sums / np.where(fastest > 0, fastest, 1)[..., None]).sum(axis=0))
        digests[self.uniform] = 0
        slowest, fastest = rounded(slowest), rounded(fastest)
        self.slowest, self.fastest = Coefficients(*slowest), Coefficients(*fastest)
        unit = (
            problem.field == "displacement" and (slowest[3] == 1).all() and (fastest[3] == 1).all()
        )
        self.weighted = bool(geometry.comm.allreduce(not unit))
        self.labels: Ints = label_rows(fastest.T, digests)

    def _sample(self, cells: Ints, probes: Floats) -> Iterator[tuple[Ints, Coefficients]]:
        """Batches of the cells, each with its rock at the reference points `probes`."""
        for batch in chunks(cells, _BATCH / len(probes)):
            yield batch, self._problem.coefficients(self._geometry.map(batch, probes)[0], batch)

    @cached_property
    def _leftovers(self) -> Floats:
        """What polynomials miss of log ξ² and log ρ, (cells, degrees). Few callers need it."""
        cell_type = self._geometry.reference.cell_type
        points, weights = quadrature(cell_type, self._probes_per_axis)
        polynomials = [
            basix.tabulate_polynomials(_LEGENDRE, cell_type, degree, points)
            for degree in range(min(self._probes_per_axis - 1, _MOST_DETAIL[self.dim]))
        ]
        leftovers = np.zeros((self._geometry.count, len(polynomials)))
        for cells, rock in self._sample(np.flatnonzero(~self.uniform), points):
            logs = np.stack([2 * np.log(rock.speed), np.log(rock.density)])
            for degree, table in enumerate(polynomials):
                rest = logs - (logs * weights) @ table.T @ table
                leftovers[cells, degree] = np.sqrt((rest**2).sum(axis=0) @ weights / weights.sum())
        return leftovers

    def degrees_needed(self, level: float) -> Ints:
        """For each cell, the polynomial degree that follows ξ² and ρ to `level`, if any does."""
        return (self._leftovers > level).sum(axis=1)

    def resolves(self, level: float) -> bool:
        """Whether the largest degree that is ever used follows ξ² and ρ to within `level`."""
        return not (self._leftovers[:, -1:] > level).any()

    def rock(self, cells: Ints | int | slice) -> Floats:
        """(ξ, γ, η), along the last axis, at the slowest point of the cells."""
        rock = self.slowest
        return np.stack([rock.speed[cells], rock.gamma[cells], rock.eta[cells]], axis=-1)


def rounded(values: Floats) -> Floats:
    """Round to 13 digits, so that values that differ by rounding error compare equal."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas / _ROUNDING) * _ROUNDING, exponents)
