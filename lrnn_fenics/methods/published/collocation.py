"""Rows that impose continuity, initial values and Dirichlet values at points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from lrnn_fenics.features.base import RATE, VALUE
from lrnn_fenics.geometry.reference import time_rule
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.block_qr import BlockRow
from lrnn_fenics.methods.integrals import END, START, Jet, Region, Trace
from lrnn_fenics.methods.published.elements import Elements
from lrnn_fenics.methods.published.scheme import Scheme
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.sources import PointSource


class CollocationRows:
    """`count` points on each space-time face: Gauss points on edges, and Halton points beyond."""

    def __init__(
        self, scheme: Scheme, elements: Elements, count: int, shots: Sequence[Sequence[PointSource]]
    ) -> None:
        self._scheme = scheme
        self._elements = elements
        self._shots = len(shots)
        self._kinks: dict[tuple[int, ...], list[tuple[int, PointSource]]] = {}
        if scheme.collocates_flux:
            for shot, sources in enumerate(shots):
                for source in sources:
                    if cells := elements.facet_holding(source):
                        self._kinks.setdefault(cells, []).append((shot, source))
        self._problem = elements.problem
        self._geometry = elements.geometry
        if self._geometry.dim == 1:
            unit = (time_rule(count)[0][:, None] + 1) / 2
        else:
            unit = qmc.Halton(self._geometry.dim, scramble=False).random(count + 1)[1:]
        self._times = 2 * unit[:, 0] - 1
        self._on_facet = unit[:, 1:]
        self._in_cell = unit
        if self._geometry.reference.is_simplex:  # The gaps between sorted numbers fill a simplex.
            self._on_facet = np.diff(np.sort(self._on_facet), prepend=0)
            self._in_cell = np.diff(np.sort(self._in_cell), prepend=0)

    def rows(self) -> Iterator[BlockRow]:
        for slab in range(self._elements.slabs):
            for cell in range(self._geometry.owned):
                yield self._start_row(slab, cell)
                yield from self._facet_rows(slab, cell)

    def _row(self, blocks: dict[int, Floats], values: Floats | float = 0.0) -> BlockRow:
        height = len(next(iter(blocks.values())))
        return BlockRow(blocks, np.zeros((height, self._shots)) + np.reshape(values, (-1, 1)))

    def _at(self, slab: int, cell: Ints, time: float) -> tuple[Region, Jet]:
        sampler = self._elements.sampler(slab)
        points, _ = self._geometry.map(cell, self._in_cell)
        face = sampler.instant(sampler.region(cell, points, np.ones(points.shape[:2])), time)
        return face, sampler.jet(face, [VALUE, RATE])

    def _start_row(self, slab: int, cell: int) -> BlockRow:
        elements = self._elements
        cells = np.array([cell])
        if slab == 0:
            face, phi = self._at(0, cells, START)
            return self._row({cell: phi.u[0, :, 0]}, face.steady(self._problem.data.initial_u))
        after, before = elements.once(elements.kinds.cells[cell], self._time_jumps, slab, cells)
        return self._row(
            {elements.index(slab, cell): after, elements.index(slab - 1, cell): before}
        )

    def _time_jumps(self, slab: int, cell: Ints) -> list[Floats]:
        _, after = self._at(slab, cell, START)
        _, before = self._at(slab - 1, cell, END)
        sides = zip(*self._scheme.continuous_in_time(after, before), strict=True)
        return [np.vstack([table[0, :, 0] for table in side]) for side in sides]

    def _facet(self, slab: int, cell: Ints, index: int) -> tuple[Region, Floats]:
        """Each point at each time. The collocation points are the diagonal of that grid."""
        rule = self._geometry.map_facet(cell, index, self._on_facet, np.ones(len(self._times)))
        region = self._elements.sampler(slab).region(cell, rule.points, rule.weights)
        return replace(region, times=self._times), rule.normals

    def _facet_rows(self, slab: int, cell: int) -> Iterator[BlockRow]:
        elements = self._elements
        cells = np.array([cell])
        here = self._elements.index(slab, cell)
        for index, other in enumerate(self._geometry.neighbours[cell]):
            kind = (elements.kinds.facets[cell, index], index)
            label = elements.kinds.conditions[cell, index]
            condition = self._problem.conditions[label] if label >= 0 else None
            if (cell, other) in self._kinks:
                yield self._kink_row(slab, cell, index, other)
            elif other > cell:
                near, far = elements.once(kind, self._space_jumps, slab, cells, index)
                yield self._row({here: near, elements.index(slab, other): far})
            elif isinstance(condition, Dirichlet):
                facet, normals = self._facet(slab, cells, index)
                g = _diagonal(facet.sample(condition.value, np.array([slab]), normals))
                yield self._row({here: elements.once(kind, self._values, slab, cells, index)}, g)

    def _values(self, slab: int, cell: Ints, index: int) -> Floats:
        facet, _ = self._facet(slab, cell, index)
        return _diagonal(self._elements.sampler(slab).jet(facet, [VALUE]).u)

    def _traces(self, slab: int, cell: Ints, index: int) -> tuple[Trace, Trace]:
        sampler = self._elements.sampler(slab)
        facet, normals = self._facet(slab, cell, index)
        near = sampler.trace(cell, facet, normals)
        far = sampler.trace(self._geometry.neighbours[cell, index], facet, -normals)
        return near, far

    def _space_jumps(self, slab: int, cell: Ints, index: int) -> list[Floats]:
        return _stacked(self._scheme.continuous_in_space(*self._traces(slab, cell, index)))

    def _kink_row(self, slab: int, cell: int, index: int, other: int) -> BlockRow:
        elements = self._elements
        cells = np.array([cell])
        pairs, scale = self._scheme.kinked_in_space(*self._traces(slab, cells, index))
        near, far = _stacked(pairs)
        facet, _ = self._facet(slab, cells, index)
        times = facet.absolute_times(np.array([slab])).ravel()
        values = np.zeros((len(near), self._shots))
        for shot, source in self._kinks[cell, other]:
            values[-len(times) :, shot] += scale * source.amplitude * source.wavelet(times)
        blocks = {elements.index(slab, cell): near, elements.index(slab, other): far}
        return BlockRow(blocks, values)


def _stacked(pairs: list[tuple[Floats, Floats]]) -> list[Floats]:
    """The near cell's rows, and the far one's."""
    return [np.vstack(list(map(_diagonal, side))) for side in zip(*pairs, strict=True)]


def _diagonal(table: Floats) -> Floats:
    return table[0].diagonal().T.copy()
