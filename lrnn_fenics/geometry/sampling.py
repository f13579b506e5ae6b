"""Sampling the rock in each cell: its extremes, how rough it is, and how its layers lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.entities import edges_of, is_cube
from lrnn_fenics.geometry.product_rule import Line, ProductRule, along_axis, composite_gauss
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, groups, label_rows, outer_product
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem

SAMPLES_AT_ONCE = 1.5e5
# By dimension: the samples along an axis of a cell, in a quick and in a thorough sampling. Grids
# may ask for more.
_QUICK_SAMPLES = {1: 24, 2: 8, 3: 5}
_SAMPLES = {1: 400, 2: 40, 3: 16}
# The Gauss points along an axis that a single rule over a grid has in each interval, and at most.
_POINTS_PER_INTERVAL = 3
_MOST_POINTS_PER_AXIS = {1: 200, 2: 40, 3: 14}
# The pieces of the quadrature along an axis, where a formula jumps inside a cell.
_PIECES_AT_A_JUMP = {1: 2000, 2: 48, 3: 10}
_MOST_POINTS_PER_PIECE = 5
# Rock that has no grid is sampled at about this many points in all, so that little escapes.
_PROBES = 4e5
# This part of a slope is not blurred, lest beds that alternate from sample to sample vanish.
_UNBLURRED = 0.1
# Values that differ by less than this part of their size differ only by rounding error.
_ROUNDING = 2.0**-43


@dataclass(frozen=True)
class RockSamples:
    """What the samples show of each cell.

    Attributes:
        uniform: Whether its rock is constant.
        slowest: The rock at its slowest point.
        fastest: Its largest speed, with its largest γ, η and ρ.
        digests: Equal for cells whose rock varies alike, (cells, 2).
        pieces: How many along each axis resolve its rock, (cells, dim).
        rough_stiffness: The variance of its logarithm that the first 0, 1, … Legendre polynomials
            along each axis leave, (cells, dim, n); likewise `rough_mass`.
        steepness: The mean fourth power of those logarithms' changes from sample to sample.
        layering: The mean of n nᵀ over the normals n of the stiffness's level sets,
            (cells, dim, dim). It is 0 where the stiffness is constant, and in a quick sampling.
    """

    uniform: Flags
    slowest: Coefficients
    fastest: Coefficients
    digests: Floats
    pieces: Ints
    rough_stiffness: Floats
    rough_mass: Floats
    steepness: Floats
    layering: Floats

    def __getitem__(self, cells: Ints | slice) -> "RockSamples":
        return RockSamples(**{name: values[cells] for name, values in vars(self).items()})

    @property
    def is_layered(self) -> Flags:
        return self.layering.any(axis=(1, 2))

    def labels(self) -> Ints:
        """Equal for cells whose rock is equal, point by point."""
        return label_rows(*vars(self.fastest).values(), self.digests)

    def degrees_needed(self, level: float, most: int) -> tuple[Ints, Flags]:
        """The degree, up to `most`, that follows each cell's rock to `level`; and if none does."""
        left = (self.rough_stiffness + self.rough_mass).sum(axis=1)
        is_missed = left[:, 1 : most + 1] > level**2
        return is_missed.sum(axis=1), is_missed[:, -1:].any(axis=1)


def grid_spacing(problem: Problem) -> float:
    """That of the rock's finest grid, or infinity."""
    return min((f.spacing for f in problem.material_fields if f.spacing), default=np.inf)


def points_for_grids(problem: Problem, geometry: Geometry) -> int:
    """The Gauss points along an axis with which one rule sees every node. Collective."""
    longest = 2 * np.linalg.norm(geometry.jacobians, axis=1).max(initial=0)
    intervals = max(geometry.comm.allgather(longest)) / grid_spacing(problem)
    wanted = np.ceil(_POINTS_PER_INTERVAL * intervals - 1e-6)
    return int(np.clip(wanted, 1, _MOST_POINTS_PER_AXIS[geometry.dim]))


