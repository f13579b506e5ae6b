"""Does a run meet its tolerance, or say that it may not? A sweep of random problems."""

import argparse
import os
import signal
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from comparisons import forecasts, records, trust_exact, trust_grids, trust_runs
from comparisons.charts import COLOURS
from comparisons.records import Records, Row
from comparisons.trust_grids import GriddedShot
from comparisons.trust_problems import METHODS, draw, draw_with_layers
from comparisons.trust_scenario import Scenario
from lrnn_fenics.errors import AccuracyWarning, InputError, SolveError

# A trace weaker than this part of the strongest is measured against that floor.
_FLOOR = 1e-3
_QUICK_SEEDS = range(4)
_PATIENCE = 300
_KINDS: dict[str, Callable[[int], Scenario | GriddedShot]] = {
    "grids": trust_grids.draw,
    "layers": draw_with_layers,
}


def judge(problem: Scenario | GriddedShot, folder: Path) -> Row:
    """The worst trace's error, with what the run said about it."""
    start = time.process_time()
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        forecasts.against_forecast() as cost,
    ):
        if isinstance(problem, Scenario):
            solution = trust_runs.solve(problem, folder)
        else:
            solution = problem.solve(folder)
    seconds = time.process_time() - start
    wanted = trust_exact.traces(problem) if isinstance(problem, Scenario) else problem.reference()
    assert solution.traces
    sizes = np.linalg.norm(wanted, axis=0)
    errors = np.linalg.norm(solution.traces.values - wanted, axis=0)
    return {
        "method": solution.report.settings["name"],
        "error": float((errors / np.maximum(sizes, _FLOOR * sizes.max())).max()),
        "estimate": solution.report.error_estimate,
        "cpu_seconds": seconds,
        "estimating": _estimating(solution.report.seconds),
        "warning": "; ".join(str(w.message) for w in caught or () if w.category is AccuracyWarning),
    } | cost


def _estimating(seconds: dict[str, float]) -> float:
    """The estimate's time, over the rest."""
    return seconds.get("estimate", 0.0) / (seconds["total"] - seconds.get("estimate", 0.0))


