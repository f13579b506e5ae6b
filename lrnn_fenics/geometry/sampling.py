"""Sampling the rock in each cell: its extremes, how rough it is, and how its layers lie."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.geometry.entities import edges_of, is_cube
from lrnn_fenics.geometry.product_rule import (
    Line,
    ProductRule,
    along_axis,
    composite_gauss,
)
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, groups, label_rows, outer_product
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

type Sampler = Callable[[Ints, Floats], Floats]
"""The rows of `moduli` at points (cells, n, dim) in cells that this rank owns."""

SAMPLES_AT_ONCE = 1.5e5
# By dimension: the samples along an axis of a cell, unless a grid has more intervals there.
_SAMPLES = {1: 400, 2: 40, 3: 16}
# The same for the pieces of the quadrature, where a formula jumps inside a cell.
_PIECES_AT_A_JUMP = {1: 2000, 2: 48, 3: 10}
_MOST_POINTS_PER_PIECE = 5
# Rock that has no grid is sampled at about this many points in all, so that little escapes.
_PROBES = 4e5
# This part of a slope is not blurred, lest beds that alternate from sample to sample vanish.
_UNBLURRED = 0.1


@dataclass(frozen=True)
class RockSamples:
    """What the samples show of each cell.

    Attributes:
        uniform: Whether its rock is constant.
        slowest: The rows of `moduli` at its slowest point, (4, cells); likewise `fastest`.
        pieces: How many along each axis resolve its rock, (cells, dim).
        rough_stiffness: The variance of its logarithm that the first 0, 1, … Legendre polynomials
            along each axis leave, (cells, dim, n); likewise `rough_mass`.
        steepness: The mean fourth power of those logarithms' changes from sample to sample.
        layering: The mean of n nᵀ over the normals n of the stiffness's level sets,
            (cells, dim, dim). It is 0 where the stiffness is constant.
    """

    uniform: Flags
    slowest: Floats
    fastest: Floats
    pieces: Ints
    rough_stiffness: Floats
    rough_mass: Floats
    steepness: Floats
    layering: Floats

    @property
    def is_layered(self) -> Flags:
        return self.layering.any(axis=(1, 2))


def sample_rock(whole: WholeMesh, sampler: Sampler, fields: list[Field]) -> RockSamples:
    """Collective."""
    dim = whole.geometry.dim
    steps = [np.full(dim, getattr(f, "steps", f.spacing)) for f in fields if f.spacing]
    if steps:
        pieces = _grid_intervals(whole, np.min(steps, axis=0))
    else:
        share = min((_PROBES / whole.geometry.count) ** (1 / dim), _SAMPLES[dim])
        pieces = np.full((whole.geometry.count, dim), max(1, int(share / _MOST_POINTS_PER_PIECE)))
    is_constant = all(field.constant is not None for field in fields)
    batches = []
    for _, members in groups(label_rows(pieces[whole.owned])):
        cells = whole.owned[members]
        lines = [composite_gauss(1, 1) if is_constant else _line(n, dim) for n in pieces[cells[0]]]
        lattice = _Lattice(whole, lines)
        batches += [(lattice, part) for part in chunks(cells, SAMPLES_AT_ONCE / lattice.size)]

    uniform = np.zeros(len(whole.owned), dtype=bool)
    extremes = np.zeros((len(uniform), 2, 4))
    variances = np.zeros((len(uniform), 2, dim, 1 if is_constant else _SAMPLES[dim] // 2 + 1))
    steepness = np.zeros(len(uniform))
    layering = np.zeros((len(uniform), dim, dim))

    def sample(batch: tuple[_Lattice, Ints]) -> None:
        lattice, cells = batch
        rows = whole.slots[cells]
        rock = sampler(cells, lattice.rule.positions(cells))
        varies = np.ptp(rock, axis=2) > 1e-11 * rock[..., 0]
        uniform[rows] = ~varies.any(axis=0)
        squares = rock[STIFFNESS] / rock[MASS]
        for index, at in enumerate((squares.argmin(axis=1), squares.argmax(axis=1))):
            extremes[rows, index] = rock[:, np.arange(len(cells)), at].T
        for index, row in enumerate((STIFFNESS, MASS)):
            if (rough := varies[row]).any():
                logs = np.log(rock[row, rough] / rock[row, rough, :1])
                variances[rows[rough], index] = lattice.variances(logs, variances.shape[3])
                steepness[rows[rough]] += lattice.steepness(logs)
                if row == STIFFNESS:
                    layering[rows[rough]] = lattice.layering(logs, cells[rough])

    with collective(whole.comm):
        threaded(sample, batches)
    uniform, extremes, variances = map(whole.gather, (uniform, extremes, variances))
    if not steps:
        pieces = _pieces_for_formulas(variances, int(pieces.max()), uniform)
    return RockSamples(
        uniform=uniform,
        slowest=extremes[:, 0].T,
        fastest=extremes[:, 1].T,
        pieces=pieces,
        rough_stiffness=variances[:, 0],
        rough_mass=variances[:, 1],
        steepness=whole.gather(steepness),
        layering=whole.gather(layering),
    )


def _grid_intervals(whole: WholeMesh, steps: Floats) -> Ints:
    """Along each axis of each cell."""
    geometry = whole.geometry
    cell_type = geometry.reference.cell_type
    starts, ends = np.transpose(edges_of(cell_type))
    lengths = np.linalg.norm((geometry.nodes[:, ends] - geometry.nodes[:, starts]) / steps, axis=2)
    longest = [
        lengths[:, ends - starts == 2**axis if is_cube(cell_type) else slice(None)].max(axis=1)
        for axis in range(geometry.dim)
    ]
    return np.ceil(np.transpose(longest) - 0.01).clip(1).astype(int)


def _line(pieces: int, dim: int) -> Line:
    points = min(-(-_SAMPLES[dim] // pieces), 2 * _MOST_POINTS_PER_PIECE)
    # The midpoints of a grid's intervals would all miss a zigzag.
    return composite_gauss(pieces + (points == 1), points)


def _pieces_for_formulas(variances: Floats, sampled: int, uniform: Flags) -> Ints:
    """Doubling the degree leaves next to nothing of smooth rock, but much of a jump or a kink."""
    dim = variances.shape[2]
    degree = min(max(3, sampled * _MOST_POINTS_PER_PIECE // 2), variances.shape[3] - 1)
    high, low = (variances[..., each].sum(axis=(1, 2)) for each in (degree, degree // 2))
    jumps = high > np.maximum(0.02 * low, 1e-12)
    # Small cells need fewer pieces for the same resolution.
    pieces = np.where(jumps, max(4, _PIECES_AT_A_JUMP[dim] * min(1, sampled / 3)), 2 - uniform)
    return np.repeat(pieces[:, None], dim, axis=1).astype(int)


class _Lattice:
    """A rule on the whole cell, and what is found from values (cells, n) at its points."""

    def __init__(self, whole: WholeMesh, lines: list[Line]) -> None:
        reference = whole.geometry.reference
        self.rule = ProductRule(whole, tuple(range(len(reference.vertices))), lines)
        self.size = len(self.rule.weights)
        self._is_collapsed = not is_cube(reference.cell_type)

    def variances(self, values: Floats, count: int) -> Floats:
        """(cells, dim, count), as in `RockSamples`."""
        roots = outer_product(np.sqrt(line.weights) for line in self.rule.lines)
        weighted = (values * roots).reshape(-1, *self.rule.shape)
        total = (weighted**2).reshape(len(values), -1).sum(axis=1, keepdims=True)
        found = np.zeros((len(values), len(self.rule.lines), count))
        for axis, line in enumerate(self.rule.lines):
            basis = _legendre(line, min(count, len(line.nodes)))
            parts = np.moveaxis(along_axis(weighted, basis, axis + 1) ** 2, axis + 1, 1)
            parts = parts.reshape(*parts.shape[:2], -1).sum(axis=2)
            found[:, axis, : parts.shape[1]] = total - parts.cumsum(axis=1) + parts
        return found.clip(0)

    def steepness(self, values: Floats) -> Floats:
        on_axes = values.reshape(-1, *self.rule.shape)
        squares = (np.diff(on_axes, axis=axis) ** 2 for axis in range(1, on_axes.ndim))
        flat = (each.reshape(len(values), -1) for each in squares)
        return np.sum([np.vecdot(each, each) for each in flat], axis=0) / self.size

    def layering(self, values: Floats, cells: Ints) -> Floats:
        """The structure tensor, with a trace of 1. A steady trend does not count."""
        geometry = self.rule.whole.geometry
        weights = self.rule.weights / self.rule.weights.sum()
        if geometry.dim == 1:
            return np.ones((len(cells), 1, 1))
        slopes = self._slopes(values)
        if self._is_collapsed:
            collapse = self._slopes(self.rule.points.T).transpose(1, 2, 0)
            slopes = np.matvec(np.linalg.inv(collapse), slopes)
        slopes -= (weights @ slopes)[:, None]
        inverse = np.linalg.inv(geometry.reference_jacobians[cells])
        tensor = inverse.mT @ ((slopes.mT * weights) @ slopes) @ inverse
        tensor += 1e-20 * np.eye(geometry.dim) / geometry.radii[cells, None, None] ** 2
        return tensor / np.trace(tensor, axis1=1, axis2=2)[:, None, None]

    def _slopes(self, values: Floats) -> Floats:
        """(cells, n, axes). They are blurred, so that a slanted jump is not a staircase."""
        slopes = []
        for along in range(len(self.rule.lines)):
            slope = values.reshape(-1, *self.rule.shape)
            for axis, line in enumerate(self.rule.lines):
                slope = along_axis(slope, _local_fit(line)[axis == along], axis + 1)
            slopes.append(slope.reshape(values.shape))
        return np.stack(slopes, axis=-1)


@lru_cache(maxsize=64)
def _legendre(line: Line, count: int) -> Floats:
    """Orthonormal columns: polynomials, times the roots of the weights."""
    table = legendre.legvander(2 * line.nodes - 1, count - 1)
    return np.linalg.qr(np.sqrt(line.weights)[:, None] * table)[0]


@lru_cache(maxsize=16)
def _local_fit(line: Line) -> tuple[Floats, Floats]:
    """Matrices that give, at each node, the mean of the values nearby, and their slope."""
    nodes = line.nodes
    kernel = line.weights[:, None] * np.exp(-(((nodes[:, None] - nodes) * len(nodes)) ** 2) / 3)
    kernel /= kernel.sum(axis=0)
    offsets = nodes[:, None] - nodes @ kernel
    slope = kernel * offsets / (kernel * offsets**2).sum(axis=0)
    differences = np.diff(np.eye(len(nodes)), axis=1) / np.diff(nodes)
    sharp = np.eye(len(nodes)), np.column_stack([differences, differences[:, -1]])
    return kernel + _UNBLURRED * (sharp[0] - kernel), slope + _UNBLURRED * (sharp[1] - slope)
