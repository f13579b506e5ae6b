"""The baseline's entry points."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ipdg_cn.forms import Matrices
from ipdg_cn.loads import Loads
from ipdg_cn.march import March
from ipdg_cn.settings import Settings
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from lrnn_fenics.case.boxes import Meshing
from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.load import BASELINE_KEYS, Case, build_case, in_file
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.resolution import problem_spectrum, warn_if_unresolved
from lrnn_fenics.methods.solution import Report, Solution
from lrnn_fenics.methods.solve import checked_task, keep_heard, require_finite
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

# Up to this many matrix entries in the diagonal blocks, a reused factorisation beats iteration.
_MOST_DIRECT_ENTRIES = {1: np.inf, 2: 5e6, 3: 5e4}


def solve(
    problem: Problem, *, keep: ArrayLike | None = None, progress: bool = False, **settings: Any
) -> Solution:
    """Solve a problem with the baseline. Collective.

    `keep` and `progress` are those of `lrnn_fenics.solve`.

    Keyword Args:
        degree: Of the discontinuous Lagrange elements; 2 by default.
        penalty: σ in the penalty σ/h; 3 (degree + 1)² by default, which is 27 for degree 2.
        steps: The number of time steps; by default, enough for `tolerance`.
        tolerance: The relative error that the default steps aim for; 1e-3 by default.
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
    medium = Medium(problem, geometry)
    sources = [source for shot in shots for source in shot]
    spectrum = problem_spectrum(problem, geometry, sources, chosen.tolerance)
    flat = max(comm.allgather(spectrum.flat_frequency(medium.fastest).max(initial=0)))
    steps, space = chosen.step_count(spectrum, flat, problem.end), Space(geometry, chosen.degree)
    _check_memory(task, space, steps)
    step, penalty = problem.end / steps, chosen.penalty_factor
    # Second order in time needs about ten steps in a period.
    degrees = np.tile([0.3, 0.7 * chosen.degree], (geometry.count, 1))
    warn_if_unresolved(spectrum, geometry, medium, step, degrees)

    solutions, unknowns = [], comm.allreduce(space.dofs.size)
    with blas_threads(1):
        matrices = Matrices(task, space, medium, penalty)
        with task.stopwatch("assembly"):
            with collective(comm):
                loads = Loads(problem, space, medium, matrices.penalty_over_size, step)
            direct = unknowns * space.element.dim <= _MOST_DIRECT_ENTRIES[geometry.dim]
            stepper = Stepper(matrices, step, penalty, direct, chosen.petsc_options)
        resolved = {"penalty": penalty, "steps": steps, "petsc_options": stepper.options}
        for shot in shots:
            march, stepper.iterations = March(task, space, steps), 0
            march.run(stepper, loads, shot)
            traces = march.traces()
            report = Report(
                {"name": "ipdg-cn"} | asdict(chosen) | resolved,
                unknowns * steps,
                task.stopwatch.seconds(),
                march.errors(),
                diagnostics={"iterations": stepper.iterations, "unknowns_per_step": unknowns},
            )
            solutions.append(Solution(geometry, problem.end, march.field, traces, report))
        stepper.close()
    keep_heard(solutions, task)
    require_finite(solutions)
    return solutions


def _check_memory(task: Task, space: Space, steps: int) -> None:
    geometry, receivers = task.geometry, task.problem.receivers
    kept = steps + 1 if task.keep is None else 2 * len(task.keep)
    entries = space.dofs.size * space.element.dim * (1 + geometry.reference.facet_count)
    vectors = space.dofs.size * (2 * kept * len(task.shots) + 120)
    records = 2 * steps * (1 + (len(receivers.positions) if receivers else 0))
    with collective(geometry.comm):
        require_memory(
            50.0 * entries + 8.0 * (vectors + records),
            f"the baseline with {space.dofs.size:,} unknowns, keeping {kept:,} of {steps:,} steps,",
            "keep fewer times, or use fewer cells or steps, or a lower degree",
        )


def load_case(
    path: str | PathLike[str], overrides: Iterable[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Case, dict[str, Any]]:
    """A case with its box cut into simplices, and its keywords for `solve`. Collective."""
    try:
        with collective(comm):
            document = read_document(Path(path), overrides)
            section = document.section("baseline", BASELINE_KEYS)
            settings = {key: value for key, value in section.table.items() if key != "cells"}
            with section.blame():
                sizes = Settings(**settings).cell_sizes
        meshing = Meshing(
            sizes, True, lambda d: section.counts("cells", d) if "cells" in section else None
        )
        case = build_case(document, Path(path).stem, meshing, comm)
    except InputError as error:
        raise in_file(path, error) from error
    return case, settings | {"tolerance": case.method.tolerance}
