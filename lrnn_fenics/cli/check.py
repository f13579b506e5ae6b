"""The `check` command: what can be said of a case, and of its data, before the work begins."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

from lrnn_fenics.case.load import Case, load_case
from lrnn_fenics.cli.check_data import check_data
from lrnn_fenics.cli.folder import output_folder, require_writable, staged
from lrnn_fenics.cli.notes import print_notes
from lrnn_fenics.cli.results import check_outputs, kept_times
from lrnn_fenics.errors import format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Attempt
from lrnn_fenics.methods.driver import Option
from lrnn_fenics.methods.solve import checked_task, preview
from lrnn_fenics.output.layout import plot_layout
from lrnn_fenics.output.plots import COEFFICIENTS
from lrnn_fenics.output.sides import outer_facets


def check_case(options: argparse.Namespace) -> None:
    world = MPI.COMM_WORLD
    folder = output_folder(options)
    case = load_case(options.case, options.set)
    print_notes(case.remarks)
    with collective(world):
        check_outputs(case)
        require_writable(folder)
    shots = list(case.shots.values())
    task = checked_task(case.problem, shots, case.method.tolerance, kept_times(case))
    option, attempt = preview(task, case.method)
    geometry = task.geometry
    layout = plot_layout(case.title, case.problem, geometry, shots, case.corners, case.upward)
    _show(
        case.title, _describe(case, geometry) | _plan(option, attempt), layout, folder / "check.png"
    )
    if options.observed or case.recorded:
        facts, remarks, figure = check_data(options, case)
        print_notes(remarks)
        _show("Its data", facts, figure, folder / "data.png")


def _show(title: str, facts: dict[str, str], figure: Figure, path: Path) -> None:
    world = MPI.COMM_WORLD
    with staged(path.parent, world) as stage, collective(world):
        if world.rank == 0:
            figure.savefig(stage / path.name)
    if world.rank == 0:
        print(title, *(f"  {name:11}{text}" for name, text in facts.items()), sep="\n")
        print(f"see {path}", flush=True)


def _describe(case: Case, geometry: Geometry) -> dict[str, str]:
    """Collective."""
    problem = case.problem
    settings = case.mesh_settings
    low, high = map(format_point, case.corners)
    sides = outer_facets(problem, geometry)
    facts = {
        "mesh": f"{settings['cell_count']:,} {settings['cell_type']} cells, from {low} to {high}",
        "rock": _rock(case, geometry),
        "sides": ", ".join(f"{kind} on {len(facets):,} facets" for kind, facets in sides.items()),
    }
    if layers := settings.get("damping_layers"):
        facts["layers"] = ", ".join(f"{size:.3g} beyond {side}" for side, size in layers.items())
    sources = sum(map(len, case.shots.values()))
    facts["sources"] = f"{sources}" + (
        f", in {len(case.shots)} shots" if case.shots.keys() - {None} else ""
    )
    facts["time"] = f"0 to {problem.end:g}"
    if (receivers := problem.receivers) is not None:
        moving = ", which move with the shot" if receivers.relative else ""
        facts["receivers"] = f"{len(receivers.positions):,}{moving}"
        facts["time"] += f", in {receivers.sample_count(problem.end):,} samples"
    return facts


def _plan(option: Option, attempt: Attempt) -> dict[str, str]:
    return {
        "method": f"{option.name}, because {option.reason or 'it was named'}",
        "cost": str(attempt.cost),
        "first try": attempt.what.rstrip(","),
    }


def _rock(case: Case, geometry: Geometry) -> str:
    """The ranges that about a million samples show."""
    cells = np.arange(geometry.owned)
    count = int(np.clip((1e6 / max(len(cells), 1)) ** (1 / geometry.dim), 1, 12))
    with collective(geometry.comm):
        rock = case.problem.coefficients(geometry.cell_rule(cells, count).points, cells)
    values = np.reshape([rock.speed, rock.gamma, rock.eta, rock.density], (4, -1))
    local = values.min(axis=1, initial=np.inf), values.max(axis=1, initial=0)
    lows, highs = np.stack(geometry.comm.allgather(local), axis=1)
    return ", ".join(
        f"{name.split()[-1]} " + " to ".join(dict.fromkeys([f"{low:.4g}", f"{high:.4g}"]))
        for name, low, high in zip(COEFFICIENTS, lows.min(axis=0), highs.max(axis=0), strict=True)
    )
