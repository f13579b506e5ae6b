"""The matrices of a slab, computed once for each kind of cell and used for all slabs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from lrnn_fenics.errors import SolveError, format_point
from lrnn_fenics.features.base import RATE, VALUE, gradient
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, groups
from lrnn_fenics.linalg.blocks import ABSENT, LANE, BlockMatrix, Layout
from lrnn_fenics.machine.threads import thread_count, threaded
from lrnn_fenics.methods.causal.bases.discretisation import SlabDiscretisation
from lrnn_fenics.methods.causal.slab import form
from lrnn_fenics.methods.causal.slab.operator import SlabOperator
from lrnn_fenics.methods.integrals import END, START, Jet, Region
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.problem.boundaries import Robin
from lrnn_fenics.problem.material import Coefficients

# Batches of cells are sized by their tables, or by their blocks, to stay in the cache.
_TABLE_ENTRIES = 4e5
_BLOCK_ENTRIES = 1.2e6


class SlabMatrices:
    """Integrates the form, and stores it in the `full` operator and in its `embedded solution`.

    Attributes:
        inverse: That of a cell's own block, on the `loaded` cells.
        facet_jumps: Random projections of the jumps across facets, for the error estimate.
        ends: Those of the state at the start and at the end of the slab, in the energy norm.
    """

    def __init__(
        self,
        discretisation: SlabDiscretisation,
        fluxes: form.Fluxes,
        kinds: CellKinds,
        layer: DampingLayer,
        weights: Layout,
        full: SlabOperator,
        embedded: SlabOperator | None,
        loaded: Flags,
    ) -> None:
        self._discretisation = discretisation
        self._fluxes = fluxes
        self._kinds = kinds
        self._layer = layer
        self._sampler = discretisation.sampler
        self._geometry = discretisation.sampler.geometry
        self._full = full
        self._embedded = embedded
        unknowns = full.unknowns
        cells = np.arange(self._geometry.owned)
        own = cells[:, None]
        rows = kinds.rows
        own_and_neighbours = np.hstack([own, self._geometry.neighbours])
        self.inverse = BlockMatrix(
            target=unknowns,
            source=unknowns,
            rows=cells[loaded],
            columns=own[loaded],
            labels=rows[loaded],
            dtype=float,
        )
        one_lane = Layout(np.full(self._geometry.count, LANE), weights.order)
        two_lanes = Layout(np.full(self._geometry.count, 2 * LANE), weights.order)
        self.facet_jumps = BlockMatrix(
            target=one_lane,
            source=weights,
            rows=cells,
            columns=own_and_neighbours,
            labels=rows,
            dtype=float,
        )
        self.ends = BlockMatrix(
            target=two_lanes,
            source=weights,
            rows=cells,
            columns=own,
            labels=kinds.cells[cells],
            dtype=float,
        )

        # Where there is a choice, a loaded cell stands for its kind, so that its inverse is stored.
        examples = _first_of_each(kinds.transfers, np.argsort(~loaded, kind="stable"))
        # Each matrix is stored from one example only, so the threads' timing cannot matter.
        examples = examples[np.argsort(~loaded[examples], kind="stable")]
        self._stores_row = np.isin(cells, _first_of_each(rows, examples))
        self._stores_ends = np.isin(cells, _first_of_each(kinds.cells, examples))
        examples = examples[np.lexsort((rows[examples], self._geometry.shapes[examples]))]
        threaded(self._assemble, self._batches(examples))

    def _batches(self, examples: Ints) -> list[Ints]:
        sampler = self._sampler
        batches = []
        for label, members in groups(sampler.spaces.basis_of_cell[examples]):
            family = self._discretisation.families[label]
            cells = examples[members]
            size = _TABLE_ENTRIES / (sampler.points_in_cell * family.basis.width)
            if np.ptp(self._geometry.shapes[cells]) == 0:
                size = _BLOCK_ENTRIES / family.basis.width**2  # They share their tables.
            elif not family.solves_equation:
                size /= sampler.time_points / 2
            kinds = len(np.unique(self._kinds.cells[cells]))
            if kinds == 1 and not family.solves_equation:
                size = max(size, 3**self._geometry.dim)  # They share their costliest terms.
            elif len(examples) < 4 * size:
                per_thread = -(-len(cells) // thread_count())
                size = min(size, per_thread)
            batches += chunks(cells, size)
        return batches

    def _assemble(self, cells: Ints) -> None:
        geometry = self._geometry
        kinds = self._kinds
        own, past, mean, past_mean, ends = _once(self._cell_terms, cells, kinds.cells[cells])
        damped = kinds.damped[cells]
        if damped.any():
            past[damped], past_mean[damped] = self._damped_past(cells[damped])
        across = []
        jumps_across = []
        own_jumps = np.zeros((len(cells), LANE, own.shape[-1]))
        anchored = np.zeros(len(cells), dtype=bool)
        for facet in range(geometry.reference.facet_count):
            neighbours = geometry.neighbours[cells, facet]
            width = self._sampler.spaces.widths[neighbours[neighbours != ABSENT]].max(initial=0)
            across.append(np.zeros((*own.shape[:2], width)))
            jumps_across.append(np.zeros((len(cells), LANE, width)))
            for condition, rows in groups(kinds.conditions[cells, facet]):
                part = cells[rows]
                labels = kinds.facets[cells[rows], facet]
                if condition < 0:
                    near, far, near_jumps, far_jumps = _once(
                        self._interior_terms, part, labels, facet
                    )
                    across[-1][rows] = far
                    jumps_across[-1][rows] = far_jumps
                    own_jumps[rows] += near_jumps
                else:
                    near, before = _once(self._boundary_terms, part, labels, facet, condition)
                    past[rows] += before
                    anchored[rows] |= before[:, 0, 0] > 0
                own[rows] += near
        # A Robin side fixes the constant, and in the energy norm.
        own[~anchored] += mean[~anchored]
        past[~anchored] += past_mean[~anchored]

        kept = self._discretisation.kept[cells[0]]
        inverse = self._invert(own[:, :kept, :kept], cells)
        stored = np.where(self._stores_row[cells], cells, ABSENT)
        itself = np.zeros_like(own[:, :kept])
        itself[..., kept:] = -inverse @ own[:, :kept, kept:]
        blocks = [inverse @ past[:, :kept], itself]
        blocks += [-inverse @ block[:, :kept] for block in across]
        self._full.store(cells, stored, blocks[0], blocks[1:])
        if self._embedded is not None:
            # The inverse of the leading block follows from that of the whole by a Schur complement.
            leading = self._discretisation.leading[cells[0]]
            lead = slice(leading)
            rest = slice(leading, kept)
            mixing = inverse[:, lead, rest] @ np.linalg.inv(inverse[:, rest, rest])
            itself[:, rest, rest] = -np.eye(kept - leading)
            blocks = [block[:, lead] - mixing @ block[:, rest] for block in blocks]
            self._embedded.store(cells, stored, blocks[0], blocks[1:])
        self.inverse.store(stored, [inverse])
        self.facet_jumps.store(stored, [own_jumps, *jumps_across])
        self.ends.store(np.where(self._stores_ends[cells], cells, ABSENT), [ends])

    def _invert(self, blocks: Floats, cells: Ints) -> Floats:
        # The constant's row can be far smaller than the others.
        scale = 1 / np.abs(blocks).max(axis=2, keepdims=True)
        try:
            inverse = np.linalg.inv(blocks * scale)
            if np.abs(inverse).max() < 1e13:
                return inverse * scale.mT
        except np.linalg.LinAlgError:
            pass
        raise SolveError(
            f"the block of a cell near {format_point(self._geometry.centres[cells[0]])} is "
            "singular; use more quadrature points, a smaller width, or a penalty nearer to 1"
        )

    def _end_faces(self, cells: Ints) -> tuple[Region, Region, Coefficients, Jet, Jet]:
        sampler = self._sampler
        inside = sampler.volume(cells)
        derivatives = [VALUE, RATE, *gradient(self._geometry.dim)]
        both = sampler.jet(replace(inside, times=np.array([START, END])), derivatives)
        start = Jet(both.dim, {d: table[:, :, [0]] for d, table in both.tables.items()})
        end = Jet(both.dim, {d: table[:, :, [1]] for d, table in both.tables.items()})
        face = sampler.instant(inside, START)
        return inside, face, sampler.rock(cells, inside.points), start, end

    def _cell_terms(self, cells: Ints) -> tuple[Floats, ...]:
        inside, face, rock, start, end = self._end_faces(cells)
        one = np.ones(1)
        own = form.energy_product(face, rock, w=start, u=start, factor=one)
        if not self._discretisation.solves_equation[cells[0]]:
            gain = form.energy_product(face, rock, w=end, u=end, factor=one) - own
            own += form.cell_terms(inside, rock, self._sampler.jet(inside), gain)
        sketches = [
            _sketch(face, jet.t, one, 0)
            + sum(_sketch(face, g, rock.speed, 1 + axis) for axis, g in enumerate(jet.grad))
            for jet in (start, end)
        ]
        return (
            own,
            form.energy_product(face, rock, w=start, u=end, factor=one),
            form.mean_product(face, start, start),
            form.mean_product(face, start, end),
            np.concatenate(sketches, axis=1),
        )

    def _damped_past(self, cells: Ints) -> tuple[Floats, Floats]:
        """The layer acts between slabs, on u_t and ∇u alike, so waves stay exact in a slab."""
        _, face, rock, start, end = self._end_faces(cells)
        rate = self._layer.rate(face.points, rock.speed[..., 0, 0])
        decay = np.exp(-rate * face.duration)[..., None, None]
        past = form.energy_product(face, rock, w=start, u=end, factor=decay)
        return past, form.mean_product(face, start, end) * decay.mean(axis=1)

    def _interior_terms(self, cells: Ints, index: int) -> tuple[Floats, ...]:
        sampler = self._sampler
        fluxes = self._fluxes
        facet, normals = sampler.facet(cells, index)
        near = sampler.trace(cells, facet, normals)
        far = sampler.trace(self._geometry.neighbours[cells, index], facet, -normals)
        entering = fluxes.entering(near)
        from_near, from_far = fluxes.mismatch(near, far)
        own = facet.integral(entering, from_near)
        if not self._discretisation.solves_equation[cells[0]]:
            own -= form.by_parts(facet, near, near)
        root = np.sqrt(fluxes.impedance(near))
        near_jumps = _sketch(facet, from_near, root, index)
        far_jumps = _sketch(facet, from_far, root, index)
        return own, facet.integral(entering, from_far), near_jumps, far_jumps

    def _boundary_terms(self, cells: Ints, index: int, label: int) -> tuple[Floats, Floats]:
        sampler = self._sampler
        fluxes = self._fluxes
        condition = sampler.problem.conditions[label]
        facet, normals = sampler.facet(cells, index)
        trace = sampler.trace(cells, facet, normals)
        own = facet.integral(
            fluxes.boundary_test(condition, trace),
            fluxes.boundary_mismatch(condition, facet, trace),
        )
        if not self._discretisation.solves_equation[cells[0]]:
            own -= form.by_parts(facet, trace, trace)
        if not isinstance(condition, Robin) or condition.kappa.constant == 0:
            return own, np.zeros_like(own)
        edge = sampler.instant(facet, START)
        start = sampler.jet(edge, [VALUE])
        end = sampler.jet(sampler.instant(facet, END), [VALUE])
        own += form.robin_product(condition, edge, trace.rock, w=start, u=start)
        return own, form.robin_product(condition, edge, trace.rock, w=start, u=end)


def _first_of_each(labels: Ints, cells: Ints) -> Ints:
    return cells[np.unique(labels[cells], return_index=True)[1]]


def _once(
    function: Callable[..., tuple[Floats, ...]], cells: Ints, labels: Ints, *arguments: int
) -> tuple[Floats, ...]:
    """Call for one cell of each label, and repeat the results for the others."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    if len(first) == len(cells):
        return function(cells, *arguments)
    return tuple(result[inverse] for result in function(cells[first], *arguments))


@cache
def _projection(seed: int, points: int, times: int) -> Floats:
    return np.random.default_rng(seed).choice([-1.0, 1.0], (LANE, points, times)) / np.sqrt(LANE)


def _sketch(region: Region, table: Floats, factor: Floats, seed: int) -> Floats:
    """Rows (cells, LANE, functions) whose squares add up, on average, to ∫ (factor · table)²."""
    roots = np.sqrt(region.weights[..., None] * region.time_weights)[..., None] * factor
    rows = _projection(seed, *table.shape[1:3]) * roots[:, None, ..., 0]
    return rows.reshape(len(rows), LANE, -1) @ table.reshape(len(table), -1, table.shape[-1])
