"""The faces of `mesh.box`: on the layer boundaries, and as far apart as the waves allow."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np

from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.case.grading import spacing_along
from lrnn_fenics.case.model import Model
from lrnn_fenics.case.outline import CaseOutline, share, subdivide
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.methods.base import Method
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.narrow import switch_boxes

_TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")
_SIMPLICES = ("interval", "triangle", "tetrahedron")
_MOST_INTERFACES = 2000
# As a part of the box. A source nearer than this to a face gets none of its own.
_THINNEST_CELL = 1e-3
# Each inclusion adds rows of cells across the whole box.
_MOST_INCLUSIONS = 12
# No method does with less.
_BYTES_PER_CELL = 2e4


def read_corners(section: Section) -> Floats:
    corners = section.array("box")
    corners = corners[:, None] if corners.shape == (2,) else corners
    if corners.ndim != 2 or len(corners) != 2 or not 1 <= corners.shape[1] <= 3:
        raise section.error("box", "is not two corners; write it like [[0, 0], [2, 1]]")
    if (corners[1] <= corners[0]).any():
        raise section.error("box", "is empty; give the lowest corner first, and then the highest")
    return corners


@dataclass(frozen=True)
class Box:
    """What a case says of its box.

    Attributes:
        breaks: Its ends and the interfaces between its layers, along each axis.
        totals: The cells along each axis, if they are given.
    """

    model: Model
    breaks: list[Floats]
    totals: tuple[int, ...] | None
    simplices: bool

    @classmethod
    def read(cls, section: Section, cells: Section, model: Model, comm: MPI.Comm) -> "Box":
        """From `[mesh]`; but `cells` is the section that may have that key."""
        dim = model.dim
        simplices = False
        if "cell_type" in section:
            types = dict.fromkeys([_TENSOR_CELLS[dim - 1], _SIMPLICES[dim - 1]])
            simplices = section.choice("cell_type", types) == _SIMPLICES[dim - 1]
        spans = read_corners(section).T
        breaks = [_breaks(model, AXES[axis], *span) for axis, span in enumerate(spans)]
        require_cells(np.prod([len(edges) - 1.0 for edges in breaks]), comm, "use fewer layers")
        totals = cells.counts("cells", dim) if "cells" in cells else None
        require_cells(np.prod(totals or 1, dtype=float), comm, "use fewer cells")
        return cls(model, breaks, totals, simplices)

    def has_simplices(self, method: Method) -> bool:
        return (self.simplices or method.meshing.simplices) and self.model.dim > 1

    def reference(self, method: Method) -> ReferenceCell:
        names = _SIMPLICES if self.has_simplices(method) else _TENSOR_CELLS
        return ReferenceCell(basix.CellType[names[self.model.dim - 1]])

    def lines(self, outline: CaseOutline, method: Method) -> list[Floats]:
        """The faces along each axis."""
        model = self.model
        if self.totals is not None:
            return [
                subdivide(edges, share(np.diff(edges), total))
                for edges, total in zip(self.breaks, self.totals, strict=True)
            ]
        breaks = self.breaks
        has_large_cells = not method.meshing.steps_in_time
        if method.meshing.meets_sources and model.dim == 1:
            breaks = [_with_sources(model, breaks[0])]
        lines = []
        for axis, edges in enumerate(breaks):
            edges, counts = _on_grid_lines(
                model, axis, *spacing_along(outline, method, axis, edges)
            )
            if has_large_cells:
                faces = _in_whole_intervals(model, axis, edges, counts)
                lines.append(_snapped(model, axis, faces, edges))
            else:
                lines.append(subdivide(edges, counts))
        return lines

    def around_inclusions(self, outline: CaseOutline, method: Method) -> "Box":
        """With breaks that grade a method's large cells down to each body smaller than one."""
        if self.totals is not None or method.meshing.steps_in_time:
            return self
        breaks = _around_inclusions(self, outline, method)
        return self if breaks is None else replace(self, breaks=breaks)

    def halved(self, lines: list[Floats], points: Floats) -> list[Floats]:
        """With the rows and columns of cells halved where they hold any of the points."""
        finer = []
        for axis, faces in enumerate(lines):
            counts = np.ones(len(faces) - 1, dtype=int)
            counts[faces.searchsorted(points[:, axis]) - 1] = 2
            finer.append(np.unique(_snapped(self.model, axis, subdivide(faces, counts), faces)))
        return finer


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
            intervals = np.diff(breaks) / grid.steps[axis]
            cells = intervals * np.round(grid.steps[axis] / size)
            counts = np.ceil(cells - 1e-2).clip(1).astype(int)
    return breaks, counts


def _finest_grid(model: Model, axis: int) -> Grid | None:
    grids = [field for field in model.material_fields if isinstance(field, Grid)]
    return min(grids, key=lambda grid: grid.steps[axis], default=None)


def _in_whole_intervals(model: Model, axis: int, breaks: Floats, counts: Ints) -> Floats:
    """Faces for about so many cells. All but a layer's last are alike, and so set up together."""
    if (grid := _finest_grid(model, axis)) is None:
        return subdivide(breaks, counts)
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


def _around_inclusions(box: Box, outline: CaseOutline, method: Method) -> list[Floats] | None:
    model = box.model
    breaks = list(box.breaks)
    low, high = outline.analysis.box
    conditions = [entry.where for entry in model.entries if isinstance(entry.where, Formula)]
    if model.dim == 1 or not conditions:
        return None
    spacings = [spacing_along(outline, method, *along) for along in enumerate(breaks)]
    size = max((np.diff(edges) / counts).max() for edges, counts in spacings)
    bodies = np.vstack([switch_boxes(where, low, high, size / 2000) for where in conditions])
    bodies = bodies[np.ptp(bodies, axis=1).max(axis=1) < size / 2][:_MOST_INCLUSIONS]
    for body in bodies:
        centre = body.mean(axis=0)
        reach = np.ptp(body, axis=0) * 0.7
        while reach.max() < size / 2:
            for axis, edges in enumerate(breaks):
                new = centre[axis] + reach[axis] * np.array([-1, 1])
                is_clear = np.abs(new[:, None] - edges).min(axis=1) > 0.2 * reach[axis]
                is_inside = (new > low[axis]) & (new < high[axis])
                breaks[axis] = np.union1d(edges, new[is_clear & is_inside])
            reach = np.full(model.dim, 5 * reach.max())
    return breaks if len(bodies) else None


def require_cells(count: float, comm: MPI.Comm, remedy: str) -> None:
    require_memory(_BYTES_PER_CELL * count / comm.size, f"a mesh of {count:,.0f} cells", remedy)


def _breaks(model: Model, axis: str, low: float, high: float) -> Floats:
    formulas = (field for field in model.material_fields if isinstance(field, Formula))
    switches = np.unique([s for formula in formulas for s in formula.switches(axis, low, high)])
    gap = 1e-9 * (high - low)
    inner = switches[(np.diff(switches, prepend=low) > gap) & (switches < high - gap)]
    if len(inner) > _MOST_INTERFACES:
        raise InputError(f"the materials have {len(inner)} interfaces along {axis}; use a grid")
    return np.concatenate([[low], inner, [high]])
