"""Invert a speed grid from a smoothed start, on data from a tighter tolerance and another seed.

    mpirun -n 2 python -m comparisons.inversion                    # the generated marine model
    python -m comparisons.inversion --grid vp.f32 --shape 500 174 --spacing 20
    python -m comparisons.inversion --case survey.toml --data survey.npz

A bare grid, with x first and in metres, gets a marine line of fixed receivers. A case brings its
own survey and its [inversion] table. Water is found at the top of the grid, and is held fixed.
"""

import argparse
import hashlib
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import lrnn_fenics as lrnn
from comparisons import records
from lrnn_fenics.formats.grids import Hints, read_grid
from lrnn_fenics.inversion.parameters import grid_of, regions
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.output.rock_pictures import plot_inversion

WORLD = MPI.COMM_WORLD
DATA_FORMAT = 1
# The data's tolerance is this part of the inversion's.
TIGHTER = 0.3


def survey_over(grid: dict[str, object], speeds: Floats, spacing: float) -> str:
    """A case file, sized by the wavelength that the grid samples 15 times in its slowest rock."""
    width, depth = (spacing * (count - 1) for count in speeds.shape)
    wavelength = 15 * spacing
    frequency = float(speeds.min()) / wavelength
    end = float(np.hypot(2 * depth, width / 2) * (1 / speeds).mean()) + 3 / frequency

    def line(apart: float, level: float) -> str:
        count = max(2, round(width / apart))
        margin = min(apart, width / 2) / 2
        return (
            f"line = {{ start = [{margin}, {level}], end = [{width - margin}, {level}], "
            f"count = {count} }}"
        )

    return f"""
field = "pressure"
mesh.box = [[0, 0], [{width}, {depth}]]
time.end = {end}
material = [{{ speed = {inline(grid)} }}]
boundary = [
    {{ on = "ymin", type = "dirichlet" }},
    {{ on = ["xmin", "xmax", "ymax"], type = "absorbing" }},
]
[[source]]
{line(0.7 * wavelength, wavelength / 8)}
frequency = {frequency}
[receivers]
{line(wavelength / 4, wavelength / 5)}
interval = {0.05 / frequency}
"""


