"""The baseline's entry points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ipdg_cn.case import load_case
from ipdg_cn.method import Baseline
from lrnn_fenics.methods.solution import Solution
from lrnn_fenics.methods.solve import checked_task, solve_task
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

__all__ = ["load_case", "solve", "solve_shots"]


def solve(
    problem: Problem, *, keep: ArrayLike | None = None, progress: bool = False, **settings: Any
) -> Solution:
    """Solve a problem with the baseline. Collective.

    `keep` and `progress` are those of `lrnn_fenics.solve`.

    Keyword Args:
        degree: Of the discontinuous Lagrange elements; 2 by default.
        penalty: σ in the penalty σ/h; 3 (degree + 1)² by default, which is 27 for degree 2.
        steps: The number of time steps; by default, enough for `tolerance`.
        tolerance: The relative error that the default steps aim for; 1e-3 by default. A larger
            error estimate gives a warning.
        petsc_options: Options for the linear solver, such as {"ksp_rtol": 1e-6}.
    """
    return solve_shots(problem, [problem.sources], keep=keep, progress=progress, **settings)[0]


def solve_shots(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    *,
    keep: ArrayLike | None = None,
    progress: bool = False,
    **settings: Any,
) -> list[Solution]:
    """Solve once for each shot, with one set of matrices. The rest is as for `solve`."""
    method = Baseline(**settings)
    task = checked_task(problem, shots, method.tolerance, keep)
    return solve_task(replace(task, progress=progress), method)
