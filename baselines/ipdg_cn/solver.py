"""The baseline's entry points."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ipdg_cn import sizing
from ipdg_cn.estimate import field_errors, second_march, trace_errors
from ipdg_cn.forms import Matrices
from ipdg_cn.loads import Loads
from ipdg_cn.march import March
from ipdg_cn.options import own_options, warn_of_unused
from ipdg_cn.probes import Probes, Record
from ipdg_cn.settings import Settings
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from ipdg_cn.tuning import MOST_DIRECT_ENTRIES, SECOND_RESIDUAL, SIMPLEX_DISPERSION
from lrnn_fenics.case.boxes import Meshing, read_corners
from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.load import BASELINE_KEYS, Case, build_case, in_file
from lrnn_fenics.case.meshes import MESH_KEYS
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Stopwatch, Task, keep_heard
from lrnn_fenics.methods.resolution import problem_spectrum, warn_if_unresolved
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.solve import checked_task, require_finite
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource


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
        runs = _Runs(task, space, medium, chosen.penalty_factor, options)
        marches, iterations = runs.solve(steps)
        with task.stopwatch("estimate"):
            errors = runs.estimate([march.record for march in marches], steps, chosen.tolerance)
        runs.close()

    resolved = {"penalty": chosen.penalty_factor, "steps": steps, "petsc_options": options}
    solutions = []
    for march, count, parts in zip(marches, iterations, errors, strict=True):
        estimates, traces = np.hypot(*parts), runs.traces(march.record)
        report = Report(
            {"name": "ipdg-cn"} | asdict(chosen) | resolved,
            unknowns * steps,
            task.stopwatch.seconds(),
            march.errors(),
            float(estimates.max()),
            {"iterations": count, "unknowns_per_step": unknowns},
            estimates.tolist() if traces else None,
        )
        phase, local = parts[:, estimates.argmax()]
        report.diagnostics["advice"] = _advice(phase, local, steps, needed)
        solutions.append(Solution(geometry, problem.end, march.field, traces, report))
    keep_heard(solutions, task)
    require_finite(solutions)
    return solutions


class _Runs:
    """The marches of all shots, with one set of matrices. Collective."""

    def __init__(
        self, task: Task, space: Space, medium: Medium, penalty: float, options: dict[str, Any]
    ) -> None:
        self._task, self._space, self._options = task, space, options
        problem = task.problem
        self._matrices = Matrices(problem, space, medium, penalty, task.stopwatch)
        if problem.receivers is None:
            self._probes = Probes.over_field(space, problem.end)
        else:
            self._probes = Probes.at_receivers(space, problem.receivers, problem.end)
        with task.stopwatch("assembly"), collective(task.geometry.comm):
            self._loads = Loads(problem, space, self._matrices.penalties, self._matrices.unit)

    def solve(self, steps: int) -> tuple[list[March], list[int]]:
        """Each shot's march, and the Krylov iterations that it took."""
        task, problem = self._task, self._task.problem
        with task.stopwatch("assembly"):
            stepper = Stepper(self._matrices, problem.end / steps, self._options)
            stepper.require_stability()
        warn_of_unused(self._options)
        marches, iterations = [], []
        for shot in task.shots:
            march = March(self._space, self._probes, problem.end, steps, task.keep, problem.exact)
            stepper.iterations = 0
            march.run(stepper, self._loads, shot, task.stopwatch, task.progress)
            marches.append(march)
            iterations.append(stepper.iterations)
        stepper.close()
        return marches, iterations

    def estimate(self, records: Sequence[Record], steps: int, tolerance: float) -> list[Floats]:
        """The errors of `estimate.py`, for each shot. This spoils the matrices."""
        task, geometry, probes = self._task, self._task.geometry, self._probes
        steps, gain = second_march(steps)
        on_simplices = SIMPLEX_DISPERSION[geometry.dim] if geometry.reference.is_simplex else 1.0
        self._matrices.burden_highest_modes(gain * on_simplices)
        stepper, errors = Stepper(self._matrices, task.problem.end / steps, self._options), []
        stepper.relax(SECOND_RESIDUAL * tolerance / steps)
        for shot, heard, first in zip(task.shots, task.heard, records, strict=True):
            march = March(self._space, probes, task.problem.end, steps, np.zeros(0))
            march.run(stepper, self._loads, shot, Stopwatch(), task.progress)
            if probes.location is None:
                volumes = self._space.volumes[probes.cells]
                errors.append(field_errors(volumes, first, march.record, gain, geometry.comm))
            else:
                errors.append(trace_errors(probes, first, march.record, gain, heard, geometry.comm))
        stepper.close()
        return errors

    def traces(self, record: Record) -> Traces | None:
        probes, receivers = self._probes, self._task.problem.receivers
        if probes.location is None or receivers is None:
            return None
        values = probes.location.average(self._task.geometry.comm, record.values[..., 0])
        return Traces(probes.times, receivers.positions, values)

    def close(self) -> None:
        self._matrices.close()


def _advice(phase: float, local: float, steps: int, needed: int) -> str:
    if local > phase:
        return "the cells are too coarse there; use more of them, or a higher degree"
    if steps < needed:
        return f"{steps:,} steps are too few for so long a record; use about {needed:,}"
    return "errors in phase build up over the record; use a higher degree, or more cells and steps"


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
                Settings(**settings)
            settings = _free_degree(document, section) | settings
            end = document.section("time", ("end", "slabs")).number("end", above=0)
        sizes = partial(sizing.cell_sizes, degree=Settings(**settings).degree, end=end)
        meshing = Meshing(
            sizes, True, lambda d: section.counts("cells", d) if "cells" in section else None
        )
        case = build_case(document, Path(path).stem, meshing, comm)
    except InputError as error:
        raise in_file(path, error) from error
    return case, settings | {"tolerance": case.method.tolerance}


def _free_degree(document: Section, baseline: Section) -> dict[str, int]:
    """A case that leaves the mesh and the elements open gets the degree that suits it."""
    mesh = document.section("mesh", MESH_KEYS)
    if "box" not in mesh or "cells" in mesh or {"cells", "penalty"} & baseline.table.keys():
        return {}
    method = document.table.get("method")
    tolerance = method.get("tolerance") if isinstance(method, dict) else None
    # A tolerance that is not valid is refused when the method is read.
    tolerance = tolerance if isinstance(tolerance, float) and 0 < tolerance < 1 else 1e-3
    return {"degree": sizing.free_degree(tolerance, read_corners(mesh).shape[1])}
