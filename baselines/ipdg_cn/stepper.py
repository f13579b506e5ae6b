"""Crank–Nicolson steps, with one matrix and one preconditioner for all of them."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ipdg_cn.forms import Matrices
from lrnn_fenics.errors import InputError, SolveError
from lrnn_fenics.linalg.arrays import Floats

PREFIX = "ipdg_"
# On a symmetric matrix, incomplete LU by blocks is incomplete Cholesky.
_ITERATIVE = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_rtol": 1e-8}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_ON_ONE_RANK, _ON_SEVERAL = (
    {"pc_factor_mat_ordering_type": "nd"},
    {"pc_factor_mat_solver_type": "mumps"},
)
_TAKE_BLOCKS = ("lu", "ilu", "bjacobi", "pbjacobi", "jacobi", "none")
_STABILITY_ITERATIONS = 40
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class Stepper:
    """Solves (M + τC/2 + τ²K/4) w = M u_t + τ (F − K u) / 2 for the mean velocity w. Collective.

    Attributes:
        options: The PETSc options in force.
        iterations: The Krylov iterations so far.
    """

    def __init__(
        self,
        matrices: Matrices,
        step: float,
        penalty: float,
        direct: bool,
        options: Mapping[str, Any],
    ) -> None:
        self._mass, self._stiffness = matrices.mass, matrices.stiffness
        self._step, self._penalty, self.iterations = step, penalty, 0
        self._u, self._velocity, self._mean, self._right, self._force = (
            self._mass.createVecRight() for _ in range(5)
        )
        self._rounding = 1e-12 * self._stiffness.norm(PETSc.NormType.INFINITY)
        self._require_stability()
        system = matrices.damping
        system.scale(step / 2)
        system.axpy(step**2 / 4, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        system.axpy(1.0, self._mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        system.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # What the user put in PETSC_OPTIONS wins.
        options = {**options, **PETSc.Options(PREFIX).getAll()}
        defaults: dict[str, Any] = _ITERATIVE
        if options.get("pc_type", "lu" if direct else "") in ("lu", "cholesky"):
            defaults = _DIRECT | (_ON_ONE_RANK if system.comm.size == 1 else _ON_SEVERAL)
        self.options = defaults | options
        if any(self.options.get(pc, "lu") not in _TAKE_BLOCKS for pc in ("pc_type", "sub_pc_type")):
            system = system.convert("aij")
        self._solver = self._create_solver(system)

    def _create_solver(self, system: PETSc.Mat) -> PETSc.KSP:
        solver, database = PETSc.KSP().create(system.comm), PETSc.Options(PREFIX)
        solver.setOperators(system)
        solver.setOptionsPrefix(PREFIX)
        ours = {name: value for name, value in self.options.items() if name not in database}
        try:
            for name, value in ours.items():
                database[name] = value
            solver.setFromOptions()
            solver.setInitialGuessNonzero(solver.getType() != "preonly")
            solver.setUp()
            solver.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            reason = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise InputError(
                f"petsc_options = {self.options} failed ({reason}); correct them"
            ) from None
        finally:
            for name in ours:
                del database[name]
        return solver

    def _require_stability(self) -> None:
        """Conjugate gradients on K meet negative curvature early if there is any."""
        probe = PETSc.KSP().create(self._stiffness.comm)
        probe.setOperators(self._stiffness)
        probe.setType("cg")
        probe.getPC().setType("jacobi")
        probe.setTolerances(rtol=1e-5, max_it=_STABILITY_ITERATIONS)
        # A right-hand side in K's range, since K annihilates constants unless a side fixes them.
        self._u.array_w[:] = np.random.default_rng(probe.comm.rank).normal(size=self._u.local_size)
        self._stiffness.mult(self._u, self._right)
        probe.solve(self._right, self._mean)
        reason = _REASONS[probe.getConvergedReason()]
        probe.destroy()
        if "INDEFINITE" in reason:
            raise self._unstable()

    def _unstable(self) -> SolveError:
        return SolveError(
            f"penalty = {self._penalty:g} is too small for this mesh and degree: the stiffness "
            f"matrix is not positive, so the scheme is unstable; try {2 * self._penalty:g} or more"
        )

    def advance(self, state: Floats, load: Floats, earlier: list[Floats]) -> None:
        """One step of `state` (2, dofs), in place, under the mean `load`.

        `earlier` keeps the last mean velocities, from which the next is extrapolated.
        """
        self._u.array_w[:], self._velocity.array_w[:] = state
        self._stiffness.mult(self._u, self._force)
        self._mass.mult(self._velocity, self._right)
        if self._u.dot(self._force) < -self._rounding * self._u.norm() ** 2:
            raise self._unstable()
        self._right.array[:] += self._step / 2 * (load - self._force.array_r)
        self._mean.array_w[:] = (
            3 * (earlier[2] - earlier[1]) + earlier[0] if len(earlier) == 3 else state[1]
        )
        self._solver.solve(self._right, self._mean)
        self.iterations += self._solver.getIterationNumber()
        if (code := self._solver.getConvergedReason()) < 0:
            raise SolveError(
                f"PETSc did not converge ({_REASONS[code]} after "
                f"{self._solver.getIterationNumber()} iterations, with {self.options}); use more "
                "steps, a larger penalty or other options"
            )
        mean = self._mean.array_r.copy()
        state[0] += self._step * mean
        state[1] = 2 * mean - state[1]
        earlier[:] = [*earlier[-2:], mean]

    def close(self) -> None:
        for matrix in (self._solver.getOperators()[0], self._mass, self._stiffness):
            matrix.destroy()
        self._solver.destroy()
