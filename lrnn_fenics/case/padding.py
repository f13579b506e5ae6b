"""Rock that is added outside the absorbing sides from which an echo could come back in time.

Plain rock, so deep that no echo returns in time, is exact. A damping layer is used where one that
meets the tolerance is thinner, as on long records.
"""

from dataclasses import dataclass, replace

import basix
import numpy as np
from scipy.spatial.distance import cdist

from lrnn_fenics.case.model import LabelledMesh, Model
from lrnn_fenics.case.outline import CaseOutline
from lrnn_fenics.geometry.layer import Padding
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, find_rows, sweep
from lrnn_fenics.geometry.reflection import Bounce, damping
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.problem.boundaries import Absorbing, is_open, lets_in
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
_MOST_CELLS = {1: 4000, 2: 120, 3: 12}
_MOST_SIZES = {1: 4.0, 2: 1.0, 3: 0.5}


@dataclass(frozen=True)
class SidePadding:
    """Plain rock outside a side, and then a damping layer, in cells that are `depth` deep."""

    side: int
    depth: float
    plain: float = 0.0
    layer: float = 0.0
    strength: float = 0.0
    is_cut_short: bool = False

    @property
    def thickness(self) -> float:
        return self.plain + self.layer

    @property
    def rows(self) -> int:
        """Cells like those inside share their blocks, so it grows to a whole number of them."""
        return int(np.ceil(self.thickness / self.depth - 1e-9))


