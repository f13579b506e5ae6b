"""A marine survey by the harmonic method: against Devito, as it grows, and in other spaces.

Devito is optional: `make devito` installs it. The model is that of examples/marine_model.py,
unless --grid gives another.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import lrnn_fenics as lrnn
from comparisons import marine, records, spaces
from comparisons.charts import by_setting, fastest
from comparisons.marine import Survey, frontier, seconds_to
from comparisons.records import Records, Row, error, middle, seconds, spread
from comparisons.runs import in_own_process
from comparisons.survey_runs import run_devito, run_ours, solve_ours
from lrnn_fenics.linalg.arrays import Floats

_TARGETS = (1e-2, 1e-3)
# Tolerances with their numbers of seeds.
_OURS = ((1e-2, 3), (1e-3, 1))
_REFERENCE = {"method.tolerance": 3e-4, "method.seed": 7}
# Devito's spacings, in the slowest wavelength at the wavelet's peak.
_NODES_PER_WAVELENGTH = (10, 12, 15, 20, 25, 30, 45, 60)
_PARTS = ("survey", "cells", "frequencies", "estimate", "synthesis")


def _reference(results: Records, survey: Survey, settings: Row) -> tuple[Floats, float]:
    """The sampled shots' traces, and their estimated error. They are saved for the next run."""
    path = results.stem.with_name(f"reference-{survey.digest}.npz")
    if not path.exists():
        row = in_own_process(solve_ours, survey, settings, survey.sampled, True)
        np.savez(path, traces=row["traces"], estimate=row["estimate"])
    with np.load(path) as saved:
        return saved["traces"], float(saved["estimate"])


def _devito_rungs(
    results: Records, survey: Survey, reference: Floats, options: argparse.Namespace
) -> list[Row]:
    """Ever finer grids, until one meets the last target or the time is spent."""
    rungs: list[Row] = []
    wavelength, left, steps = survey.speeds.min() / survey.frequency, options.seconds, 0
    for count in _NODES_PER_WAVELENGTH[1:2] if options.quick else _NODES_PER_WAVELENGTH:
        spacing = float(f"{wavelength / count:.3g}")
        # A ladder's runs add up to about five times its last, for each shot.
        limits = {"goal": _TARGETS[-1], "fewest_steps": steps, "most_seconds": left / 10}

        def measure(spacing: float = spacing, limits: Row = limits) -> Row:
            start = time.perf_counter()
            row = run_devito(options.devito, survey, spacing, reference, limits)
            return row | {"spent": time.perf_counter() - start}

        key = {"survey": survey.digest, "solver": "devito", "spacing": spacing}
        row = results.measure(key, measure)
        rungs += [
            {"spacing": spacing, "steps": n, "seconds": survey.shots * each, "error": size}
            for n, each, size in row["ladder"]
        ]
        least, left = min(size for *_, size in row["ladder"]), left - row["spent"]
        if least <= _TARGETS[-1] or left < row["spent"]:
            break
        # With fewer steps than this, their error hides what a finer grid gains.
        steps = next(n for n, _, size in row["ladder"] if size < 1.5 * least)
    return rungs


def _devito_setting(rung: Row) -> str:
    return f"h = {rung['spacing']:g} m, {rung['steps']} steps"


def _race_line(target: float, ours: list[Row], rungs: list[Row]) -> list[str]:
    line = [error(target), "not reached", "", "", ""]
    if best := fastest(ours, target):
        shown = spread(best, "error"), spread(best, "seconds", seconds)
        line[1:] = [best[0]["setting"], *shown, f"{middle(best, 'gib'):.2f}"]
    if not rungs:
        return [*line, "", "", ""]
    tried = frontier(rungs)
    rung = next((rung for rung in tried if rung["error"] <= target), tried[-1])
    needed, how = seconds_to(rungs, target)
    return [
        *line,
        f"{_devito_setting(rung)}: {error(rung['error'])} in {seconds(rung['seconds'])} s",
        f"{seconds(needed)}, {how}" if np.isfinite(needed) else how,
        f"{needed / middle(best, 'seconds'):.2f}" if best and np.isfinite(needed) else "",
    ]


