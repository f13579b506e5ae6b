"""Solves x = Sx + b, a block system whose rows were divided by their diagonal blocks."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from lrnn_fenics.errors import SolveError, TooLargeError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.blocks import LANE, BlockMatrix
from lrnn_fenics.linalg.distribution import Halo
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.parallel import collective

_PREFIX = "lrnn_slab_"
_RESTART = 40
MOST_SWEEPS = 200
# A chain of blocks has no fill-in, so factorising it soon pays.
_MOST_SWEEPS_OF_A_CHAIN = 15


class SlabSolver:
    """GMRES, preconditioned by coloured block Gauss–Seidel; MUMPS on request or if that fails.

    Attributes:
        direct: Whether a factorisation is in use.
        sweeps: The number of sweeps so far.
    """

    def __init__(
        self, coupling: BlockMatrix, halo: Halo, colours: int, tolerance: float, direct: bool
    ) -> None:
        self._coupling = coupling
        self._halo = halo
        self._colours = colours
        self._tolerance = tolerance
        self.direct = direct
        self._factorised: PETSc.KSP | None = None
        self._krylov: PETSc.KSP | None = None
        self._recycle = False
        self._is_chain = coupling.blocks_in_a_row <= 2
        self.sweeps = 0

    def solve(self, b: Floats, active: int) -> Floats:
        """x, with its ghosts, for b of shape (right-hand sides, entries). Collective.

        Blocks beyond the first `active` may be taken to be zero.
        """
        comm = self._halo.comm
        sizes = np.abs(b).max(axis=1, keepdims=True).astype(float)
        comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(sizes, copy=False, nan=np.inf), MPI.MAX)
        if sizes.max() >= np.finfo(float).max:
            raise SolveError("the solution is no longer finite; rescale the data to moderate sizes")
        if not sizes.any():
            return np.zeros_like(b)
        # Each right-hand side is solved to the same relative accuracy.
        scaled = (b / np.where(sizes > 0, sizes, 1)).astype(self._coupling.dtype)
        x = None if self.direct else self._iterate(scaled, active)
        if x is None:
            self.direct = True
            x = self._solve_directly(scaled)
        x = x * sizes
        self._halo.update(x)
        return x

    def residual(self, x: Floats, b: Floats, active: int) -> Floats:
        """Sx + b − x in the first `active` blocks, for x with its ghosts; 0 if solved directly."""
        residual = np.zeros_like(b)
        length = self._halo.layout.length(active)
        if not self.direct:
            scale = np.abs(x).max(axis=1, keepdims=True) + np.finfo(float).tiny
            scaled = (x / scale).astype(self._coupling.dtype)
            product = np.zeros_like(scaled)
            for colour in range(self._colours):
                self._coupling.apply(scaled, product, active=active, add=False, colour=colour)
            residual[:, :length] = scale * (product - scaled)[:, :length] + b[:, :length]
        return residual

    def _sweep(self, x: Floats, active: int) -> None:
        self.sweeps += 1
        for colour in range(self._colours):
            self._halo.update(x)
            self._coupling.apply(x, x, active=active, add=False, colour=colour)

    def mult(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """The preconditioned operator, as PETSc calls it."""
        given = vector.array_r.reshape(len(self._work), self._length)
        self._work[:, : self._length] = given
        self._sweep(self._work, self._active)
        np.subtract(given, self._work[:, : self._length], out=result.array_w.reshape(given.shape))

    def _iterate(self, b: Floats, active: int) -> Floats | None:
        self._active = active
        self._length = self._halo.layout.length(active)
        # The preconditioner applied to b is a sweep from zero, in which the first colour is idle.
        x = self._work = b.copy()
        x[:, self._length :] = 0
        lower = np.zeros_like(x)
        for colour in range(self._colours):
            if colour:
                self._halo.update(lower)
                self._coupling.apply(lower, x, active=active, colour=colour)
            self._coupling.copy_rows(x, lower, colour)
        krylov = self._krylov_of_size(len(b) * self._length)
        solution, right = krylov.getOperators()[0].createVecs()
        right.array_w[:] = x[:, : self._length].ravel()
        try:
            krylov.solve(right, solution)
        except PETSc.Error as error:  # PETSc wraps what `mult` raises, such as an interrupt.
            raise (error.__cause__ or error) from None
        x[:, : self._length] = solution.array_r.reshape(len(b), self._length)
        solution.destroy()
        right.destroy()
        return x if krylov.getConvergedReason() > 0 else None

    def _krylov_of_size(self, size: int) -> PETSc.KSP:
        comm = self._halo.comm
        if self._krylov is not None:
            if not comm.allreduce(self._krylov.getOperators()[0].getLocalSize()[0] != size):
                return self._krylov
            self._krylov.destroy()
        operator = PETSc.Mat().createPython([(size, None)] * 2, self, comm=comm)
        self._krylov = PETSc.KSP().create(comm)
        self._krylov.setOperators(operator)
        self._krylov.setType("gmres")
        self._krylov.setGMRESRestart(_RESTART)
        self._krylov.getPC().setType("none")
        if self._recycle:
            self._krylov.setOptionsPrefix(_PREFIX)
            options = PETSc.Options(_PREFIX)
            options["ksp_guess_type"] = "fischer"
            options["ksp_guess_fischer_model"] = "1,32"
            self._krylov.setFromOptions()
        most = _MOST_SWEEPS_OF_A_CHAIN if self._is_chain else MOST_SWEEPS
        self._krylov.setTolerances(rtol=self._tolerance, max_it=most)
        operator.destroy()
        return self._krylov

    def begin(self, recycle: bool) -> None:
        """Forget earlier solves. With `recycle`, each of the next starts from a sum of the last."""
        if self._krylov is not None:
            self._krylov.destroy()
        # In single precision such sums are mostly rounding error, which depends on the ranks.
        self._krylov = None
        self._recycle = recycle and self._coupling.dtype == np.float64

    def close(self) -> None:
        """Free PETSc's objects, which refer back to this one. Collective."""
        for solver in (self._krylov, self._factorised):
            if solver is not None:
                solver.destroy()
        self._krylov = self._factorised = None

    def _solve_directly(self, b: Floats) -> Floats:
        if self._factorised is None:
            self._factorised = self._factorise()
        x = np.zeros_like(b)
        solution, right = self._factorised.getOperators()[0].createVecs()
        length = right.getLocalSize()
        for row, given in zip(x, b, strict=True):
            right.array_w[:] = given[:length]
            self._factorised.solve(right, solution)
            if self._factorised.getConvergedReason() < 0:
                code = self._factorised.getPC().getFailedReason()
                raise SolveError(
                    f"the direct solver failed on a slab (PETSc's reason {code}); "
                    "use more slabs or a smaller width, or leave the quadrature to its default"
                )
            row[:length] = solution.array_r
        solution.destroy()
        right.destroy()
        return x

    def _factorise(self) -> PETSc.KSP:
        halo = self._halo
        comm = self._halo.comm
        lanes = halo.global_lanes().astype(PETSc.IntType)
        owned_lanes = halo.layout.length(halo.owned) // LANE
        counts = np.ones((2, owned_lanes), dtype=PETSc.IntType)
        for rows, columns, _ in self._coupling.dense_rows():
            counts[0, rows] += (columns < owned_lanes).sum()
            counts[1, rows] = (columns >= owned_lanes).sum()
        entries = comm.allreduce(int(counts.sum()), MPI.MAX) * LANE**2
        try:
            # Fill-in grows slowly with the size; this is its level in two dimensions.
            with collective(comm):
                require_memory(100 * entries, "the direct solver", "use more slabs, or more ranks")
        except TooLargeError as error:
            raise SolveError(f"GMRES did not converge on a slab, and {error}") from error
        sizes = [(LANE * owned_lanes, None)] * 2
        nonzeros = tuple(counts) if owned_lanes else (1, 1)
        matrix = PETSc.Mat().createBAIJ(sizes, LANE, nnz=nonzeros, comm=comm)
        for rows, columns, values in self._coupling.dense_rows():
            matrix.setValuesBlocked(lanes[rows], lanes[columns], -values.astype(float))
        for lane in lanes[:owned_lanes]:
            matrix.setValuesBlocked([lane], [lane], np.eye(LANE))
        matrix.assemble()
        solver = PETSc.KSP().create(comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        # MUMPS spends most of its time on a chain's tiny fronts, but PETSc's LU needs one rank.
        if comm.size > 1 or not self._is_chain:
            solver.getPC().setFactorSolverType("mumps")
            solver.getPC().setFactorSetUpSolverType()
            solver.getPC().getFactorMatrix().setMumpsIcntl(14, 60)  # Percent of room for pivoting.
        matrix.destroy()
        return solver
