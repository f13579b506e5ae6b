"""The commands `gradient`, `invert` and `image`."""

import argparse
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.inversion import load_inversion
from lrnn_fenics.case.load import Case
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.cli.folder import output_folder, require_writable, staged
from lrnn_fenics.cli.notes import print_notes
from lrnn_fenics.cli.summary import FORMAT, write_summary
from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.selection import selected
from lrnn_fenics.inversion.data.traces import labels_of
from lrnn_fenics.inversion.imaging import image
from lrnn_fenics.inversion.invert import invert
from lrnn_fenics.inversion.misfit import checked_data, misfit
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.parameters import grid_of
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.inversion.verdict import Fit
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.solution import Report
from lrnn_fenics.output.data_pictures import plot_fit
from lrnn_fenics.output.rock_pictures import plot_gradients, plot_image, plot_inversion
from lrnn_fenics.output.section import write_section
from lrnn_fenics.output.tables import write_array, write_table
from lrnn_fenics.output.versions import versions

# By each file's name, what writes it to a path.
Writers = dict[str, Callable[[Path], None]]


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
    case = request.case
    simulation = request.simulation
    observed = selected(simulation, checked_data(simulation, request.observed), request.settings)
    remarks = observed.remarks[len(request.observed.remarks) :]
    if request.settings.band is not None:
        remarks.append("`band` acts on an inversion, and not on the misfit of the whole traces")
    print_notes(remarks)
    found = misfit(simulation, observed, *request.settings.parameters)
    report: Report = max(found.recording.reports, key=lambda each: each.error_estimate or 0.0)

    def draw(path: Path) -> None:
        plot_gradients(case.title, simulation, found.gradients, case.upward).savefig(path)

    _write(
        replace(request, observed=observed),
        files={"gradient.png": draw} | _arrays(found.gradients, prefix="gradient_"),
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
    fit = result.fit
    assert fit is not None

    def draw(path: Path) -> None:
        plot_inversion(case.title, simulation, result, upward=case.upward).savefig(path)

    files = {"invert.png": draw} | _of_the_fit(request, fit)
    iterations = result.history[-1].iteration
    frequencies = list({step.stage: step.frequency for step in result.history}.values())
    _write(
        request,
        files=files | _arrays(result.parameters),
        settings=_as_used(settings, fit, frequencies),
        results={
            "remarks": [*request.observed.remarks, *fit.remarks],
            "initial_misfit": result.initial_misfit,
            "misfit": result.misfit,
            "explained": fit.explained,
            "held_out_explained": fit.held_out,
            "iterations": iterations,
            "resumed_iterations": result.resumed,
            "history": [asdict(step) for step in result.history],
        },
        verdict=(
            f"misfit from {result.initial_misfit:.3g} to {result.misfit:.3g} after {iterations} "
            "iterations"
        ),
        details=[str(fit)],
    )


def run_migration(options: argparse.Namespace) -> None:
    request = _read(options, options.set, progress=False)
    case = request.case
    simulation = request.simulation
    result = image(
        simulation, request.observed, request.settings, iterations=options.iterations, progress=True
    )
    fit = result.background
    grid = grid_of(simulation.problem, "speed")
    assert grid is not None

    def draw(path: Path) -> None:
        plot_image(case.title, simulation, result, upward=case.upward).savefig(path)

    def write_segy(path: Path) -> None:
        try:
            write_section(result.values, grid, case.upward, path)
        except InputError as error:  # The array and the picture are still of use.
            print_notes([f"{path.name} is not written: {error}"])

    files = {"image.png": draw, "image.segy": write_segy} | _arrays({"image": result.values})
    _write(
        request,
        files=files | _of_the_fit(request, fit),
        settings=_as_used(request.settings, fit, result.frequencies.tolist()),
        results={
            "remarks": [*request.observed.remarks, *fit.remarks],
            "background_explains": fit.explained[0],
            "iterations": options.iterations,
            "residuals": result.residuals,
        },
        verdict=(
            f"the background explains {max(fit.explained[0], 0):.1%} of the data, and the image "
            f"{1 - result.residuals[-1]:.1%} of the rest"
        ),
    )


def _of_the_fit(request: _Request, fit: Fit) -> Writers:
    files: Writers = {"fit.png": lambda path: plot_fit(request.case.title, fit).savefig(path)}
    if fit.source == "estimate":
        names = [f"shot{number}" for number in labels_of(request.observed)[:, 0, 0]]
        table = np.column_stack([request.simulation.times, fit.wavelets.T])
        files["wavelets.csv"] = partial(write_table, ["t", *names], table)
    return files


def _as_used(settings: Inversion, fit: Fit, frequencies: list[float]) -> dict[str, Any]:
    given = {key: value for key, value in asdict(settings).items() if key != "fixed"}
    chosen = {"band": fit.band, "damping": fit.damping, "source": fit.source}
    return {"inversion": given | chosen | {"frequencies": frequencies}}


def _arrays(arrays: Mapping[str, Floats], prefix: str = "") -> Writers:
    return {f"{prefix}{name}.npy": partial(write_array, values) for name, values in arrays.items()}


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
    print_notes([*case.remarks, *observed.remarks])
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
    files: Writers,
    settings: dict[str, Any],
    results: dict[str, Any],
    verdict: str,
    details: Iterable[str] = (),
) -> None:
    world = MPI.COMM_WORLD
    case = request.case
    seconds = time.perf_counter() - request.began
    with staged(request.folder, world) as draft, collective(world):
        if world.rank == 0:
            for name, write in files.items():
                write(draft / name)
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
        pictures = [str(request.folder / name) for name in files if name.endswith(".png")]
        print(f"{case.title}: {verdict}, in {seconds:.1f} s", *details, sep="\n")
        print("see", " and ".join(pictures))
