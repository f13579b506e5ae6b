"""The Galerkin rows of a scheme, for every cell on every slab."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.features.base import RATE, VALUE
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.block_qr import BlockRow
from lrnn_fenics.methods.integrals import END, START, Jet, Region, Sampler
from lrnn_fenics.methods.published.elements import Elements
from lrnn_fenics.methods.published.scheme import Pair, Scheme
from lrnn_fenics.problem.sources import PointSource


class GalerkinRows:
    def __init__(self, scheme: Scheme, elements: Elements, weight: float) -> None:
        self._scheme = scheme
        self._elements = elements
        self._weight = weight
        self._problem = elements.problem
        self._geometry = elements.geometry

    def rows(self, shots: Sequence[Sequence[PointSource]]) -> list[BlockRow]:
        elements = self._elements
        rows = []
        loads = self._loads(shots)
        for slab in range(elements.slabs):
            for cell in range(self._geometry.owned):
                kind = (elements.kinds.transfers[cell], slab == 0, slab == elements.slabs - 1)
                blocks = elements.once(kind, self._blocks, slab, np.array([cell]))
                columns = [(slab, cell), (slab - 1, cell), (slab + 1, cell)]
                columns += [(slab, other) for other in self._geometry.neighbours[cell]]
                pairs = zip(columns, blocks, strict=True)
                present = {elements.index(*at): block for at, block in pairs if block is not None}
                rows.append(BlockRow(present, self._weight * loads[slab, cell]))
        return rows

    def _blocks(self, slab: int, cell: Ints) -> list[Floats | None]:
        """For the cell itself, the slabs before and after, and each neighbour."""
        elements = self._elements
        kinds = self._elements.kinds
        kind = kinds.transfers[cell[0]] if kinds.damped[cell[0]] else -1 - kinds.cells[cell[0]]
        pairs = []
        for end in (START, END):
            is_interior = 0 <= slab + end < elements.slabs
            pairs.append(elements.once((kind, end, is_interior), self._end, slab, cell, end))
        for index, label in enumerate(kinds.facets[cell[0]]):
            pairs.append(elements.once((label, index), self._facet, slab, cell, index))
        own = elements.once(kind, self._inside, slab, cell) + sum(near for near, _ in pairs)
        blocks = [own] + [far for _, far in pairs]
        return [None if block is None else self._weight * block[0] for block in blocks]

    def _inside(self, slab: int, cell: Ints) -> Floats:
        sampler = self._elements.sampler(slab)
        inside = sampler.volume(cell)
        return self._scheme.cell(inside, sampler.rock(cell, inside.points), sampler.jet(inside))

    def _at(self, slab: int, cell: Ints, time: float) -> tuple[Region, Jet]:
        sampler = self._elements.sampler(slab)
        face = sampler.instant(sampler.volume(cell), time)
        return face, sampler.jet(face, [VALUE, RATE])

    def _end(self, slab: int, cell: Ints, end: float) -> Pair:
        face, near = self._at(slab, cell, end)
        if slab + end < 0:
            return np.asarray(self._scheme.initial(face, near, near)), None
        if slab + end == self._elements.slabs:
            return self._scheme.final(face, near), None
        _, far = self._at(slab + int(end), cell, -end)
        return self._scheme.across_time(face, near, far, outward=end)

    def _facet(self, slab: int, cell: Ints, index: int) -> Pair:
        sampler = self._elements.sampler(slab)
        label = self._elements.kinds.conditions[cell[0], index]
        facet, normals = sampler.facet(cell, index)
        near = sampler.trace(cell, facet, normals)
        if label >= 0:
            return self._scheme.boundary(self._problem.conditions[label], facet, near), None
        far = sampler.trace(self._geometry.neighbours[cell, index], facet, -normals)
        return self._scheme.across_facet(facet, near, far)

    def _loads(self, shots: Sequence[Sequence[PointSource]]) -> Floats:
        """Shape (slabs, cells, width, shots)."""
        elements = self._elements
        owned = self._geometry.owned
        width = elements.sampler(0).spaces.widths[0]
        loads = np.zeros((elements.slabs, owned, width, len(shots)))
        numbered = [(shot, source) for shot, sources in enumerate(shots) for source in sources]
        for slabs in elements.slabs_by_draw():
            sampler = elements.sampler(slabs[0])
            for cell in np.arange(owned)[:, None]:
                loads[slabs, cell[0]] += self._data_load(sampler, cell, slabs).T[..., None]
            for shot, source in numbered:
                location = search(self._geometry, source.position[None])
                if self._scheme.collocates_flux and self._elements.facet_holding(source):
                    continue
                for cell, share in zip(location.cells[:, None], location.shares, strict=True):
                    load = share * sampler.point_load(cell, source, VALUE)(slabs)
                    loads[slabs, cell[0], :, shot] += load[0].T
        data = self._problem.data
        for cell in np.arange(owned)[:, None]:
            face, v = self._at(0, cell, START)
            tables = {VALUE: face.steady(data.initial_u), RATE: face.steady(data.initial_velocity)}
            given = Jet(dim=0, tables=tables)
            from_u = self._scheme.initial(face, v, given)
            from_velocity = self._scheme.initial_velocity(face, v, given)
            loads[0, cell] += from_u + from_velocity
        return loads

    def _data_load(self, sampler: Sampler, cell: Ints, slabs: Ints) -> Floats:
        """The load (width, slabs) from the forcing and the boundary data."""
        inside = sampler.volume(cell)
        f = inside.sample(self._problem.data.forcing, slabs)
        load = inside.load(sampler.jet(inside, [VALUE]).u, f)
        for index, label in enumerate(self._elements.kinds.conditions[cell[0]]):
            if label < 0:
                continue
            condition = self._problem.conditions[label]
            if condition.value.constant != 0:
                facet, normals = sampler.facet(cell, index)
                v = sampler.trace(cell, facet, normals)
                g = facet.sample(condition.value, slabs, normals)
                load = load + self._scheme.boundary_load(condition, facet, v, g)
        return load[0]
