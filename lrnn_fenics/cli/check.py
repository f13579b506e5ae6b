"""The `check` command: everything that can be said of a case without solving it."""

import argparse
import sys
import warnings

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.load import Case, load_case
from lrnn_fenics.cli.folder import output_folder, require_writable, staged
from lrnn_fenics.cli.results import check_outputs, kept_times
from lrnn_fenics.errors import format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.machine.parallel import collective, memory_limit
from lrnn_fenics.methods.choice import Forecast
from lrnn_fenics.methods.solve import forecast
from lrnn_fenics.output.layout import plot_layout
from lrnn_fenics.output.plots import COEFFICIENTS
from lrnn_fenics.output.sides import outer_facets

_TIME_UNITS = (("h", 3600), ("min", 60), ("s", 1))


def check_case(options: argparse.Namespace) -> None:
    world, folder = MPI.COMM_WORLD, output_folder(options)
    case = load_case(options.case, options.set)
    for remark in case.remarks if world.rank == 0 else ():
        print(f"note: {remark}", file=sys.stderr)
    with collective(world):
        check_outputs(case)
        require_writable(folder)
    shots, keep = list(case.shots.values()), kept_times(case)
    expected, geometry = (
        forecast(case.problem, shots, case.method, keep),
        Geometry(case.problem.mesh),
    )
    figure = plot_layout(case.title, case.problem, geometry, shots, case.corners)
    with staged(folder, world) as stage, collective(world):
        if world.rank == 0:
            figure.savefig(stage / "check.png")
    facts = _describe(case, geometry) | _plan(expected)
    if world.rank == 0:
        print(case.title, *(f"  {name:11}{text}" for name, text in facts.items()), sep="\n")
        print(f"see {folder / 'check.png'}", flush=True)


def _describe(case: Case, geometry: Geometry) -> dict[str, str]:
    """Collective."""
    problem, settings = case.problem, case.mesh_settings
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


def _plan(expected: Forecast) -> dict[str, str]:
    facts = {"method": f"{expected.name}, because {expected.reason}"}
    if expected.name not in ("causal", "harmonic"):  # The paper's schemes have no model of cost.
        return facts
    unit, length = next(u for u in _TIME_UNITS if expected.seconds > 2 * u[1] or u[1] == 1)
    # The models of cost are good for one digit.
    duration, size = (
        float(f"{x:.1g}") for x in (expected.seconds / length, expected.bytes / 2**30)
    )
    facts["cost"] = f"about {max(duration, 1):,.0f} {unit} and {max(size, 0.1):g} GiB"
    if expected.bytes > memory_limit():
        warnings.warn(
            f"the run may need {size:g} GiB of memory, and this process has "
            f"{memory_limit() / 2**30:.1f} GiB; use a looser tolerance, a lower frequency or a "
            "smaller model",
            stacklevel=2,
        )
    return facts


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
