"""Rock that is added outside the absorbing sides from which an echo could come back in time.

Plain rock, so deep that no echo returns in time, is exact. A damping layer is used where one that
meets the tolerance is thinner, as on long records.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial.distance import cdist

from lrnn_fenics.case.boxes import Meshing, require_cells
from lrnn_fenics.case.model import Domain, Model
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import Padding
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.mesh_arrays import SIDES, MeshArrays, find_rows, sweep
from lrnn_fenics.geometry.reflection import Bounce, damping
from lrnn_fenics.geometry.support import data_strengths
from lrnn_fenics.geometry.travel import TravelTimes, front_speeds
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.methods.resolution import (
    TRACE_FLOOR,
    TYPICAL_LEVEL,
    WAVELET_LEVEL,
    problem_spectrum,
    slab_count,
)
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.material import Coefficients

# The thinnest layer, in typical wavelengths. It is enough for pictures.
_WAVELENGTHS = 3.0
# A layer's echo aims at this part of the tolerance, since those of all sides add. Less costs cells.
_AIM = 0.12
# A layer's cells share fewer blocks than plain ones, so its thickness costs this much more.
_COST_OF_A_LAYER = 1.4
# Data with this part of their peak beside a side are taken to go on far beyond it.
_GOES_ON = 0.5
# Padding stops at this many cells on a side or this many times the model's size, whichever is more,
# for each dimension. The estimate counts what is left.
_MOST_CELLS, _MOST_SIZES = {1: 4000, 2: 120, 3: 12}, {1: 4.0, 2: 1.0, 3: 0.5}


@dataclass(frozen=True)
class _Plan:
    """Plain rock outside a side, and then a damping layer."""

    plain: float
    layer: float = 0.0
    strength: float = 0.0
    is_cut_short: bool = False

    @property
    def thickness(self) -> float:
        return self.plain + self.layer


class _Waves:
    """When the waves reach the outer facets, and what they would send back from there."""

    def __init__(self, model: Model, domain: Domain, meshing: Meshing, tolerance: float) -> None:
        self._model, self._tolerance, mesh = model, tolerance, domain.mesh
        problem = model.problem(domain, MPI.COMM_SELF)
        geometry = Geometry(problem.mesh)
        self._spectrum = spectrum = problem_spectrum(problem, geometry, model.sources, tolerance)
        medium = Medium(problem, geometry)
        self._rock = rock = medium.fastest
        slab = model.end / slab_count(spectrum, geometry, medium, model.end)
        self._interval = None if meshing.damps_by_gamma else slab
        self._has_reflectors = bool(np.ptp(medium.labels)) or not all(
            isinstance(domain.conditions[label], Absorbing) for label in set(domain.boundary_labels)
        )
        highest = max(spectrum.wavelet_limit(WAVELET_LEVEL), spectrum.flat_frequency(rock).max())
        self._speeds = front_speeds(rock, highest)
        self._travel = TravelTimes(MPI.COMM_SELF, geometry.centres, self._speeds)
        self._cells = np.argsort(geometry.original_index)[mesh.boundary[1]]
        self._facets = mesh.points[mesh.boundary[0]]
        self._sources = np.array([s.position for s in model.sources]).reshape(-1, mesh.dim)
        # An echo counts from when it could spoil the faintest trace that is still measured.
        level = TRACE_FLOOR * tolerance
        self._onset = min((s.wavelet.onset(level) for s in model.sources), default=0.0)
        self._strengths = data_strengths(problem, geometry)
        self._driven = geometry.nodes[self._strengths > level]

    def plan(self, facets: Ints, side: int, everywhere: bool, most: float) -> _Plan:
        """The cheapest padding that will do for the outer `facets` of a flat side."""
        receivers, cells = self._model.receivers, self._cells[facets]
        corners, speed = self._facets[facets], float(self._speeds[cells].max())
        rock = Coefficients(
            *(c[cells] for c in (self._rock.speed, self._rock.gamma, self._rock.eta))
        )
        if self._model.dim == 1 and not (rock.gamma.any() or rock.eta.any()):
            return _Plan(0.0)  # There the condition is exact.
        points = np.unique(np.vstack([*corners, corners.mean(axis=1)]), axis=0)
        left = self._model.end - self._arrivals(points)
        whole = min(speed * left.max(), _reach(rock, self._model.end, self._tolerance)) / 2
        if whole <= 0:
            return _Plan(0.0)
        needed, plans = whole, [_Plan(whole)]
        if self._strengths[cells].max() > _GOES_ON:
            # The data go on through the padding, so what its end spoils has only the way back.
            plans = [_Plan(2 * whole)]
        elif receivers is not None:
            back = self._travel.between(receivers.positions, points)
            needed = min(whole, _depth(points, speed * left, speed * back))
            plans = plans if everywhere else [_Plan(needed)]
        omega = self._spectrum.wavelet_limit(TYPICAL_LEVEL)
        # Other data hold waves too long for any layer, and in 1-D plain rock is cheap.
        if not omega or len(self._driven) or self._model.dim == 1:
            return plans[0] if plans[0].thickness <= most else _Plan(most, is_cut_short=True)
        # A stronger layer quietens the side behind it, and reflects more itself.
        strength = max(1.4, np.log(0.1 / (_AIM * self._tolerance)) / 2)
        layer = _WAVELENGTHS * 2 * np.pi / np.abs(rock.wavenumber(1j * omega)).min()
        plans.append(_Plan(needed, layer, strength))
        most = max(most, layer)
        bounces = self._bounces(rock, side // 2, points[0, side // 2], speed, strength)
        while layer < min(needed, most) and not self._is_quiet(bounces, layer):
            layer *= 1.15
        plans.append(_Plan(0.0, layer, strength))
        best = min(plans, key=lambda plan: plan.plain + _COST_OF_A_LAYER * plan.layer)
        return best if best.thickness <= most else _Plan(0.0, most, strength, is_cut_short=True)

    def _arrivals(self, points: Floats) -> Floats:
        arrivals = np.full(len(points), np.inf)
        if len(self._sources):
            arrivals = self._onset + self._travel.between(self._sources, points)
        if len(self._driven):
            nodes = self._driven.reshape(-1, points.shape[1])
            arrivals = np.minimum(arrivals, self._travel.between(nodes, points))
        return arrivals

    def _bounces(
        self, rock: Coefficients, axis: int, plane: float, speed: float, strength: float
    ) -> list[Bounce]:
        """The most oblique ray that arrives in time, the shortest, and a reflected one at 45°."""
        receivers, sources = self._model.receivers, self._sources
        ends = self._facets[:, 0] if receivers is None else receivers.positions
        along = cdist(*(p * (np.arange(p.shape[1]) != axis) for p in (sources, ends))).ravel()
        across = np.add.outer(*(np.abs(p[:, axis] - plane) for p in (sources, ends))).ravel()
        across += 1e-9 * speed * self._model.end
        lengths = np.hypot(along, across)
        timely = lengths <= max(speed * (self._model.end - self._onset), lengths.min())
        least = Coefficients(rock.speed.max(), rock.gamma.min(), rock.eta.min())
        rays = [
            (along[i], across[i]) for i in ((timely * along / across).argmax(), lengths.argmin())
        ]
        if self._has_reflectors:
            rays.append((speed * self._model.end / np.sqrt(2),) * 2)
        return [Bounce(self._model.dim, least, *ray, 0.0, strength, self._interval) for ray in rays]

    def _is_quiet(self, bounces: list[Bounce], layer: float) -> bool:
        """Whether the wavelets' echoes from such a layer are small enough beside a mirror's."""
        spectrum = self._spectrum
        s = 2 / self._model.end + 1j * spectrum.frequencies[1:]
        for bounce in (replace(bounce, layer=layer) for bounce in bounces):
            # A point source's field is weighted towards low frequencies, and damping adds to that.
            power = -np.diff(spectrum.tail**2) * np.abs(s) ** (bounce.dim - 3)
            lost = damping(bounce.rock, s) * bounce.length
            power *= np.exp(2 * (lost.min() - lost))
            echo = np.mean(np.abs(bounce.reflections(s)) ** 2, axis=0)
            if power @ echo > (_AIM * self._tolerance) ** 2 * power.sum():
                return False
        return True


def _depth(points: Floats, left: Floats, back: Floats) -> float:
    """How far out a mirror must be for every way by it, between two of the points, to be too long.

    Args:
        left: How far a wave can go on from each point of a side.
        back: How far each is from the nearest receiver.
    """
    squares = 0.0
    for rows in chunks(np.flatnonzero(left > back.min()), 1e6 / len(points)):
        spare = np.maximum(left[rows, None] - back, 0)
        squares = max(squares, (spare**2 - cdist(points[rows], points, "sqeuclidean")).max())
    return float(np.sqrt(squares)) / 2


def _reach(rock: Coefficients, end: float, tolerance: float) -> float:
    """How far anything that matters gets: at any s > 0, it is below exp(s · end − κ(s) · way)."""
    s = np.geomspace(0.1, 1e6, 100)[:, None] / end
    ways = (s * end - np.log(TRACE_FLOOR * tolerance)) / rock.wavenumber(s).real
    return float(ways.min(axis=0).max())


def add_layers(
    model: Model,
    domain: Domain,
    meshing: Meshing,
    tolerance: float,
    everywhere: bool,
    comm: MPI.Comm,
) -> tuple[Domain, dict[str, float]]:
    """The padded domain, and the thickness added on each side.

    Only the flat sides of a first-order mesh can be padded. The methods estimate what the others
    reflect.

    Args:
        everywhere: Echoes matter anywhere in the mesh, and not only at the receivers.
    """
    mesh, labels = domain.mesh, domain.boundary_labels
    absorbing = np.array([isinstance(c, Absorbing) for c in domain.conditions])[labels]
    is_given = np.array([*("layer" in side.section for side in model.sides), False])[labels]
    given = np.array([getattr(c, "layer", 0.0) for c in domain.conditions])[labels]
    # A side with a value lets a wave in, and stands for no rock beyond.
    is_open = np.array([c.value.constant == 0 for c in domain.conditions])[labels]
    automatic = absorbing & ~is_given & is_open & ("exact" not in model.document)
    waves, plans = _Waves(model, domain, meshing, tolerance) if automatic.any() else None, []
    for side in range(2 * mesh.dim):
        flat = np.flatnonzero(mesh.on_side(side)[mesh.boundary[0]].all(axis=1))
        if not len(flat) or not absorbing[flat].all() or mesh.degree > 1:
            continue
        depths = np.ptp(mesh.points[mesh.cells[mesh.boundary[1][flat]], side // 2], axis=1)
        depth, plan = float(np.median(depths)), _Plan(0.0, float(given[flat].max()))
        if waves and automatic[flat].any() and not plan.layer:
            size = float(np.ptp(mesh.points, axis=0).max())
            most = max(_MOST_CELLS[mesh.dim] * depth, _MOST_SIZES[mesh.dim] * size)
            plan = waves.plan(flat, side, everywhere, most)
        if plan.thickness > 0:
            plans.append((side, plan, depth))
    growth = [1 + plan.thickness / np.ptp(mesh.points[:, side // 2]) for side, plan, _ in plans]
    require_cells(np.prod(growth) * len(mesh.cells), comm, "set a thinner boundary.layer")
    for plan_of_side in plans:
        domain = _extrude(domain, *plan_of_side)
    return domain, {SIDES[side]: float(plan.thickness) for side, plan, _ in plans}


def _extrude(domain: Domain, side: int, plan: _Plan, depth: float) -> Domain:
    """Add cells about `depth` deep outside a flat side."""
    mesh, (axis, end) = domain.mesh, divmod(side, 2)
    (facets, holders), on_side = mesh.boundary, mesh.on_side(side)
    flat, simplices = on_side[facets].all(axis=1), mesh.reference.is_simplex
    # Cells like those inside share their blocks, so the layer grows to a whole number of them.
    count = int(np.ceil(plan.thickness / depth - 1e-9))
    nodes = np.flatnonzero(on_side)
    copies = np.tile(np.arange(len(mesh.points)), (count + 1, 1))
    copies[1:, nodes] = len(mesh.points) + np.arange(count * len(nodes)).reshape(count, -1)
    shifts = np.outer(np.arange(1, count + 1) * depth * (1 if end else -1), np.eye(mesh.dim)[axis])
    points = np.vstack([mesh.points, *(mesh.points[nodes] + shift for shift in shifts)])

    def swept(entities: Ints, values: Ints) -> tuple[Ints, Ints]:
        layers = [
            sweep(copies[i, entities], copies[i + 1, entities], simplices) for i in range(count)
        ]
        return np.vstack(layers), np.resize(values, sum(map(len, layers)))

    cells, cell_labels = swept(facets[flat], domain.cell_labels[holders[flat]])
    if not simplices:
        cells = _like_neighbours(cells, points, mesh)
    padded = MeshArrays(points, np.vstack([mesh.cells, cells]), mesh.cell_type)

    layer = count * depth - plan.plain if plan.layer else 0.0
    outer: Absorbing = Padding(layer, plan.strength, plan.is_cut_short)
    if layer and not plan.strength:  # The case asked for this layer.
        outer = Absorbing(layer=layer)
    sides = [(facets[~flat], domain.boundary_labels[~flat])]
    sides.append((copies[-1, facets[flat]], np.full(flat.sum(), len(domain.conditions))))
    if mesh.dim > 1:  # The sides that meet this one go on along the layer.
        for ridge in basix.topology(mesh.reference.facet_type)[mesh.dim - 2]:
            meets = ~flat & on_side[facets[:, ridge]].all(axis=1)
            sides.append(swept(facets[meets][:, ridge], domain.boundary_labels[meets]))
    rows, labels = (np.concatenate(parts) for parts in zip(*sides, strict=True))
    return replace(
        domain,
        mesh=padded,
        cell_labels=np.concatenate([domain.cell_labels, cell_labels]),
        conditions=[*domain.conditions, outer],
        boundary_labels=labels[find_rows(padded.boundary[0], rows)],
    )


def _like_neighbours(cells: Ints, points: Floats, mesh: MeshArrays) -> Ints:
    """Number the vertices of axis-aligned cells as a box does, so that equal cells look equal."""
    offsets = points[cells] - points[cells].mean(axis=1, keepdims=True)
    corner = (offsets > 0) @ 2 ** np.arange(mesh.dim)
    aligned = np.ptp(np.abs(offsets), axis=1).max(axis=1) <= 1e-9 * np.abs(offsets).max()
    return np.where(
        aligned[:, None], np.take_along_axis(cells, corner.argsort(axis=1), axis=1), cells
    )
