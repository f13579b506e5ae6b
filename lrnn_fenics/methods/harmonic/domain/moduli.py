"""Quadrature on a cell or a part of its boundary, and the rock at its points.

Where the rock varies between the points, each takes the average over the pixel that it stands
for. Fine layers conduct in parallel along themselves and in series across, so the moduli have two
averages, as in Backus's theory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.material import Coefficients

type Sampler = Callable[[int, Floats], Floats]
"""The rows of `moduli` at points (n, dim) in a cell of the whole mesh that this rank owns."""

MASS, FRICTION, STIFFNESS, VISCOSITY = range(4)


def moduli(rock: Coefficients, field: str) -> Floats:
    """m, mγ, mξ² and mη, along a new first axis."""
    return rock.weight(field) * np.stack(
        [np.ones_like(rock.speed), rock.gamma, rock.speed**2, rock.eta]
    )


def coefficients_of(rock: Floats) -> Coefficients:
    """ξ, γ and η, from the rows of `moduli`."""
    _, gamma, square, eta = rock / rock[MASS]
    return Coefficients(np.sqrt(square), gamma, eta)


def by_coefficients(rock: Coefficients, field: str, by_moduli: Floats) -> Coefficients:
    """Derivatives by ξ, γ, η and ρ, from those by `moduli`."""
    weight, by_log_weight = rock.weight(field), (by_moduli * moduli(rock, field)).sum(axis=0)
    by_speed, sign = 2 * weight * rock.speed * by_moduli[STIFFNESS], 1
    if field == "pressure":
        by_speed, sign = by_speed - 2 * by_log_weight / rock.speed, -1
    by_gamma, by_eta = weight * by_moduli[[FRICTION, VISCOSITY]]
    return Coefficients(by_speed, by_gamma, by_eta, sign * by_log_weight / rock.density)


def wavenumber_squared(rock: Floats, s: np.ndarray | complex) -> np.ndarray:
    return s * (s * rock[MASS] + rock[FRICTION]) / (rock[STIFFNESS] + s * rock[VISCOSITY])


def _projector(dim: int, is_simplex: bool, points_per_axis: int, degree: int) -> Floats:
    """From values at a piece's points to those of the nearest polynomial of a total degree."""
    points, weights = Subdivision((1,) * dim, is_simplex).rule(points_per_axis)
    powers = [power for power in np.ndindex((degree + 1,) * dim) if sum(power) <= degree]
    table, root = ((points[:, None] - 0.5) ** np.array(powers)).prod(axis=2), np.sqrt(weights)
    return table @ np.linalg.pinv(root[:, None] * table) * root


class Stencil:
    """A rule on an entity of the reference cell, given by its vertices, or else on all of it.

    Attributes:
        axes: The entity's edges, (its dimension, dim).
        points: In the cell's coordinates, (n, dim), piece by piece.
        projector: Onto the polynomials of `slope_degree` on a piece, where pixels are averaged.
    """

    def __init__(
        self,
        whole: WholeMesh,
        entity: tuple[int, ...] | None,
        counts: tuple[int, ...],
        points_per_axis: int,
        samples: int = 1,
        slope_degree: int | None = None,
    ) -> None:
        self._whole, reference = whole, whole.geometry.reference
        corners = reference.vertices if entity is None else reference.vertices[list(entity)]
        steps = range(1, len(corners)) if reference.is_simplex else (1, 2, 4)
        self.axes: Floats = corners[[i for i in steps if i < len(corners)]] - corners[0]
        along = tuple(counts[axis] for axis in np.abs(self.axes).argmax(axis=1))
        pieces = Subdivision(along, reference.is_simplex)
        points, self.weights = pieces.rule(points_per_axis)
        self.points: Floats = corners[0] + points @ self.axes
        self.samples = samples if along else 1
        self._pixels = points[:, None]
        if self.samples > 1:
            self._pixels = pieces.pixels(points_per_axis, samples)
        probes = (corners[0] + self._pixels @ self.axes).reshape(-1, reference.dim)
        # Rock may jump at a facet, so it is sampled just inside.
        probes += 1e-9 * (reference.vertices.mean(axis=0) - probes)
        self.probe_map: Floats = whole.shape_functions(probes, 0)[0]
        self.projector: Floats | None = None
        if self.samples > 1 and slope_degree is not None:
            self.projector = _projector(
                len(along), pieces.is_simplex, points_per_axis, slope_degree
            )
        self._map = whole.shape_functions(self.points, 1)

    @cached_property
    def slope_fit(self) -> Floats:
        """From a pixel's samples to their mean slope along `axes`: (n, axes, samples)."""
        return np.linalg.pinv(self._pixels - self._pixels.mean(axis=1, keepdims=True))

    def on(self, cell: int) -> "Patch":
        nodes = self._whole.geometry.nodes[cell]
        mapped = self._map @ (nodes - nodes[0])
        jacobians = mapped[1:].transpose(1, 2, 0)
        if np.abs(jacobians - jacobians[0]).max() < 1e-11 * np.abs(jacobians[0]).max():
            jacobians = jacobians[:1]
        tangents = jacobians @ self.axes.T
        metric = tangents.mT @ tangents
        weights = self.weights * np.sqrt(np.linalg.det(metric))
        duals = np.linalg.solve(metric, tangents.mT)
        return Patch(nodes[0] + mapped[0], weights, jacobians, duals)

    def probes(self, cell: int) -> Floats:
        """Where the rock is sampled, (n · samples, dim)."""
        return self.probe_map @ self._whole.geometry.nodes[cell]


