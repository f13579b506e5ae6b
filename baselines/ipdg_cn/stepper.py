"""Crank–Nicolson steps, with one matrix and one preconditioner for all of them."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ipdg_cn.forms import Matrices
from ipdg_cn.options import create_solver
from ipdg_cn.tuning import STABILITY_ITERATIONS
from lrnn_fenics.errors import SolveError
from lrnn_fenics.linalg.arrays import Floats

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class Stepper:
    """Solves (M + τC/2 + τ²K/4) w = M u_t + τ (F − K u) / 2 for the mean velocity w. Collective.

    Attributes:
        iterations: The Krylov iterations so far.
    """

    def __init__(self, matrices: Matrices, step: float, options: Mapping[str, Any]) -> None:
        self._mass = matrices.mass
        self._stiffness = matrices.stiffness
        self._options = options
        self._step = step
        self._penalty = matrices.penalty
        self.iterations = 0
        self._u = self._mass.createVecRight()
        self._velocity = self._mass.createVecRight()
        self._mean = self._mass.createVecRight()
        self._right = self._mass.createVecRight()
        self._force = self._mass.createVecRight()
        self._rounding = 1e-12 * self._stiffness.norm(PETSc.NormType.INFINITY)
        system = matrices.damping.copy()
        system.scale(step / 2)
        system.axpy(step**2 / 4, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        system.axpy(1.0, self._mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        system.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = create_solver(system, options)

    def relax(self, rtol: float) -> None:
        """Let iterations stop at this residual, unless they already stop sooner."""
        self._solver.setTolerances(rtol=max(rtol, self._solver.rtol))

    def require_stability(self) -> None:
        """Conjugate gradients on K meet negative curvature early if there is any."""
        probe = PETSc.KSP().create(self._stiffness.comm)
        probe.setOperators(self._stiffness)
        probe.setType("cg")
        probe.getPC().setType("jacobi")
        probe.setTolerances(rtol=1e-5, max_it=STABILITY_ITERATIONS)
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
        if len(earlier) == 3:
            self._mean.array_w[:] = 3 * (earlier[2] - earlier[1]) + earlier[0]
        else:
            self._mean.array_w[:] = state[1]
        self._solver.solve(self._right, self._mean)
        self.iterations += self._solver.getIterationNumber()
        code = self._solver.getConvergedReason()
        if code < 0:
            raise SolveError(
                f"PETSc did not converge ({_REASONS[code]} after "
                f"{self._solver.getIterationNumber()} iterations, with {self._options}); use more "
                "steps, a larger penalty or other options"
            )
        mean = self._mean.array_r.copy()
        state[0] += self._step * mean
        state[1] = 2 * mean - state[1]
        earlier[:] = [*earlier[-2:], mean]

    def close(self) -> None:
        self._solver.getOperators()[0].destroy()
        self._solver.destroy()
