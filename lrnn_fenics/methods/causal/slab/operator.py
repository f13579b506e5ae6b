"""The equations of one slab, for the leading weights of each cell."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.blocks import BlockMatrix, Layout
from lrnn_fenics.linalg.distribution import Halo
from lrnn_fenics.linalg.slab_solver import SlabSolver
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.kinds import CellKinds


class SlabOperator:
    """x = coupling x + transfer w⁻ + lift p + right, with rows divided by each cell's own block.

    A cell's weights w are its unknowns x, then any that are prescribed, p, and then zeros.
    Creating it is collective.

    Args:
        kept: The length of x in each local cell.
        prescribed: The length of p in each, or None if there is no p on any rank.
        residual: The relative residual at which the sweeps stop.
        rough: Single precision will do for all the matrices, and not only for the sweeps.
    """

    def __init__(
        self,
        geometry: Geometry,
        kinds: CellKinds,
        colours: Ints,
        weights: Layout,
        kept: Ints,
        prescribed: Ints | None,
        residual: float,
        rough: bool = False,
    ) -> None:
        comm = geometry.comm
        cells = np.arange(geometry.owned)
        others = geometry.neighbours
        self._weights = weights
        self._kept = kept
        self._lift = None
        unknowns = weights if prescribed is None else Layout(kept, weights.order)
        self.unknowns = unknowns
        self.size: int = comm.allreduce(int(kept[cells].sum()))
        dtype = np.float32 if rough else np.float64
        sweeps = np.float32 if residual > tuning.SINGLE_PRECISION_RESIDUAL else dtype
        self._coupling = BlockMatrix(
            target=unknowns,
            source=unknowns,
            rows=cells,
            columns=others,
            labels=kinds.rows,
            dtype=sweeps,
            colours=colours,
        )
        self._transfer = BlockMatrix(
            target=unknowns,
            source=weights,
            rows=cells,
            columns=cells[:, None],
            labels=kinds.transfers,
            dtype=dtype,
        )
        if prescribed is not None:
            self._given = Layout(prescribed, weights.order)
            both = np.column_stack([cells, others])
            self._lift = BlockMatrix(
                target=unknowns,
                source=self._given,
                rows=cells,
                columns=both,
                labels=kinds.rows,
                dtype=dtype,
            )
            self._x_in_w = unknowns.within(weights)
            self._p_in_w = self._given.within(weights, kept)
        self.solver = SlabSolver(
            self._coupling,
            Halo(comm, unknowns, others, geometry.with_ghosts),
            colours=1 + max(comm.allgather(colours.max(initial=0))),
            tolerance=residual,
            direct=self.size <= tuning.MOST_DIRECT_UNKNOWNS[geometry.dim],
        )

    def store(self, cells: Ints, rows: Ints, past: Floats, present: Sequence[Floats]) -> None:
        """Set the rows of `cells` from what multiplies all the weights.

        Args:
            rows: The same cells, with ABSENT for those whose `present` another cell stores.
            past: The matrices (cells, ·, ·) on the cell's own weights in the slab before.
            present: Those on its own weights in this slab, and on each neighbour's.
        """
        self._transfer.store(cells, [past])
        self._coupling.store(rows, present[1:])
        if self._lift is not None:
            self._lift.store(rows, present, skipped=self._kept)

    def advance(
        self, before: Floats, given: Floats, right: Floats, active: int, checked: bool = False
    ) -> Floats:
        """The weights (shots, entries), with their ghosts, from those of the slab `before`.

        Args:
            given: Weights, with their ghosts, from which p is taken.
            right: (shots, entries of the unknowns); it becomes the residual, if that is wanted.
            active: How many cells the waves have reached.
            checked: Whether the residual is wanted.
        """
        self._transfer.apply(before, right, active=active)
        if self._lift is not None:
            weights = self._weights.zeros(len(before))
            prescribed = self._given.zeros(len(before))
            in_p, in_w = self._p_in_w
            weights[:, in_w] = prescribed[:, in_p] = given[:, in_w]
            self._lift.apply(prescribed, right, active=active)
        x = self.solver.solve(right, active)
        if checked:
            right[:] = self.solver.residual(x, right, active)
        if self._lift is None:
            return x
        in_x, in_w = self._x_in_w
        weights[:, in_w] = x[:, in_x]
        return weights