def sample_quickly(problem: Problem, geometry: Geometry) -> RockSamples:
    """In each local cell, by one Gauss rule. Collective."""
    count = max(_QUICK_SAMPLES[geometry.dim], points_for_grids(problem, geometry))
    cells = np.arange(geometry.count)
    with collective(geometry.comm):
        return _sample(
            problem=problem,
            geometry=geometry,
            cells=cells,
            holders=cells,
            pieces=np.ones((geometry.count, geometry.dim), dtype=int),
            line_of=lambda _: composite_gauss(1, count),
            degrees=min(count, _SAMPLES[geometry.dim] // 2 + 1),
            finds_layers=False,
        )


def sample_thoroughly(problem: Problem, whole: WholeMesh) -> RockSamples:
    """In all cells of the whole mesh, and in every interval of a grid. Collective."""
    geometry = whole.geometry
    dim = geometry.dim
    grids = [field for field in problem.material_fields if field.spacing]
    if grids:
        steps = [np.full(dim, getattr(grid, "steps", grid.spacing)) for grid in grids]
        pieces = _grid_intervals(geometry, np.min(steps, axis=0))
    else:
        share = min((_PROBES / geometry.count) ** (1 / dim), _SAMPLES[dim])
        pieces = np.full((geometry.count, dim), max(1, int(share / _MOST_POINTS_PER_PIECE)))
    with collective(whole.comm):
        mine = _sample(
            problem=problem,
            geometry=geometry,
            cells=whole.owned,
            holders=whole.local[whole.owned],
            pieces=pieces[whole.owned],
            line_of=lambda count: _line(count, dim),
            degrees=_SAMPLES[dim] // 2 + 1,
            finds_layers=True,
        )

    def gathered(values: np.ndarray | Coefficients) -> np.ndarray | Coefficients:
        if isinstance(values, Coefficients):
            return Coefficients(*map(whole.gather, vars(values).values()))
        return whole.gather(values)

    rock = replace(mine, **{name: gathered(values) for name, values in vars(mine).items()})  # type: ignore[arg-type]
    return rock if grids else replace(rock, pieces=_pieces_for_formulas(rock, int(pieces.max())))


def _sample(
    problem: Problem,
    geometry: Geometry,
    cells: Ints,
    holders: Ints,
    pieces: Ints,
    line_of: Callable[[int], Line],
    degrees: int,
    finds_layers: bool,
) -> RockSamples:
    """In `cells` of the geometry, which lie in the problem's cells `holders`.

    Args:
        line_of: The rule along an axis that has so many `pieces`.
        degrees: How many variances are found along each axis.
    """
    dim = geometry.dim
    is_constant = all(field.constant is not None for field in problem.material_fields)
    batches = []
    for _, members in groups(label_rows(pieces)):
        lines = [composite_gauss(1, 1) if is_constant else line_of(n) for n in pieces[members[0]]]
        lattice = _Lattice(geometry, lines)
        batches += [(lattice, rows) for rows in chunks(members, SAMPLES_AT_ONCE / lattice.size)]
    slowest, least, largest = np.zeros((3, 4, len(cells)))
    digests = np.zeros((len(cells), 2))
    degrees = 1 if is_constant else degrees
    variances = np.zeros((2, len(cells), dim, degrees))
    steepness = np.zeros(len(cells))
    layering = np.zeros((len(cells), dim, dim))

    def sample(batch: tuple[_Lattice, Ints]) -> None:
        lattice, rows = batch
        rock = problem.coefficients(lattice.positions(cells[rows]), holders[rows])
        is_slowest = rock.speed <= (1 + _ROUNDING) * rock.speed.min(axis=1, keepdims=True)
        at_slowest = np.arange(len(rows)), is_slowest.argmax(axis=1)
        for index, values in enumerate(vars(rock).values()):
            if not any(values.strides):  # A constant is stored only once.
                slowest[index, rows] = least[index, rows] = largest[index, rows] = values.flat[0]
                continue
            slowest[index, rows] = values[at_slowest]
            least[index, rows] = values.min(axis=1)
            largest[index, rows] = top = values.max(axis=1)
            digests[rows] += (1 + index) * values @ lattice.mixing / np.where(top, top, 1)[:, None]
        varies = _varies(least[:, rows], largest[:, rows]).any(axis=0)
        if not varies.any():
            return
        rows = rows[varies]
        mass = rock.weight(problem.field)[varies, : lattice.size]
        stiffness = mass * rock.speed[varies, : lattice.size] ** 2
        for index, values in enumerate((stiffness, mass)):
            is_rough = _varies(values.min(axis=1), values.max(axis=1))
            if is_rough.any():
                rough = rows[is_rough]
                logs = np.log(values[is_rough] / values[is_rough, :1])
                variances[index, rough] = lattice.variances(logs, degrees)
                steepness[rough] += lattice.steepness(logs)
                if finds_layers and values is stiffness:
                    layering[rough] = lattice.layering(logs, cells[rough])

    threaded(sample, batches)
    uniform = ~_varies(least, largest).any(axis=0)
    return RockSamples(
        uniform=uniform,
        slowest=Coefficients(*_rounded(slowest)),
        fastest=Coefficients(*_rounded(largest)),
        digests=_rounded(digests) * ~uniform[:, None],
        pieces=pieces,
        rough_stiffness=variances[0],
        rough_mass=variances[1],
        steepness=steepness,
        layering=layering,
    )


def _varies(least: Floats, largest: Floats) -> Flags:
    return largest - least > 1e-10 * largest


def _rounded(values: Floats) -> Floats:
    """Round to 13 digits, so that values that differ by rounding error compare equal."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas / _ROUNDING) * _ROUNDING, exponents)


def _grid_intervals(geometry: Geometry, steps: Floats) -> Ints:
    """Along each axis of each cell."""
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


def _pieces_for_formulas(rock: RockSamples, sampled: int) -> Ints:
    """Doubling the degree leaves next to nothing of smooth rock, but much of a jump or a kink."""
    variances = (rock.rough_stiffness + rock.rough_mass).sum(axis=1)
    dim = rock.pieces.shape[1]
    degree = min(max(3, sampled * _MOST_POINTS_PER_PIECE // 2), variances.shape[1] - 1)
    jumps = variances[:, degree] > np.maximum(0.02 * variances[:, degree // 2], 1e-12)
    # Small cells need fewer pieces for the same resolution.
    at_a_jump = max(4, _PIECES_AT_A_JUMP[dim] * min(1, sampled / 3))
    pieces = np.where(jumps, at_a_jump, 2 - rock.uniform)
    return np.repeat(pieces[:, None], dim, axis=1).astype(int)


class _Lattice:
    """A rule on the whole cell, and what is found from values (cells, n) at its points."""

    def __init__(self, geometry: Geometry, lines: list[Line]) -> None:
        reference = geometry.reference
        self.rule = ProductRule(geometry, tuple(range(len(reference.vertices))), lines)
        self.size = len(self.rule.weights)
        self._is_collapsed = not is_cube(reference.cell_type)
        # Probes next to the vertices catch an interface that only clips a corner.
        corners = reference.vertices + 1e-6 * (reference.vertices.mean(axis=0) - reference.vertices)
        self._to_positions = geometry.shape_functions(np.vstack([self.rule.points, corners]))
        self.mixing = np.random.default_rng(0).uniform(1, 2, (len(self._to_positions), 2))

    def positions(self, cells: Ints) -> Floats:
        """Those of the rule's points, and then of the probes: (cells, n, dim)."""
        return (self.rule.geometry.nodes[cells].mT @ self._to_positions.T).mT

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
        geometry = self.rule.geometry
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