def inline(table: dict[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items()) + " }"


def case_file(options: argparse.Namespace, scratch: Path) -> Path:
    if options.grid is None:
        return Path(options.case)
    hints = Hints(dim=2, spacing=np.full(2, options.spacing), shape=options.shape)
    speeds = read_grid(options.grid, hints).values
    np.save(scratch / "true.npy", speeds)
    grid = {"file": "true.npy", "spacing": options.spacing}
    path = scratch / f"{options.grid.stem}.toml"
    path.write_text(survey_over(grid, speeds, options.spacing), encoding="utf-8")
    return path


def water_speed(speeds: Floats) -> float | None:
    """That of the top two rows, if it is one number and no rock is slower."""
    return float(speeds.min()) if speeds[..., :2].max() == speeds.min() else None


def smoothed(speeds: Floats, widths: Floats, water: float | None) -> Floats:
    """Smoothing the slowness keeps the travel times. The water takes no part."""
    is_rock = speeds > (water or 0) * (1 + 1e-6)
    weight, slowness = (gaussian_filter(is_rock / part, widths) for part in (1.0, speeds))
    return np.divide(weight, slowness, out=speeds.copy(), where=is_rock)


def recorded(case: lrnn.Case, tolerance: float, key: str, cache: Path | None) -> Floats:
    """The traces in the true rock. `key` tells them from any others in the cache."""
    if WORLD.bcast(cache is not None and cache.exists()):
        assert cache is not None
        with np.load(cache) as file:
            if file["format"] != DATA_FORMAT or file["key"] != key:
                raise SystemExit(f"{cache} holds the data of another survey; name another file")
            return np.array(file["traces"])
    method = lrnn.Harmonic(tolerance=tolerance, seed=case.method.seed + 1)
    shots = list(case.shots.values())
    solutions = lrnn.solve_shots(case.problem, shots, method, keep=[], progress=WORLD.rank == 0)
    traces = np.stack([each.traces.values for each in solutions if each.traces])
    if cache is not None and WORLD.rank == 0:
        with atomic_file(cache) as draft, draft.open("wb") as stream:
            np.savez(stream, format=DATA_FORMAT, key=key, traces=traces)
    return traces


def measure(options: argparse.Namespace, scratch: Path) -> records.Row:
    path = case_file(options, scratch)
    true_case, settings = lrnn.load_inversion(path, options.set)
    if (grid := grid_of(true_case.problem, "speed")) is None:
        raise SystemExit(f"{path} has no speed grid to invert; give it one")
    truth = grid.values.astype(float)
    settings = replace(settings, water=settings.water or water_speed(truth))
    if options.quick:
        settings = replace(settings, iterations=4)

    of_survey = [change for change in options.set if not change.startswith("inversion.")]
    tolerance = TIGHTER * settings.tolerance
    described = json.dumps([path.read_text(encoding="utf-8"), of_survey, tolerance])
    key = hashlib.sha256(described.encode() + truth.tobytes())
    began = time.perf_counter()
    observed = recorded(true_case, tolerance, key.hexdigest(), options.data)
    data_seconds = time.perf_counter() - began

    wavelet = next(iter(true_case.shots.values()))[0].wavelet
    wavelength = 2 * np.pi * truth.min() / wavelet.median_frequency(true_case.problem.end)
    start = smoothed(truth, options.blur * wavelength / grid.steps, settings.water)
    np.save(scratch / "start.npy", start)
    entry = next(part.rank for part in regions(true_case.problem) if part.given["speed"] is grid)
    table = {"spacing": grid.steps.tolist(), "origin": grid.origin.tolist()}
    swap = f"material[{entry}].speed={inline({'file': str(scratch / 'start.npy'), **table})}"

    began = time.perf_counter()
    case, _ = lrnn.load_inversion(path, [*options.set, swap])
    simulation = lrnn.Simulation(case.problem, list(case.shots.values()), case.method)
    iterates = options.out / "iterates"
    result = lrnn.invert(simulation, observed, settings, progress=True, checkpoint=iterates)
    seconds = time.perf_counter() - began
    found = result.parameters["speed"]

    def error(speeds: Floats, rows: slice = slice(None)) -> float:
        """The root mean square, relative to each true speed, in the rock."""
        is_rock = truth[..., rows] > (settings.water or 0) * (1 + 1e-6)
        return float(np.sqrt(np.mean((speeds / truth - 1)[..., rows][is_rock] ** 2)))

    upper = slice(truth.shape[-1] * 2 // 3)
    stem = options.out / f"inversion_{path.stem}"
    if WORLD.rank == 0:
        np.save(stem.with_name(f"{stem.name}.npy"), found)
        picture = plot_inversion(case.title, simulation, result, {"speed": truth})
        picture.savefig(stem.with_name(f"{stem.name}.png"))
        print(f"see {stem}.png")
    return {
        "model": path.stem,
        "changes": options.set,
        "blur": options.blur,
        "ranks": WORLD.size,
        "shots": len(case.shots),
        "iterations": result.history[-1].iteration,
        "resumed": result.resumed,
        "data_seconds": data_seconds,
        "seconds": seconds,
        "fall": result.initial_misfit / result.misfit,
        "errors": [error(start), error(found)],
        "upper_errors": [error(start, upper), error(found, upper)],
    }


def report(options: argparse.Namespace, row: records.Row) -> None:
    saved = records.Records(options, "inversion")
    saved.measure({"run": len(saved.find())}, lambda: row)
    header = ["model", "shots", "iterations", "ranks", "seconds", "the misfit falls"]
    header += ["error of the speed", "in the upper two thirds"]
    lines = [
        [
            *(each[name] for name in ("model", "shots", "iterations", "ranks")),
            records.seconds(each["seconds"]) + " (resumed)" * bool(each["resumed"]),
            f"{each['fall']:.0f} times",
            *("{:.1%} to {:.1%}".format(*each[name]) for name in ("errors", "upper_errors")),
        ]
        for each in {each["model"]: each for each in saved.find()}.values()
    ]
    saved.write_tables({"inversion": records.table(header, lines)})


def main(arguments: list[str] | None = None) -> records.Row:
    parser = records.parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    model = parser.add_mutually_exclusive_group()
    model.add_argument("--case", type=Path, default=records.EXAMPLES / "marine.toml")
    model.add_argument("--grid", type=Path, help="a file of speeds")
    parser.add_argument("--shape", type=int, nargs=2, help="nodes along x and depth, of a raw file")
    parser.add_argument("--spacing", type=float, default=20.0, help="of the grid (default: 20)")
    parser.add_argument("--data", type=Path, help="a file that keeps the data for the next run")
    parser.add_argument(
        "--blur", type=float, default=0.8, help="the start's smoothing, in the shortest wavelength"
    )
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        row = measure(options, Path(scratch))
    if WORLD.rank == 0:
        report(options, row)
    return row


if __name__ == "__main__":
    main()
