"""The baseline's entry points."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ipdg_cn import sizing
from ipdg_cn.case import load_case
from ipdg_cn.options import own_options
from ipdg_cn.runs import Runs
from ipdg_cn.settings import Settings
from ipdg_cn.space import Space
from ipdg_cn.tuning import MOST_DIRECT_ENTRIES
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.resolution import problem_spectrum, warn_if_unresolved
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.solve import checked_task, require_finite, warn_of_misses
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
    chosen, task = Settings(**settings), checked_task(problem, shots, keep, progress, None)
    problem, geometry, comm = task.problem, task.geometry, task.geometry.comm
    medium, space = Medium(problem, geometry), Space(geometry, chosen.degree)
    sources = [source for shot in shots for source in shot]
    spectrum = problem_spectrum(problem, geometry, sources, chosen.tolerance)
    needed = sizing.step_count(spectrum, medium, problem.end, chosen.tolerance)
    steps = chosen.steps or max(comm.allgather(needed))
    _check_memory(task, space, steps)
    # Second order in time needs about ten steps in a period.
    degrees = np.tile([0.3, 0.7 * chosen.degree], (geometry.count, 1))
    warn_if_unresolved(spectrum, geometry, medium, problem.end / steps, degrees)

    unknowns = comm.allreduce(space.dofs.size)
    direct = unknowns * space.element.dim <= MOST_DIRECT_ENTRIES[geometry.dim]
    with blas_threads(1), own_options(chosen.petsc_options, direct, comm.size) as options:
        runs = Runs(task, space, medium, spectrum, chosen, options)
        marches, iterations = runs.solve(steps)
        with task.stopwatch("estimate"):
            errors = runs.estimate(marches, steps)
        runs.close()

    resolved = {"penalty": chosen.penalty_factor, "steps": steps, "petsc_options": options}
    solutions = []
    for march, heard, count, parts in zip(marches, task.heard, iterations, errors, strict=True):
        estimates, traces, record = np.linalg.norm(parts, axis=0), None, march.records[0]
        if problem.receivers is not None:
            positions = problem.receivers.positions[heard]
            traces = Traces(record.probes.times, positions, record.traces()[:, heard])
        report = Report(
            {"name": "ipdg-cn"} | asdict(chosen) | resolved,
            unknowns * steps,
            task.stopwatch.seconds(),
            march.errors(),
            float(estimates.max()),
            {"iterations": count, "unknowns_per_step": unknowns},
            estimates.tolist() if traces else None,
        )
        worst = parts[:, estimates.argmax()]
        report.diagnostics["advice"] = _advice(worst, steps, needed, chosen.tolerance)
        solutions.append(Solution(geometry, problem.end, march.field, traces, report))
    require_finite(solutions)
    warn_of_misses(solutions, chosen.tolerance)
    return solutions


def _advice(parts: Floats, steps: int, needed: int, tolerance: float) -> str:
    """The remedy for the largest of the errors that `Runs.estimate` tells apart."""
    if parts.argmax() == 0 and steps < needed and tolerance * (needed / steps) ** 2 > parts[0] / 2:
        return f"{steps:,} steps are too few for so long a record; use about {needed:,}"
    return (
        "errors in phase build up over the record; use a higher degree, or more cells and steps",
        "the cells are too coarse there; use more of them, or a higher degree",
        "absorbing sides send echoes back; move them away, or give them a thicker layer",
        "the rock changes too sharply within cells; use a mesh that follows its features",
    )[int(parts.argmax())]


def _check_memory(task: Task, space: Space, steps: int) -> None:
    geometry, receivers = task.geometry, task.problem.receivers
    kept = steps + 1 if task.keep is None else 2 * len(task.keep)
    entries = space.dofs.size * space.element.dim * (1 + geometry.reference.facet_count)
    vectors = space.dofs.size * (2 * kept * len(task.shots) + 120)
    samples = (
        receivers.sample_count(task.problem.end) * len(receivers.positions) if receivers else 0
    )
    records = 2 * steps + 2 * samples * (1 + len(task.shots))
    with collective(geometry.comm):
        require_memory(
            50.0 * entries + 8.0 * (vectors + records),
            f"the baseline with {space.dofs.size:,} unknowns, keeping {kept:,} of {steps:,} steps,",
            "keep fewer times, or use fewer cells or steps, or a lower degree",
        )
