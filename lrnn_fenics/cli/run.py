"""From a case file to an output folder, for either command."""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from lrnn_fenics.case.load import Case, load_case
from lrnn_fenics.cli.results import check_outputs, snapshot_times, write_results
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.solution import Solution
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

    run_case(case, solve, options)
    if checkpoint is not None:
        with suppress(OSError):  # Other runs' checkpoints stay.
            checkpoint.rmdir()


def communicator(options: argparse.Namespace) -> MPI.Comm:
    """The ranks that share one mesh."""
    return MPI.COMM_SELF if options.spread == "shots" else MPI.COMM_WORLD


def output_folder(options: argparse.Namespace) -> Path:
    return Path(options.out or Path("out", options.case.stem))


def run_case(case: Case, solve: Solve, options: argparse.Namespace) -> None:
    world, comm, folder = MPI.COMM_WORLD, case.problem.mesh.comm, output_folder(options)
    for remark in case.remarks if world.rank == 0 else ():
        print(f"note: {remark}", file=sys.stderr)
    with collective(world):
        check_outputs(case, folder)
    numbers = list(case.shots)
    if comm.size < world.size:
        numbers = numbers[world.rank :: world.size]
        if len(case.shots) < world.size and world.rank == 0:
            print("note: there are fewer shots than ranks; try --spread cells", file=sys.stderr)
    keep = None if case.outputs.solution else snapshot_times(case)
    solutions = solve([case.shots[number] for number in numbers], keep) if numbers else []
    for number, solution in zip(numbers, solutions, strict=True):
        target = folder if number is None else folder / f"shot-{number}"
        shot = replace(case, shots={number: case.shots[number]})
        write_results(shot, solution, target)
        if comm.rank == 0:
            report = solution.report
            figures = [f"{report.unknowns:,} unknowns in {report.seconds['total']:.2f} s"]
            if report.errors:
                figures.append(f"L2 error {report.errors['l2']:.1e}")
            if report.error_estimate is not None:
                figures.append(f"estimated error {report.error_estimate:.1e}")
            print(f"{case.title}: {', '.join(figures)}\nsee {target / 'overview.png'}", flush=True)
    # A rank that is done waits here, where the failure of another can still end it.
    world.Barrier()