class _Reflections:
    """What the outer facets would send back. `interval` is as in `Bounce`."""

    def __init__(self, model: Model, outline: CaseOutline, interval: float | None) -> None:
        self._model = model
        self._outline = outline
        self._analysis = analysis = outline.analysis
        self._interval = interval
        mesh = outline.mesh.mesh
        conditions = [outline.mesh.conditions[label] for label in set(outline.mesh.boundary_labels)]
        has_walls = not all(isinstance(condition, Absorbing) for condition in conditions)
        self._has_reflectors = has_walls or bool(np.ptp(analysis.rock.labels()))
        self._cells = np.argsort(analysis.geometry.original_index)[mesh.boundary[1]]
        self._facets = mesh.points[mesh.boundary[0]]

    def cheapest(self, bare: SidePadding, everywhere: bool, most: float) -> SidePadding:
        """The padding of a flat side that will do, up to a thickness of `most`."""
        analysis = self._analysis
        arrivals = analysis.arrivals
        side = bare.side
        facets = self._outline.mesh.facets_on(side)
        cells = self._cells[facets]
        corners = self._facets[facets]
        speed = float(analysis.front_speeds[cells].max())
        rock = analysis.rock.fastest[cells]
        if self._model.dim == 1 and not (rock.gamma.any() or rock.eta.any()):
            return bare  # There the condition is exact.
        points = np.unique(np.vstack([*corners, corners.mean(axis=1)]), axis=0)
        left = self._model.end - arrivals.first(points)
        whole = min(speed * left.max(), _reach(rock, self._model.end, analysis.faintest)) / 2
        if whole <= 0:
            return bare
        needed = whole
        plans = [replace(bare, plain=whole)]
        if analysis.strengths.certain[cells].max() > _GOES_ON:
            # The data go on through the padding, so what its end spoils has only the way back.
            plans = [replace(bare, plain=2 * whole)]
        elif arrivals.receivers is not None:
            needed = min(whole, _depth(points, speed * left, speed * arrivals.way_back(points)))
            plans = plans if everywhere else [replace(bare, plain=needed)]
        omega = analysis.spectrum.median
        # Other data hold waves too long for any layer, and in 1-D plain rock is cheap.
        if not omega or analysis.problem.has_data or self._model.dim == 1:
            is_cut_short = plans[0].thickness > most
            return replace(bare, plain=most, is_cut_short=True) if is_cut_short else plans[0]
        # A stronger layer quietens the side behind it, and reflects more itself.
        strength = max(1.4, np.log(0.1 / (_AIM * self._analysis.tolerance)) / 2)
        layer = _WAVELENGTHS * 2 * np.pi / np.abs(rock.wavenumber(1j * omega)).min()
        plans.append(replace(bare, plain=needed, layer=layer, strength=strength))
        most = max(most, layer)
        bounces = self._bounces(rock, side // 2, points[0, side // 2], speed, strength)
        while layer < min(needed, most) and not self._is_quiet(bounces, layer):
            layer *= 1.15
        plans.append(replace(bare, layer=layer, strength=strength))
        best = min(plans, key=lambda plan: plan.plain + _COST_OF_A_LAYER * plan.layer)
        if best.thickness <= most:
            return best
        return replace(bare, layer=most, strength=strength, is_cut_short=True)

    def _bounces(
        self, rock: Coefficients, axis: int, plane: float, speed: float, strength: float
    ) -> list[Bounce]:
        """The most oblique ray that arrives in time, the shortest, and a reflected one at 45°."""
        receivers = self._model.receivers
        sources = self._analysis.arrivals.sources
        ends = self._facets[:, 0] if receivers is None else receivers.positions
        in_the_plane = np.arange(self._model.dim) != axis
        along = cdist(sources * in_the_plane, ends * in_the_plane).ravel()
        heights = np.abs(sources[:, axis] - plane)
        across = np.add.outer(heights, np.abs(ends[:, axis] - plane)).ravel()
        across += 1e-9 * speed * self._model.end
        lengths = np.hypot(along, across)
        longest = speed * (self._model.end - self._analysis.arrivals.onset)
        timely = lengths <= max(longest, lengths.min())
        least = Coefficients(rock.speed.max(), rock.gamma.min(), rock.eta.min())
        rays = [
            (along[i], across[i]) for i in ((timely * along / across).argmax(), lengths.argmin())
        ]
        if self._has_reflectors:
            rays.append((speed * self._model.end / np.sqrt(2),) * 2)
        return [Bounce(self._model.dim, least, *ray, 0.0, strength, self._interval) for ray in rays]

    def _is_quiet(self, bounces: list[Bounce], layer: float) -> bool:
        """Whether the wavelets' echoes from such a layer are small enough beside a mirror's."""
        spectrum = self._analysis.spectrum
        s = 2 / self._model.end + 1j * spectrum.frequencies[1:]
        for bounce in (replace(bounce, layer=layer) for bounce in bounces):
            # A point source's field is weighted towards low frequencies, and damping adds to that.
            power = -np.diff(spectrum.tail**2) * np.abs(s) ** (bounce.dim - 3)
            lost = damping(bounce.rock, s) * bounce.length
            power *= np.exp(2 * (lost.min() - lost))
            echo = np.mean(np.abs(bounce.reflections(s)) ** 2, axis=0)
            if power @ echo > (_AIM * self._analysis.tolerance) ** 2 * power.sum():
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


def _reach(rock: Coefficients, end: float, level: float) -> float:
    """How far anything above `level` gets: at any s > 0, it is below exp(s · end − κ(s) · way)."""
    s = np.geomspace(0.1, 1e6, 100)[:, None] / end
    ways = (s * end - np.log(level)) / rock.wavenumber(s).real
    return float(ways.min(axis=0).max())


def flat_sides(labelled: LabelledMesh) -> dict[int, float]:
    """The faces of the bounding box that absorb, each with the depth of its cells.

    Only those of a first-order mesh can be padded. The methods estimate what others reflect.
    """
    mesh = labelled.mesh
    absorbs = np.array([isinstance(condition, Absorbing) for condition in labelled.conditions])
    depths = {}
    for side in range(2 * mesh.dim) if mesh.degree == 1 else ():
        facets = labelled.facets_on(side)
        if len(facets) and absorbs[labelled.boundary_labels[facets]].all():
            heights = mesh.points[mesh.cells[mesh.boundary[1][facets]], side // 2]
            depths[side] = float(np.median(np.ptp(heights, axis=1)))
    return depths


def plan_padding(
    model: Model,
    outline: CaseOutline,
    depths: dict[int, float],
    interval: float | None,
    everywhere: bool,
) -> list[SidePadding]:
    """For those of the `flat_sides` that need any.

    Args:
        interval: How the method's layers act; see `Bounce`.
        everywhere: Echoes matter anywhere in the mesh, and not only at the receivers.
    """
    reflections = _Reflections(model, outline, interval)
    size = float(np.ptp(outline.analysis.box, axis=0).max())
    paddings = []
    for side, depth in depths.items():
        labels = np.unique(outline.mesh.boundary_labels[outline.mesh.facets_on(side)])
        entries = [model.sides[label] for label in labels]
        given = max(getattr(entry.condition, "layer", 0.0) for entry in entries)
        padding = SidePadding(side, depth, layer=given)
        is_left_open = any(is_open(e.condition) and "layer" not in e.section for e in entries)
        if is_left_open and not given and "exact" not in model.document:
            most = max(_MOST_CELLS[model.dim] * depth, _MOST_SIZES[model.dim] * size)
            padding = reflections.cheapest(padding, everywhere, most)
        # A value must stay where it is given.
        if padding.thickness > 0 and not any(lets_in(entry.condition) for entry in entries):
            paddings.append(padding)
    return paddings


def extrude(domain: LabelledMesh, plan: SidePadding) -> LabelledMesh:
    """Add its cells outside a flat side."""
    side = plan.side
    depth = plan.depth
    mesh = domain.mesh
    axis, end = divmod(side, 2)
    facets, holders = mesh.boundary
    on_side = mesh.on_side(side)
    flat = on_side[facets].all(axis=1)
    simplices = mesh.reference.is_simplex
    count = plan.rows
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
