"""A case on a coarse mesh, on which it is analysed before its own cells are sized."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.model import LabelledMesh, Model
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, box_mesh
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.linalg.arrays import Floats, Ints, groups, label_rows, outer_product
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Method
from lrnn_fenics.methods.census import Census
from lrnn_fenics.problem.boundaries import is_open
from lrnn_fenics.problem.scales import DataScales

_OUTLINE_CELLS = {1: 64, 2: 16, 3: 6}
# By dimension: the side of the simplices in a box's cell, over its own.
_SIMPLEX_SIDE = {1: 1.0, 2: 0.877, 3: 0.794}


def share(lengths: Floats, total: int) -> Ints:
    """Share cells among layers in proportion to their lengths, with at least one for each."""
    counts = np.maximum(1, np.floor(total * lengths / lengths.sum() - 1).astype(int))
    while counts.sum() < total:
        counts[np.argmax(lengths / counts)] += 1
    return counts


def subdivide(breaks: Floats, counts: Ints) -> Floats:
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), breaks)


def coarse_box(breaks: list[Floats]) -> MeshArrays:
    """With faces on the `breaks` along each axis."""
    total = _OUTLINE_CELLS[len(breaks)]
    lines = [subdivide(edges, share(np.diff(edges), total)) for edges in breaks]
    return box_mesh(lines, simplices=False)


@dataclass(frozen=True)
class CaseOutline:
    """A coarse box, or else the case's own mesh file. Each rank has all of it.

    The methods that take faces or lines are for boxes.
    """

    mesh: LabelledMesh
    analysis: Analysis

    @classmethod
    def of(cls, model: Model, mesh: MeshArrays, tolerance: float) -> "CaseOutline":
        labelled = model.on(mesh)
        problem = model.problem(labelled, MPI.COMM_SELF)
        return cls(labelled, Analysis(problem, Geometry(problem.mesh), model.sources, tolerance))

    @cached_property
    def _lines(self) -> list[Floats]:
        return [np.unique(coordinates) for coordinates in self.mesh.mesh.points.T]

    @cached_property
    def _cells(self) -> Ints:
        """The analysis's cells, with an axis for each of the box's."""
        centres = self.analysis.geometry.centres.T
        cells = np.zeros([len(faces) - 1 for faces in self._lines], dtype=int)
        places = [faces.searchsorted(x) - 1 for faces, x in zip(self._lines, centres, strict=True)]
        cells[*places] = np.arange(cells.size)
        return cells

    def data_between(self, method: Method, axis: int, faces: Floats) -> DataScales:
        """In each slice of the box."""
        corners = np.tile(self.analysis.box, (len(faces) - 1, 1, 1))
        corners[:, 0, axis] = faces[:-1]
        corners[:, 1, axis] = faces[1:]
        return self.analysis.data_around(corners, method.meshing.records)

    def longest_sides(self, method: Method, axis: int, faces: Floats, data: DataScales) -> Floats:
        """That of the method's cells in each slice, whose data have these scales."""
        rock = self.analysis.rock
        lines = self._lines[axis]
        slack = 1e-9 * np.ptp(lines)
        sides = np.full(len(faces) - 1, np.ptp(lines) / 2)
        for _, slices in groups(label_rows(data.wavenumber, data.free_wavenumber)):
            wanted = method.cell_sizes(
                self.analysis, rock, data[np.full(len(rock.uniform), slices[0])]
            )
            by_layer = np.moveaxis(wanted[self._cells], axis, 0).reshape(len(lines) - 1, -1)
            for low, high, side in zip(lines, lines[1:], by_layer.min(axis=1), strict=False):
                inside = slices[(faces[slices] < high - slack) & (faces[slices + 1] > low + slack)]
                sides[inside] = np.minimum(sides[inside], side)
        return sides

    def census(self, method: Method, lines: list[Floats], reference: ReferenceCell) -> Census:
        """That of the box with these faces along each axis, without its cells being made."""
        dim = len(lines)
        runs = [self._runs(method, axis, faces) for axis, faces in enumerate(lines)]
        rows = np.indices([len(run.counts) for run in runs]).reshape(dim, -1)

        def by_axis(name: str) -> np.ndarray:
            return np.stack(
                [getattr(run, name)[row] for run, row in zip(runs, rows, strict=True)], 1
            )

        lows = by_axis("lows")
        lengths = by_axis("lengths")
        rock = self.analysis.rock[self._cells[*by_axis("layers").T]]
        data = self.analysis.data_around(
            np.stack([lows, lows + lengths], axis=1), method.meshing.records
        )
        counts = outer_product(run.counts for run in runs)
        kinds = label_rows(np.log(lengths).round(6), rock.labels(), data.wavenumber)
        pieces = factorial(dim) if reference.is_simplex else 1
        shrinking = _SIMPLEX_SIDE[dim] if reference.is_simplex else 1.0
        return Census(
            comm=MPI.COMM_SELF,
            reference=reference,
            extent=np.array([np.ptp(faces) for faces in lines]),
            counts=pieces * counts,
            centres=by_axis("centres"),
            sides=shrinking * lengths.prod(axis=1) ** (1 / dim),
            alike=np.where(
                rock.uniform, np.bincount(kinds, counts)[kinds], np.bincount(kinds)[kinds]
            ),
            open_facets=by_axis("open_facets").sum(axis=1) / (dim if reference.is_simplex else 1),
            rock=rock,
            data=data,
        )

    def _runs(self, method: Method, axis: int, faces: Floats) -> "_Runs":
        lines = self._lines[axis]
        lengths = np.diff(faces)
        centres = faces[:-1] + lengths / 2
        layers = np.clip(lines.searchsorted(centres) - 1, 0, len(lines) - 2)
        labels = label_rows(
            layers, np.log(lengths).round(6), self.data_between(method, axis, faces).wavenumber
        )
        _, first, counts = np.unique(labels, return_index=True, return_counts=True)
        is_open_end = np.zeros(len(lengths))
        for end in (0, 1):
            label = self.mesh.boundary_labels[self.mesh.facets_on(2 * axis + end)[0]]
            is_open_end[-end] += is_open(self.mesh.conditions[label])
        return _Runs(
            counts=counts.astype(float),
            layers=layers[first],
            lows=faces[first],
            lengths=lengths[first],
            centres=np.bincount(labels, centres) / counts,
            open_facets=np.bincount(labels, is_open_end) / counts,
        )


@dataclass(frozen=True)
class _Runs:
    """Groups of like slices along an axis, each in one of the outline's `layers`."""

    counts: Floats
    layers: Ints
    lows: Floats
    lengths: Floats
    centres: Floats
    open_facets: Floats
