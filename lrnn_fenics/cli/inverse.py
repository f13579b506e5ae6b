"""The commands `gradient` and `invert`."""

import argparse
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure

from lrnn_fenics.case.inversion import load_inversion
from lrnn_fenics.case.load import Case
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.cli.folder import output_folder, require_writable, staged
from lrnn_fenics.cli.summary import FORMAT, write_summary
from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.invert import invert
from lrnn_fenics.inversion.misfit import misfit
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.solution import Report
from lrnn_fenics.output.rock_pictures import plot_gradients, plot_inversion
from lrnn_fenics.output.tables import write_array
from lrnn_fenics.output.versions import versions


@dataclass(frozen=True)
class _Request:
    command: str
    case: Case
    settings: Inversion
    simulation: Simulation
    observed: Observed
    folder: Path
    began: float


def run_gradient(options: argparse.Namespace) -> None:
    request = _read(options, options.set, progress=True)
    found = misfit(request.simulation, request.observed, *request.settings.parameters)
    case = request.case
    report: Report = max(found.recording.reports, key=lambda each: each.error_estimate or 0.0)
    _write(
        request,
        arrays={f"gradient_{name}": values for name, values in found.gradients.items()},
        draw=lambda: plot_gradients(case.title, request.simulation, found.gradients, case.upward),
        settings={"method": report.settings},
        results={"misfit": found.value, "error_estimate": report.error_estimate},
        verdict=f"misfit {found.value:.6g}",
    )


def run_inversion(options: argparse.Namespace) -> None:
    given = [] if options.iterations is None else [f"inversion.iterations={options.iterations}"]
    request = _read(options, [*options.set, *given], progress=False)
    case = request.case
    simulation = request.simulation
    settings = request.settings
    iterates = request.folder / "iterates"
    result = invert(simulation, request.observed, settings, progress=True, checkpoint=iterates)
    iterations = result.history[-1].iteration
    before = result.initial_misfit
    frequencies = list({step.stage: step.frequency for step in result.history}.values())
    used = {key: value for key, value in asdict(settings).items() if key != "fixed"}
    _write(
        request,
        arrays=result.parameters,
        draw=lambda: plot_inversion(case.title, simulation, result, upward=case.upward),
        settings={"inversion": used | {"frequencies": frequencies}},
        results={
            "initial_misfit": before,
            "misfit": result.misfit,
            "iterations": iterations,
            "resumed_iterations": result.resumed,
            "history": [asdict(step) for step in result.history],
        },
        verdict=f"misfit from {before:.3g} to {result.misfit:.3g} after {iterations} iterations",
    )


def _read(options: argparse.Namespace, overrides: list[str], progress: bool) -> _Request:
    world = MPI.COMM_WORLD
    folder = output_folder(options)
    began = time.perf_counter()
    case, settings = load_inversion(options.case, overrides)
    with collective(world):
        observed = read_observed(options.observed, case)
        if options.observed and folder.resolve() == options.observed.resolve():
            raise InputError(
                f"the output folder {folder} holds the observed data, whose summary would be "
                "lost; give another with --out"
            )
        require_writable(folder)
    if world.rank == 0:
        for remark in (*case.remarks, *observed.remarks):
            print(f"note: {remark}", file=sys.stderr)
    shots = list(case.shots.values())
    simulation = Simulation(case.problem, shots, case.method, progress=progress and world.rank == 0)
    return _Request(
        command=options.command,
        case=case,
        settings=settings,
        simulation=simulation,
        observed=observed,
        folder=folder,
        began=began,
    )


def _write(
    request: _Request,
    arrays: Mapping[str, Floats],
    draw: Callable[[], Figure],
    settings: dict[str, Any],
    results: dict[str, Any],
    verdict: str,
) -> None:
    world = MPI.COMM_WORLD
    case = request.case
    picture = f"{request.command}.png"
    seconds = time.perf_counter() - request.began
    with staged(request.folder, world) as draft, collective(world):
        if world.rank == 0:
            for name, values in arrays.items():
                write_array(values, draft / f"{name}.npy")
            draw().savefig(draft / picture)
            summary = {
                "format": FORMAT,
                "title": case.title,
                "command": request.command,
                "settings": {"mesh": case.mesh_settings, **settings, "ranks": world.size},
                "versions": versions(),
                "seconds": {"total": seconds},
                "live_traces": int(request.observed.live.sum()),
                "remarks": request.observed.remarks,
            }
            write_summary(summary | results, draft)
    if world.rank == 0:
        print(f"{case.title}: {verdict}, in {seconds:.1f} s\nsee {request.folder / picture}")
