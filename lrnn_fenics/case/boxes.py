"""Meshes for `mesh.box`: faces on the layer boundaries, and cells sized from the waves."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.case.model import Model
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, box_mesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import require_memory
from lrnn_fenics.methods.resolution import problem_spectrum
from lrnn_fenics.problem.features import switch_boxes
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.spectrum import Spectrum

type CellSizes = Callable[[Spectrum, Medium, float], Floats]
"""The side that each cell should have, from the spectrum, the rock and the tolerance."""

_TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")
_SIMPLICES = ("interval", "triangle", "tetrahedron")
_SURVEY_CELLS = {1: 64, 2: 16, 3: 6}
_MOST_INTERFACES = 2000
# As a part of the box. A source nearer than this to a face gets none of its own.
_THINNEST_CELL = 1e-3
# Each inclusion adds rows of cells across the whole box.
_MOST_INCLUSIONS = 12
# No method does with less.
BYTES_PER_CELL = 2e4


@dataclass(frozen=True)
class Meshing:
    """What a solver asks of generated boxes; `cells` overrides `mesh.cells`.

    Attributes:
        meets_sources: In 1-D, each source is to lie between two cells, since u has a kink there.
        damps_by_gamma: Its layers add to γ, where the causal method's act between slabs.
    """

    sizes: CellSizes
    simplices: bool = False
    cells: Callable[[int], tuple[int, ...] | None] = lambda dim: None
    is_harmonic: bool = False
    meets_sources: bool = False
    damps_by_gamma: bool = False


def read_corners(section: Section) -> Floats:
    corners = section.array("box")
    corners = corners[:, None] if corners.shape == (2,) else corners
    if corners.ndim != 2 or len(corners) != 2 or not 1 <= corners.shape[1] <= 3:
        raise section.error("box", "is not two corners; write it like [[0, 0], [2, 1]]")
    if (corners[1] <= corners[0]).any():
        raise section.error("box", "is empty; give the lowest corner first, and then the highest")
    return corners


def generate_box(
    section: Section, model: Model, meshing: Meshing, tolerance: float, comm: MPI.Comm
) -> MeshArrays:
    dim, simplices = model.dim, meshing.simplices
    if "cell_type" in section:
        types = dict.fromkeys([_TENSOR_CELLS[dim - 1], _SIMPLICES[dim - 1]])
        simplices |= section.choice("cell_type", types) == _SIMPLICES[dim - 1]
    breaks = [
        _breaks(model, AXES[axis], *span) for axis, span in enumerate(read_corners(section).T)
    ]
    require_cells(np.prod([len(b) - 1.0 for b in breaks]), comm, "use fewer layers")
    if totals := meshing.cells(dim) or ("cells" in section and section.counts("cells", dim)):
        require_cells(
            np.prod(totals, dtype=float) * (dim if simplices else 1), comm, "use fewer cells"
        )
        counts = [_share(np.diff(b), total) for b, total in zip(breaks, totals, strict=True)]
    else:
        if meshing.is_harmonic:
            breaks = _around_inclusions(model, breaks, meshing.sizes, tolerance)
        if meshing.meets_sources and dim == 1:
            breaks = [_with_sources(model, breaks[0])]
        counts = _counts_from_waves(model, breaks, meshing.sizes, tolerance)
        require_cells(
            np.prod([c.sum() for c in counts]) * (dim if simplices else 1),
            comm,
            "that many are needed for these wavelengths, so check that the box, the speeds and "
            "the frequencies are in the same units, or use a smaller box or a lower frequency",
        )
        for axis in range(dim):
            breaks[axis], counts[axis] = _on_grid_lines(model, axis, breaks[axis], counts[axis])
            if meshing.is_harmonic:
                faces = _in_whole_intervals(model, axis, breaks[axis], counts[axis])
                breaks[axis] = _snapped(model, axis, faces, breaks[axis])
                counts[axis] = np.ones(len(breaks[axis]) - 1, dtype=int)
    return box_mesh(list(map(_subdivide, breaks, counts)), simplices and dim > 1)


def halve_box(box: MeshArrays, points: Floats, model: Model, comm: MPI.Comm) -> MeshArrays:
    """The box with its rows and columns of cells halved where they hold any of the points."""
    lines = []
    for axis, faces in enumerate(map(np.unique, box.points.T)):
        counts = np.ones(len(faces) - 1, dtype=int)
        counts[faces.searchsorted(points[:, axis]) - 1] = 2
        lines.append(np.unique(_snapped(model, axis, _subdivide(faces, counts), faces)))
    require_cells(np.prod([len(faces) - 1.0 for faces in lines]), comm, "loosen the tolerance")
    return box_mesh(lines, box.reference.is_simplex and box.dim > 1)


def _with_sources(model: Model, breaks: Floats) -> Floats:
    for (place,) in (source.position for source in model.sources):
        is_clear = np.abs(breaks - place).min() > _THINNEST_CELL * np.ptp(breaks)
        if is_clear and breaks[0] < place < breaks[-1]:
            breaks = np.union1d(breaks, [place])
    return breaks


def _on_grid_lines(model: Model, axis: int, breaks: Floats, counts: Ints) -> tuple[Floats, Ints]:
    """Where cells are as small as a grid's, put faces on its lines: that is where its kinks are."""
    size = (np.diff(breaks) / counts).max()
    for grid in (field for field in model.material_fields if isinstance(field, Grid)):
        if size <= grid.steps[axis] * (1 + 1e-6):
            lines = grid.lines(axis)
            clear = np.abs(lines[:, None] - breaks).min(axis=1) > 1e-3 * size
            breaks = np.union1d(breaks, lines[clear & (lines > breaks[0]) & (lines < breaks[-1])])
            counts = (
                np.ceil(
                    np.diff(breaks) / grid.steps[axis] * np.round(grid.steps[axis] / size) - 1e-2
                )
                .clip(1)
                .astype(int)
            )
    return breaks, counts


