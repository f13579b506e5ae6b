"""A marine survey by the harmonic method and by Devito, at equal errors: survey.py --part race."""

import argparse
import sys
from dataclasses import replace

import numpy as np

from comparisons import devito_survey, records
from comparisons.charts import by_setting, fastest
from comparisons.marine import Survey, frontier, seconds_to
from comparisons.records import Records, Row, error, middle, seconds, spread
from comparisons.runs import in_own_process
from comparisons.survey_runs import run_ours, solve_ours
from lrnn_fenics.linalg.arrays import Floats

_LOOSE = 1e-2
_TIGHT = 1e-3
_SEEDS = {_LOOSE: 3, _TIGHT: 1}
_MORE_SHOTS = 10
_REFERENCE = {"method.tolerance": 3e-4, "method.seed": 7}


def reference_traces(results: Records, survey: Survey, settings: Row) -> tuple[Floats, float]:
    """The sampled shots' traces, and their estimated error. They are saved for the next run."""
    path = results.stem.with_name(f"reference-{survey.digest}.npz")
    if not path.exists():
        row = in_own_process(solve_ours, survey, settings, survey.sampled, True)
        np.savez(path, traces=row["traces"], estimate=row["estimate"])
    with np.load(path) as saved:
        return saved["traces"], float(saved["estimate"])


def our_runs(
    results: Records, survey: Survey, reference: Floats, seeds: dict[float, int]
) -> list[Row]:
    """`seeds` has the number of runs at each tolerance."""
    for tolerance, count in seeds.items():
        for seed in range(count):
            key = {
                "survey": survey.digest,
                "solver": "harmonic",
                "seed": seed,
                "setting": f"tolerance {tolerance:g}",
            }
            settings = {"method.tolerance": tolerance, "method.seed": seed}
            results.measure(key, run_ours, survey, settings, reference)
    return results.find(survey=survey.digest, solver="harmonic")


def devito_seconds(rungs: list[Row], target: float) -> tuple[float, str, Row]:
    """A shot's seconds at the quickest order, how they were found, and the run nearest to them."""
    orders = sorted({rung["order"] for rung in rungs})
    groups = [[rung for rung in rungs if rung["order"] == order] for order in orders]
    reaching = [group for group in groups if frontier(group)[-1]["error"] <= target]
    closest = min(groups, key=lambda group: frontier(group)[-1]["error"])
    group = min(reaching, key=lambda group: seconds_to(group, target)[0], default=closest)
    tried = frontier(group)
    nearest = next((rung for rung in tried if rung["error"] <= target), tried[-1])
    needed, how = seconds_to(group, target)
    return needed, how, nearest


def _devito_setting(rung: Row) -> str:
    return f"order {rung['order']}, h = {rung['spacing']:g} m, {rung['steps']} steps"


def race_line(target: float, shots: int, ours: list[Row], rungs: list[Row]) -> list[str]:
    line = [error(target), str(shots)]
    if best := fastest(ours, target):
        line += [
            best[0]["setting"],
            spread(best, "error"),
            spread(best, "seconds", seconds),
            f"{middle(best, 'gib'):.2f}",
        ]
    else:
        line += ["not reached", "", "", ""]
    if not rungs:
        return [*line, "", "", ""]
    each, how, nearest = devito_seconds(rungs, target)
    taken = seconds(shots * nearest["seconds"])
    line.append(f"{_devito_setting(nearest)}: {error(nearest['error'])} in {taken} s")
    if not np.isfinite(each):
        return [*line, how, ""]
    ratio = f"{shots * each / middle(best, 'seconds'):.2f}" if best else ""
    return [*line, f"{seconds(shots * each)}, {how}", ratio]


def race_header(survey: Survey) -> list[str]:
    devito = "Devito, s"
    if not survey.is_damped:
        devito += f", as if {devito_survey.TIMED_LAYER} nodes of plain rock absorbed perfectly"
    ours = ["harmonic", "its error", "whole command, s", "GiB"]
    return ["error", "shots", *ours, "Devito's nearest run", devito, "Devito ÷ harmonic"]


def _parts_table(ours: list[Row]) -> str:
    """Where our seconds go, in the parts that the method reports."""
    names = dict.fromkeys(name for run in ours for name in run["parts"] if name != "total")
    lines = []
    for runs in by_setting(ours):
        parts = [np.median([run["parts"].get(name, 0.0) for run in runs]) for name in names]
        parts.append(np.median([run["seconds"] - run["parts"]["total"] for run in runs]))
        line = [runs[0]["setting"], spread(runs, "error"), error(middle(runs, "estimate"))]
        line += [seconds(float(part)) for part in parts]
        lines.append([*line, spread(runs, "seconds", seconds)])
    header = ["setting", "error", "estimated", *names, "start and files", "whole command, s"]
    return records.table(header, lines)


def devito_table(rungs: list[Row], shots: int, estimate: float) -> str:
    """The runs that no quicker one beats."""
    header = ["Devito", f"difference from the reference, whose estimate is {error(estimate)}", "s"]
    lines = [
        [_devito_setting(rung), error(rung["error"]), seconds(shots * rung["seconds"])]
        for rung in frontier(rungs)
    ]
    return records.table(header, lines)


def compare(results: Records, survey: Survey, options: argparse.Namespace) -> dict[str, str]:
    settings = _REFERENCE | ({"method.tolerance": _TIGHT} if options.quick else {})
    reference, estimate = reference_traces(results, survey, settings)
    ours = our_runs(results, survey, reference, {_LOOSE: 1} if options.quick else _SEEDS)
    # Of the sampled shots, only the first lies at the same place in the denser line.
    dense = replace(survey, shots=_MORE_SHOTS * survey.shots)
    ours_dense = our_runs(results, dense, reference[:1], {_LOOSE: 1})

    rungs = []
    if options.devito.exists():
        rungs = devito_survey.search(results, survey, reference, _TIGHT, options)
    else:
        print(f"note: {options.devito} is missing, so Devito is left out", file=sys.stderr)
    lines = [
        race_line(_LOOSE, survey.shots, ours, rungs),
        race_line(_LOOSE, dense.shots, ours_dense, rungs),
        race_line(_TIGHT, survey.shots, ours, rungs),
    ]
    return {
        "survey-race": records.table(race_header(survey), lines),
        "survey-parts": _parts_table(ours),
        "survey-devito": devito_table(rungs, survey.shots, estimate),
    }