def run_seed(seed: int, method: str | None, kind: str | None = None) -> Row:
    """A run that is refused, fails or takes too long has no error, and counts as a miss."""

    def give_up(*_: object) -> None:
        raise TimeoutError(f"stopped after {_PATIENCE} s of processor time")

    problem = _KINDS[kind](seed) if kind else draw(seed, method)
    words = describe(problem) if isinstance(problem, Scenario) else problem.describe()
    row = {"problem": words, "tolerance": problem.tolerance}
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, _PATIENCE)
    try:
        with TemporaryDirectory() as folder:
            return row | judge(problem, Path(folder))
    except (InputError, SolveError, TimeoutError) as error:
        named = getattr(problem, "method", None)
        return row | {"method": named or "none", "error": None, "warning": str(error)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def describe(scenario: Scenario) -> str:
    sides = " ".join(low[0] + high[0] for low, high in scenario.sides).upper()
    words = [f"{scenario.dim}-D {scenario.kind}", f"sides {sides}"]
    words += [f"{len(scenario.rocks)} layers"] * bool(scenario.interfaces)
    return "; ".join(words + ["own mesh"] * bool(scenario.cell_size))


def verdict(row: Row) -> str:
    if row["error"] is None:
        return "no result"
    if row["error"] <= row["tolerance"]:
        return "false warning" if row["warning"] else "met"
    if row["warning"]:
        return "missed and warned"
    return "silent miss" if row["error"] > 2 * row["tolerance"] else "silent near miss"


def figures(rows: Sequence[Row]) -> list[str]:
    verdicts = [verdict(row) for row in rows]
    met, false = (verdicts.count(name) / len(rows) for name in ("met", "false warning"))
    # Far below the tolerance, an estimate need not be sharp.
    telling = [row for row in rows if (row["error"] or 0) > row["tolerance"] / 100]
    ratios = [row["estimate"] / row["error"] for row in telling]
    ratio = f"{np.median(ratios):.2f}" if ratios else "–"
    silent = verdicts.count("silent miss")
    shares = [row["estimating"] for row in rows if "estimating" in row]
    cost = f"{np.median(shares):.2f}" if shares else "–"
    return [str(len(rows)), str(silent), f"{met + false:.1%}", f"{false:.1%}", ratio, cost]


def _tables(rows: Sequence[Row], name: str) -> dict[str, str]:
    header = ["method", "problems", "silent misses over twice", "meet the tolerance"]
    header += ["warn falsely", "median estimate over error", "median time added by it"]
    methods = sorted({row["method"] for row in rows})
    lines = [[m, *figures([row for row in rows if row["method"] == m])] for m in methods]
    costs = [["all", *forecasts.figures(rows)]]
    costs += [[m, *forecasts.figures([r for r in rows if r["method"] == m])] for m in methods]
    # A layer that is given is often too thin, and a warning is then the right result.
    expected = ("met", "missed and warned") if name.endswith("layers") else ("met",)
    failures = [
        [
            *(row[key] for key in ("seed", "problem", "method")),
            *(
                records.error(row[k]) if row.get(k) else "–"
                for k in ("tolerance", "error", "estimate")
            ),
            verdict(row),
        ]
        for row in rows
        if verdict(row) not in expected
    ]
    columns = ["seed", "problem", "method", "tolerance", "error", "estimate", "verdict"]
    return {
        name: records.table(header, [["all", *figures(rows)], *lines]),
        f"{name}-forecasts": records.table(["method", *forecasts.HEADER], costs),
        f"{name}-failures": records.table(columns, failures),
    }


def _plot(rows: Sequence[Row], path: Path) -> None:
    figure = Figure(figsize=(6, 5.5), layout="constrained")
    span = np.array([1e-4, 1e2])
    axes = figure.subplots()
    axes.fill_between(span, span / 3, span * 3, color="0.92", label="within 3 times")
    axes.fill_between([2, span[1]], span[0], 1, color="mistyrose", label="too low to warn")
    solved = [row for row in rows if row["error"] is not None]
    for method in sorted({row["method"] for row in solved}):
        own = [row for row in solved if row["method"] == method]
        x, y = (np.clip([r[k] / r["tolerance"] for r in own], *span) for k in ("error", "estimate"))
        colour = COLOURS.get(method, "tab:olive")
        axes.loglog(x, y, "o", ms=4, alpha=0.75, color=colour, label=method, clip_on=False)
    axes.axhline(1, color="0.4", lw=0.8)
    axes.axvline(1, color="0.4", lw=0.8)
    axes.set(xlabel="error / tolerance", ylabel="estimate / tolerance", xlim=span, ylim=span)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def seed_range(text: str) -> range:
    first, _, last = text.partition(":")
    if not (first.isdigit() and last.isdigit() and int(first) < int(last)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range; write it like 0:200")
    return range(int(first), int(last))


def _show(seed: int, method: str | None, folder: Path) -> None:
    scenario = draw(seed, method)
    folder.mkdir(parents=True, exist_ok=True)
    path = trust_runs.write_case(scenario, folder)
    print(f"# {path}: {describe(scenario)}\n{path.read_text(encoding='utf-8')}", flush=True)
    if scenario.cell_size:
        cells = "triangles" if scenario.simplices else "cells"
        print(f"# It is made in Python instead, on {cells} of {scenario.cell_size:.3g}.")
    row = {"tolerance": scenario.tolerance} | judge(scenario, folder)
    print(*(f"# {key}: {value}" for key, value in row.items()), f"# {verdict(row)}", sep="\n")


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--seeds", type=seed_range, metavar="A:B", help="from A to B − 1; 0:200")
    parser.add_argument("--only", type=int, metavar="SEED", help="print one case, and solve it")
    parser.add_argument("--method", choices=list(filter(None, METHODS)), help="for every problem")
    kinds = parser.add_mutually_exclusive_group()
    for kind, words in (("grids", "rough grids"), ("layers", "damping layers that cases ask for")):
        kinds.add_argument(
            f"--{kind}", action="store_const", dest="kind", const=kind, help=f"{words}; seeds 0:30"
        )
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="problems at once")
    options = parser.parse_args()
    if options.kind and (options.method or options.only is not None):
        parser.error(f"--{options.kind} goes with neither --method nor --only")
    if options.only is not None:
        return _show(options.only, options.method, options.out / f"trust-{options.only}")
    name = "-".join(filter(None, ["trust", options.method, options.kind]))
    results = Records(options, name)
    seeds = options.seeds or (_QUICK_SEEDS if options.quick else range(30 if options.kind else 200))
    missing = [seed for seed in seeds if not results.find(seed=seed)]
    # Each run has a process of its own, whose peak of memory is therefore the run's.
    with ProcessPoolExecutor(
        options.jobs, get_context("spawn"), _on_one_thread, max_tasks_per_child=1
    ) as pool:
        try:
            runs = {
                seed: pool.submit(run_seed, seed, options.method, options.kind) for seed in missing
            }
            for seed, run in runs.items():
                results.measure({"seed": seed}, run.result)
        finally:
            pool.shutdown(cancel_futures=True)
    rows = [row for row in results.find() if row["seed"] in seeds]
    results.write_tables(_tables(rows, name))
    _plot(rows, results.stem.with_suffix(".png"))


def _on_one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)


if __name__ == "__main__":
    main()