def _finest_grid(model: Model, axis: int) -> Grid | None:
    grids = [field for field in model.material_fields if isinstance(field, Grid)]
    return min(grids, key=lambda grid: grid.steps[axis], default=None)


def _in_whole_intervals(model: Model, axis: int, breaks: Floats, counts: Ints) -> Floats:
    """Faces for about so many cells. All but a layer's last are alike, and so set up together."""
    if (grid := _finest_grid(model, axis)) is None:
        return _subdivide(breaks, counts)
    faces = [breaks]
    for low, high, count in zip(breaks, breaks[1:], counts, strict=False):
        size = (high - low) / count
        if size > 4 * grid.steps[axis]:
            size = grid.steps[axis] * np.round(size / grid.steps[axis])
        faces.append(np.arange(low, high - size / 4, size))
    return np.unique(np.concatenate(faces))


def _snapped(model: Model, axis: int, faces: Floats, fixed: Floats) -> Floats:
    """The other faces move onto a grid's nearest lines, where its kinks are."""
    if (grid := _finest_grid(model, axis)) is None:
        return faces
    origin = grid.origin[axis]
    step = grid.steps[axis]
    is_free = ~np.isin(faces, fixed) & (np.gradient(faces) > 1.25 * step)
    return np.where(is_free, origin + step * np.round((faces - origin) / step), faces)


def _around_inclusions(
    model: Model, breaks: list[Floats], sizes: CellSizes, tolerance: float
) -> list[Floats]:
    """Further faces, which grade the cells down to each body that is smaller than one."""
    low, high = np.array([(edges[0], edges[-1]) for edges in breaks]).T
    formulas = [field for field in model.material_fields if isinstance(field, Formula)]
    conditions = [entry.where for entry in model.entries if entry.where in formulas]
    if model.dim == 1 or not conditions:
        return breaks
    counts = _counts_from_waves(model, breaks, sizes, tolerance)
    size = max((np.diff(edges) / count).max() for edges, count in zip(breaks, counts, strict=True))
    boxes = np.vstack(
        [switch_boxes(where, low, high, size / 2000) for where in conditions if where]
    )
    boxes = boxes[np.ptp(boxes, axis=1).max(axis=1) < size / 2][:_MOST_INCLUSIONS]
    for box in boxes:
        centre, reach = box.mean(axis=0), np.ptp(box, axis=0) * 0.7
        while reach.max() < size / 2:
            for axis, edges in enumerate(breaks):
                new = centre[axis] + reach[axis] * np.array([-1, 1])
                is_clear = np.abs(new[:, None] - edges).min(axis=1) > 0.2 * reach[axis]
                is_inside = (new > low[axis]) & (new < high[axis])
                breaks[axis] = np.union1d(edges, new[is_clear & is_inside])
            reach = np.full(model.dim, 5 * reach.max())
    return breaks


def require_cells(count: float, comm: MPI.Comm, remedy: str) -> None:
    require_memory(BYTES_PER_CELL * count / comm.size, f"a mesh of {count:,.0f} cells", remedy)


def _breaks(model: Model, axis: str, low: float, high: float) -> Floats:
    formulas = (field for field in model.material_fields if isinstance(field, Formula))
    switches = np.unique([s for formula in formulas for s in formula.switches(axis, low, high)])
    gap = 1e-9 * (high - low)
    inner = switches[(np.diff(switches, prepend=low) > gap) & (switches < high - gap)]
    if len(inner) > _MOST_INTERFACES:
        raise InputError(f"the materials have {len(inner)} interfaces along {axis}; use a grid")
    return np.concatenate([[low], inner, [high]])


def _share(lengths: Floats, total: int) -> Ints:
    """Share cells among layers in proportion to their lengths, with at least one for each."""
    counts = np.maximum(1, np.floor(total * lengths / lengths.sum() - 1).astype(int))
    while counts.sum() < total:
        counts[np.argmax(lengths / counts)] += 1
    return counts


def _subdivide(breaks: Floats, counts: Ints) -> Floats:
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), breaks)


def _counts_from_waves(
    model: Model, breaks: list[Floats], sizes: CellSizes, tolerance: float
) -> list[Floats]:
    """Cells in each layer along each axis, from a survey of the rock on a coarse mesh."""
    coarse = [_subdivide(b, _share(np.diff(b), _SURVEY_CELLS[model.dim])) for b in breaks]
    problem = model.problem(model.on(box_mesh(coarse, False)), MPI.COMM_SELF)
    geometry = Geometry(problem.mesh)
    spectrum = problem_spectrum(problem, geometry, model.sources, tolerance)
    wanted = sizes(spectrum, Medium(problem, geometry), tolerance)
    counts = []
    for axis, edges in enumerate(breaks):
        smallest = np.full(len(edges) - 1, np.ptp(edges) / 2)
        np.minimum.at(smallest, edges.searchsorted(geometry.centres[:, axis]) - 1, wanted)
        counts.append(np.ceil(np.diff(edges) / smallest - 1e-6).clip(1, 1e15).astype(int))
    return counts
