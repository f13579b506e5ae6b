"""From a case file to an output folder, for either command."""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

from lrnn_fenics.case.load import Case, load_case
from lrnn_fenics.cli.folder import output_folder, require_writable
from lrnn_fenics.cli.notes import print_notes
from lrnn_fenics.cli.results import check_outputs, kept_times, write_results
from lrnn_fenics.cli.summary import closing_line
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.store import keeping_checkpoints
from lrnn_fenics.methods.solution import Solution, problem_on_its_mesh
from lrnn_fenics.methods.solve import solve_shots
from lrnn_fenics.problem.sources import PointSource

type Solve = Callable[[Sequence[Sequence[PointSource]], Floats | None], list[Solution]]
"""Solves the given shots, and keeps the field at the given times."""


def run_networks(options: argparse.Namespace) -> None:
    comm = communicator(options)
    case = load_case(options.case, options.set, comm=comm)
    checkpoint = output_folder(options) / "checkpoints" if options.checkpoint else None

    def solve(shots: Sequence[Sequence[PointSource]], keep: Floats | None) -> list[Solution]:
        speaks = MPI.COMM_WORLD.rank == 0
        return solve_shots(
            case.problem, shots, case.method, keep=keep, progress=speaks, checkpoint=checkpoint
        )

    with keeping_checkpoints():
        run_case(case, solve, options)
    if checkpoint is not None:
        with suppress(OSError):  # Other runs' checkpoints stay.
            checkpoint.rmdir()


def communicator(options: argparse.Namespace) -> MPI.Comm:
    """The ranks that share one mesh."""
    return MPI.COMM_SELF if options.spread == "shots" else MPI.COMM_WORLD


def run_case(case: Case, solve: Solve, options: argparse.Namespace) -> None:
    world = MPI.COMM_WORLD
    comm = case.problem.mesh.comm
    folder = output_folder(options)
    print_notes(case.remarks)
    with collective(world):
        check_outputs(case)
        require_writable(folder)
    numbers = list(case.shots)
    if comm.size < world.size:
        numbers = numbers[world.rank :: world.size]
        if len(case.shots) < world.size and world.rank == 0:
            print("note: there are fewer shots than ranks; try --spread cells", file=sys.stderr)
    solutions = solve([case.shots[n] for n in numbers], kept_times(case)) if numbers else []
    case = _as_solved(case, solutions[0]) if solutions else case
    records = write_results(case, dict(zip(numbers, solutions, strict=True)), folder, world)
    if world.rank == 0:
        print(f"{closing_line(case, records)}\nsee {folder / 'overview.png'}", flush=True)


def _as_solved(case: Case, solution: Solution) -> Case:
    """A method may have meshed the case again."""
    problem = problem_on_its_mesh(solution, case.problem)
    if problem.mesh is case.problem.mesh:
        return case
    count = problem.mesh.topology.index_map(problem.dim).size_global
    settings = {"cell_type": case.mesh_settings["cell_type"], "cell_count": count, "remeshed": True}
    problem = replace(problem, receivers=case.problem.receivers)
    return replace(case, problem=problem, mesh_settings=settings)
