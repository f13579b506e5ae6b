"""The right-hand sides of several slabs at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.base import RATE, VALUE, gradient
from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, groups
from lrnn_fenics.linalg.blocks import ABSENT, Layout
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.causal.bases.discretisation import SlabDiscretisation
from lrnn_fenics.methods.causal.slab import form
from lrnn_fenics.methods.causal.slab.sources import Delta
from lrnn_fenics.methods.integrals import START, Jet, Region, Trace, kappa
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.problem.boundaries import Dirichlet, Robin

_TABLE_ENTRIES = 3e6


@dataclass(frozen=True)
class _Term:
    """A load on some cells: `compute(slabs)` has shape (cells, functions, slabs)."""

    cells: Ints
    compute: Callable[[Ints], Floats]
    shot: int | slice


class Loads:
    """Everything that drives the slabs, but for the slab before.

    Attributes:
        loaded: The owned cells that ever have a load.
    """

    def __init__(
        self,
        discretisation: SlabDiscretisation,
        fluxes: form.Fluxes,
        kinds: CellKinds,
        unknowns: Layout,
        weights: Layout,
        shots: Sequence[Sequence[GreenPatch | Delta]],
    ) -> None:
        self._discretisation = discretisation
        self._fluxes = fluxes
        self._kinds = kinds
        self._unknowns = unknowns
        self._weights = weights
        self._sampler = discretisation.sampler
        self._shots = len(shots)
        self._problem = self._sampler.problem
        self._geometry = self._sampler.geometry
        data = self._problem.data
        everywhere = np.ones(self._geometry.owned, dtype=bool)
        self._forced = list(self._batches(everywhere & (data.forcing.constant != 0)))
        at_rest = data.initial_u.constant == 0 and data.initial_velocity.constant == 0
        self._started = list(self._batches(everywhere & (not at_rest)))
        self._terms = list(self._boundary_terms())
        for shot, sources in enumerate(shots):
            for source in sources:
                build = self._delta_terms if isinstance(source, Delta) else self._near_field_terms
                self._terms += build(source, shot)  # type: ignore[arg-type]
        self.loaded: Flags = everywhere & bool(self._forced or self._started)
        for term in self._terms:
            self.loaded[term.cells] = True

    def compute(self, slabs: Ints) -> tuple[Floats, Floats]:
        """The loads (slabs, shots, unknowns), and the particular solution (slabs, weights)."""
        unknowns = self._unknowns
        weights = self._weights
        loads = unknowns.zeros(len(slabs), self._shots)
        particular = weights.zeros(len(slabs) if weights is not unknowns else 0)

        def add(cells: Ints, values: Floats, target: Floats) -> None:
            values = values[:, : self._discretisation.kept[cells[0]]]
            target[..., unknowns.entries(cells, values.shape[1])] += values.transpose(2, 0, 1)

        forcing = threaded(lambda cells: self._forcing(cells, slabs), self._forced)
        for cells, (load, part) in zip(self._forced, forcing, strict=True):
            add(cells, load, loads.swapaxes(0, 1))
            if part is not None:
                entries = weights.entries(cells, weights.sizes[cells[0]])[:, -part.shape[1] :]
                particular[:, entries] = part.transpose(2, 0, 1)
        if slabs[0] == 0:
            initial = threaded(self._initial, self._started)
            for cells, load in zip(self._started, initial, strict=True):
                add(cells, load, loads[0, :, None])
        values = threaded(lambda term: term.compute(slabs), self._terms)
        for term, load in zip(self._terms, values, strict=True):
            add(term.cells, load, loads.swapaxes(0, 1)[term.shot])
        return loads, particular

    def _batches(self, marked: Flags) -> Iterator[Ints]:
        """The marked owned cells, in pieces that have one basis."""
        cells = np.flatnonzero(marked)
        sampler = self._sampler
        for label, members in groups(sampler.spaces.basis_of_cell[cells]):
            shapes = self._geometry.shapes[cells[members]]
            columns = sampler.spaces.bases[label].features.width if np.ptp(shapes) else 16
            size = _TABLE_ENTRIES / (sampler.points_in_cell * sampler.time_points * columns)
            yield from chunks(cells[members[np.argsort(shapes, kind="stable")]], size)

    def _facets(self, marked: Flags) -> Iterator[tuple[Ints, int, int]]:
        """The marked facets of owned cells as (cells, local facet, condition)."""
        for index in range(marked.shape[1]):
            conditions = self._kinds.conditions[:, index]
            for condition in np.unique(conditions[marked[:, index]]).tolist():
                for cells in self._batches(marked[:, index] & (conditions == condition)):
                    yield cells, index, condition

    def _forcing(self, cells: Ints, slabs: Ints) -> tuple[Floats, Floats | None]:
        inside = self._sampler.volume(cells)
        family = self._discretisation.family(cells[0])
        f = inside.sample(self._problem.data.forcing, slabs)
        w = self._sampler.jet(inside, [RATE] if family.particular is None else [RATE, VALUE])
        if family.particular is None:
            return inside.load(w.t, f), None
        return inside.load(w.t, f), family.particular.T @ inside.load(w.u, f)

    def _initial(self, cells: Ints) -> Floats:
        sampler = self._sampler
        data = self._problem.data
        dim = self._geometry.dim
        face = sampler.instant(sampler.volume(cells), START)
        shortest = np.linalg.norm(self._geometry.jacobians[cells], -2, axis=(1, 2))
        slopes = data.initial_u.gradient(0.0, face.points, cells[:, None], shortest[:, None])
        tables = {VALUE: face.steady(data.initial_u), RATE: face.steady(data.initial_velocity)}
        tables |= {d: slopes[..., axis, None, None] for axis, d in enumerate(gradient(dim))}
        w = sampler.jet(face, list(tables))
        u = Jet(dim, tables)
        load = form.energy_product(face, sampler.rock(cells, face.points), w, u, np.ones(1))
        anchored = np.zeros(len(cells), dtype=bool)
        for index in range(self._geometry.reference.facet_count):
            for label, rows in groups(self._kinds.conditions[cells, index]):
                condition = self._problem.conditions[label]
                if label >= 0 and isinstance(condition, Robin) and condition.kappa.constant != 0:
                    edge = sampler.instant(sampler.facet(cells[rows], index)[0], START)
                    rock = sampler.rock(edge.cells, edge.points)
                    on_edge = sampler.jet(edge, [VALUE])
                    given = Jet(dim, {VALUE: edge.steady(data.initial_u)})
                    load[rows] += form.robin_product(condition, edge, rock, on_edge, given)
                    anchored[rows] |= kappa(condition, edge).any(axis=(1, 2, 3))
        return load + form.mean_product(face, w, u) * ~anchored[:, None, None]

    def _boundary_terms(self) -> Iterator[_Term]:
        driven = [field.constant != 0 for field in self._problem.boundary_fields]
        for cells, index, label in self._facets(np.append(driven, False)[self._kinds.conditions]):
            yield self._boundary_term(cells, index, label)
        started = self._problem.data.initial_u.constant != 0
        fixed = [isinstance(condition, Dirichlet) for condition in self._problem.conditions]
        stepped = np.append(np.array(fixed) & (np.array(driven) | started), False)
        for cells, index, label in self._facets(stepped[self._kinds.conditions]):
            yield self._step_term(cells, index, label)

    def _step_term(self, cells: Ints, index: int, label: int) -> _Term:
        """Dirichlet sides prescribe only ∂_t g. A slight gap g − u at t = 0 is an impulse in it."""
        condition = self._problem.conditions[label]
        facet, normals = self._sampler.facet(cells, index)
        edge = self._sampler.instant(facet, START)
        given = edge.sample(condition.value, np.zeros(1, dtype=int), normals)
        test = self._fluxes.boundary_test(condition, self._sampler.trace(cells, edge, normals))
        load = edge.load(test, given - edge.steady(self._problem.data.initial_u))
        return _Term(cells, lambda slabs: load * (slabs == 0), slice(None))

    def _boundary_term(self, cells: Ints, index: int, label: int) -> _Term:
        condition = self._problem.conditions[label]
        facet, normals = self._sampler.facet(cells, index)
        w = self._sampler.trace(cells, facet, normals)
        test = self._fluxes.boundary_test(condition, w)
        rock = w.rock

        def compute(slabs: Ints) -> Floats:
            return facet.load(test, form.boundary_data(condition, facet, normals, rock, slabs))

        return _Term(cells, compute, slice(None))

    def _delta_terms(self, delta: Delta, shot: int) -> list[_Term]:
        def term(cell: Ints, share: float) -> _Term:
            load = self._sampler.point_load(cell, delta.source, RATE)
            return _Term(cell, lambda slabs: share * load(slabs), shot)

        return list(map(term, delta.location.cells[:, None], delta.location.shares))

    def _near_field_terms(self, near_field: GreenPatch, shot: int) -> list[_Term]:
        """The near field solves the equation in its patch, so it loads only the patch's rim."""
        neighbours = self._geometry.neighbours
        patch = near_field.patch
        rim = patch[: len(neighbours), None] != (patch[neighbours] & (neighbours != ABSENT))
        pieces = [
            (cells, index, label)
            for side in (patch, ~patch)
            for cells, index, label in self._facets(rim & side[: len(neighbours), None])
        ]
        return threaded(lambda piece: self._rim_term(near_field, shot, *piece), pieces)

    def _rim_term(
        self, near_field: GreenPatch, shot: int, cells: Ints, index: int, label: int
    ) -> _Term:
        sampler = self._sampler
        fluxes = self._fluxes
        s = near_field.exponents
        facet, normals = sampler.facet(cells, index)
        w = sampler.trace(cells, facet, normals)
        value, slope = (table[:, :, None] for table in near_field.spectra(facet.points, normals))
        near = Trace(value, s * value, slope, s * slope, w.rock, cells)
        if label >= 0:
            condition = self._problem.conditions[label]
            test = fluxes.boundary_test(condition, w)
            mismatch = fluxes.boundary_mismatch(condition, facet, near)
        else:
            others = self._geometry.neighbours[cells, index]
            far = Trace(
                value, s * value, -slope, -s * slope, sampler.rock(others, facet.points), others
            )
            test = fluxes.entering(w)
            mismatch = fluxes.mismatch(near, far)[0 if near_field.patch[cells[0]] else 1]
        return _Term(cells, _synthesiser(near_field, facet, test, -mismatch[:, :, 0]), shot)


def _synthesiser(
    near_field: GreenPatch, facet: Region, test: Floats, spectrum: np.ndarray
) -> Callable[[Ints], Floats]:
    def compute(slabs: Ints) -> Floats:
        times = facet.absolute_times(slabs)
        values = near_field.synthesise(spectrum, times.ravel())
        return facet.load(test, values.reshape(*values.shape[:2], *times.shape))

    return compute