@dataclass(frozen=True)
class Patch:
    """A stencil on a cell. On an affine cell, the matrices are given once for all points.

    Attributes:
        jacobians: Of the cell's map, (n or 1, dim, dim).
        duals: The gradients of the entity's own coordinates, (n or 1, axes, dim).
    """

    points: Floats
    weights: Floats
    jacobians: Floats
    duals: Floats


@dataclass(frozen=True)
class Rock:
    """The rock at the points of a patch.

    Attributes:
        samples: The rows of `moduli` in each pixel, (4, n, samples).
        normals: Across the layering, (n, dim); None if each pixel is one point.
        projector: That of the stencil.
    """

    samples: Floats
    normals: Floats | None
    projector: Floats | None = None

    @classmethod
    def sample(cls, sampler: Sampler, stencil: Stencil, cell: int, patch: Patch) -> "Rock":
        return cls.of(stencil, patch, sampler(cell, stencil.probes(cell)))

    @classmethod
    def of(cls, stencil: Stencil, patch: Patch, samples: Floats) -> "Rock":
        samples = samples.reshape(4, len(patch.weights), -1)
        if stencil.samples == 1:
            return cls(samples, None)
        slopes = (np.matvec(stencil.slope_fit, samples[STIFFNESS])[:, None] @ patch.duals)[:, 0]
        if stencil.projector is None:
            return cls(samples, slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300))
        # A piece's layers have one direction, though some of its pixels may lie inside one layer.
        slopes = slopes.reshape(-1, len(stencil.projector), slopes.shape[1])
        normals = np.linalg.eigh(slopes.mT @ slopes)[1][..., -1]
        return cls(samples, normals.repeat(len(stencil.projector), axis=0), stencil.projector)

    @cached_property
    def mean(self) -> Floats:
        return self.samples[..., 0] if self.normals is None else self.samples.mean(axis=2)

    def _projected(self, values: Floats, transposed: bool = False) -> Floats:
        if self.projector is None:
            return values
        pieces = values.reshape(*values.shape[:-1], -1, len(self.projector))
        return (pieces @ (self.projector if transposed else self.projector.T)).reshape(values.shape)

    @cached_property
    def _compliance(self) -> tuple[Floats, Floats]:
        """1 / M ≈ c₀ − s c₁, (2, n), and where that is the projection of the pixels' means.

        Across layers, u's slope goes as 1 / M. The space's slopes can follow the projection, and
        what they cannot follow would make the rock too stiff.
        """
        inverse = 1 / self.samples[STIFFNESS]
        means = np.stack([inverse, self.samples[VISCOSITY] * inverse**2]).mean(axis=2)
        projected = self._projected(means)
        is_safe = (projected[0] > means[0] / 4) & (projected[1] >= 0)
        return np.where(is_safe, projected, means), is_safe

    @cached_property
    def in_series(self) -> Floats:
        """The stiffness and the viscosity across the layers, (2, n)."""
        compliance, creep = self._compliance[0]
        return np.stack([1 / compliance, creep / compliance**2])

    def conductance(self, row: int, patch: Patch) -> Floats:
        """Weights · modulus between derivatives along the patch's axes, (n, axes, axes)."""
        tensor = (patch.weights * self.mean[row])[:, None, None] * (patch.duals @ patch.duals.mT)
        if self.normals is None:
            return tensor
        across = patch.duals @ self.normals[..., None]
        softening = patch.weights * (self.in_series[row - STIFFNESS] - self.mean[row])
        return tensor + softening[:, None, None] * across * across.mT

    def pull_back(self, patch: Patch, by_mean: Floats, by_conductance: Floats) -> Floats:
        """Derivatives by `samples`, from those by `mean` and by both conductances."""
        by_mean, count = by_mean.copy(), self.samples.shape[2]
        metric = patch.duals @ patch.duals.mT
        by_mean[STIFFNESS:] += patch.weights * (by_conductance * metric).sum(axis=(2, 3))
        if self.normals is None:
            return by_mean[..., None]
        across = patch.duals @ self.normals[..., None]
        by_series = patch.weights * (by_conductance * across * across.mT).sum(axis=(2, 3))
        by_mean[STIFFNESS:] -= by_series
        result = np.repeat(by_mean[..., None], count, axis=2)
        (stiffness, viscosity), is_safe = self.in_series, self._compliance[1]
        by_compliance = -stiffness * (stiffness * by_series[0] + 2 * viscosity * by_series[1])
        by_means = np.stack([by_compliance, stiffness**2 * by_series[1]])
        by_means = self._projected(by_means * is_safe, transposed=True) + by_means * ~is_safe
        inverse, (by_inverse, by_creep) = 1 / self.samples[STIFFNESS], by_means[..., None]
        result[STIFFNESS] -= inverse**2 * (
            by_inverse + 2 * self.samples[VISCOSITY] * inverse * by_creep
        )
        result[VISCOSITY] += inverse**2 * by_creep
        return result / count