def race(results: Records, survey: Survey, options: argparse.Namespace) -> dict[str, str]:
    settings = _REFERENCE | ({"method.tolerance": 1e-3} if options.quick else {})
    reference, estimate = _reference(results, survey, settings)
    for tolerance, seeds in [(1e-2, 1)] if options.quick else _OURS:
        for seed in range(seeds):
            key = {"survey": survey.digest, "solver": "harmonic", "seed": seed}
            key["setting"] = f"tolerance {tolerance:g}"
            settings = {"method.tolerance": tolerance, "method.seed": seed}
            results.measure(key, run_ours, survey, settings, reference)
    ours, rungs = results.find(survey=survey.digest, solver="harmonic"), []
    if options.devito.exists():
        rungs = _devito_rungs(results, survey, reference, options)
    else:
        print(f"note: {options.devito} is missing, so Devito is left out", file=sys.stderr)

    header = ["error", "harmonic", "its error", "whole command, s", "GiB"]
    header += ["Devito's nearest run", "Devito, s", "Devito ÷ harmonic"]
    parts = [
        [
            *(runs[0]["setting"], spread(runs, "error"), error(middle(runs, "estimate"))),
            *(seconds(middle([run["parts"] for run in runs], part)) for part in _PARTS),
            seconds(float(np.median([run["seconds"] - run["parts"]["total"] for run in runs]))),
            spread(runs, "seconds", seconds),
        ]
        for runs in by_setting(ours)
    ]
    grids = (
        min((rung for rung in rungs if rung["spacing"] == spacing), key=lambda rung: rung["error"])
        for spacing in sorted({rung["spacing"] for rung in rungs}, reverse=True)
    )
    return {
        "survey-race": records.table(header, [_race_line(t, ours, rungs) for t in _TARGETS]),
        "survey-parts": records.table(
            ["setting", "error", "estimated", *_PARTS, "start and files", "whole command, s"], parts
        ),
        "survey-devito": records.table(
            ["Devito", f"difference from the reference, whose estimate is {error(estimate)}", "s"],
            [[_devito_setting(g), error(g["error"]), seconds(g["seconds"])] for g in grids],
        ),
    }


def scaling(results: Records, survey: Survey, options: argparse.Namespace) -> dict[str, str]:
    """Each row changes one thing in the first, or for the ranks, in the one before."""
    more = replace(survey, shots=10 * survey.shots)
    runs: list[tuple[str, Survey, int, int | None, int]] = [
        (f"{survey.shots} shots", survey, 1, None, 0),
        (f"{more.shots} shots", more, 1, None, 0),
        ("1 rank, 1 thread", survey, 1, 1, 0),
        ("2 ranks, 1 thread each", survey, 2, 1, 2),
    ]
    if options.area > 1:
        runs.append((f"{options.area:g} times the area", survey.enlarged(options.area), 1, None, 0))
    rows, lines = [], []
    for title, each, ranks, threads, against in runs[:2] if options.quick else runs:
        key, settings = {"survey": each.digest, "run": title}, {"method.tolerance": _TARGETS[0]}
        row = results.measure(
            key,
            lambda r, t, *a: in_own_process(*a, ranks=r, threads=t),
            *(ranks, threads, solve_ours, each, settings),
        )
        rows.append(row)
        lines.append(
            [
                *(
                    title,
                    seconds(row["seconds"]),
                    f"{row['seconds'] / rows[against]['seconds']:.2f}",
                ),
                *(f"{row['gib']:.2f}", row["frequencies"], f"{row['unknowns']:,}"),
                *(f"{row['flops'] / 1e9:.2f}", f"{row['share']:.0%}"),
            ]
        )
    header = ["run", "s", "time ratio", "GiB in a rank", "frequencies", "unknowns in each"]
    header += ["Gflop in each", "share of zgemm's rate"]
    return {"survey-scaling": records.table(header, lines)}


def main() -> None:
    parts = {"race": race, "scaling": scaling, "spaces": spaces.compare}
    parser = records.parser(__doc__)
    marine.add_options(parser)
    add = parser.add_argument
    add("--part", nargs="+", choices=parts, default=list(parts), help="by default, all")
    add("--devito", type=Path, default=Path(".venv-devito/bin/python"), help="its Python")
    add("--seconds", type=float, default=120.0, help="about how long Devito may run in all")
    add("--area", type=float, default=10.0, help="the large model's area; 1 leaves it out")
    options = parser.parse_args()
    try:
        survey, suffix = Survey.of(options), marine.name_of(options)
    except lrnn.InputError as problem:
        parser.error(str(problem))
    for part in options.part:
        results = Records(options, f"survey_{part}{suffix}")
        tables = parts[part](results, survey, options)
        results.write_tables({name + suffix: table for name, table in tables.items()})


if __name__ == "__main__":
    main()
