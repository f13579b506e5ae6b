"""Refit the package's fitted numbers: the rates of its forecasts, or the causal method's tuning."""

import argparse
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import optimize

import lrnn_fenics as lrnn
from comparisons import records, trust
from comparisons.records import Row
from comparisons.trust_problems import draw
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.cost import RATES_FILE, SCALING

# How firmly a rate stays as it was. It matters only for work that no run had much of.
_INERTIA = 0.15
_GIVEN_WIDTHS = [("paper_1d", 20), ("paper_1d", 40), ("paper_2d", 40), ("paper_2d", 120)]
_FACTORS = (0.7, 1.0, 1.4)
# A constant changes only if that saves this part of the time, since timings are noisy.
_WORTH_A_CHANGE = 0.05


def refit_rates(rows: Sequence[Row], rates: dict[str, dict[str, float]]) -> None:
    """Least squares on the logarithms of the times. A longer run counts for more."""
    kinds = [(method, kind) for method, own in rates.items() for kind in own]
    work = np.zeros((len(rows), len(kinds)))
    for amounts, row in zip(work, rows, strict=True):
        for attempt in row["work"]:
            for kind in attempt.keys() - {"rates"}:
                amounts[kinds.index((attempt["rates"], kind))] += attempt[kind]
        amounts /= row["cores"] ** SCALING
    seconds = np.array([row["seconds"] for row in rows])
    weights = np.sqrt(1 + seconds.clip(max=16))
    before = np.log([rates[method][kind] for method, kind in kinds])

    def residuals(logs: np.ndarray) -> np.ndarray:
        misfits = weights * np.log(work @ np.exp(logs) / seconds)
        return np.append(misfits, _INERTIA * (logs - before))

    fitted = np.exp(optimize.least_squares(residuals, before, loss="soft_l1").x)
    for (method, kind), rate in zip(kinds, fitted, strict=True):
        rates[method][kind] = float(f"{rate:.2g}")


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {dim: _scaled(each, factor) for dim, each in value.items()}
    return float(f"{factor * value:.3g}")


def _trial(seeds: range) -> tuple[int, int, float]:
    """The silent misses, the runs that miss or need a second attempt, and the seconds in all."""
    silent = retried = 0
    seconds = 0.0
    for seed in seeds:
        scenario = draw(seed, "causal")
        with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            row = trust.judge(scenario, Path(folder))
        row["tolerance"] = scenario.tolerance
        silent += trust.verdict(row).startswith("silent")
        retried += row["error"] > scenario.tolerance or len(row["work"]) > 1
        seconds += row["cpu_seconds"]
    return silent, retried, seconds


def refit_constant(name: str, seeds: range) -> list[list[Any]]:
    """Try it smaller and larger. The best is the quickest that is no less sure than the present."""
    present = getattr(tuning, name)
    trials = {}
    for factor in _FACTORS:
        setattr(tuning, name, _scaled(present, factor))
        try:
            trials[factor] = _trial(seeds)
        finally:
            setattr(tuning, name, present)
    silent, retried, seconds = trials[1.0]
    better = [
        factor
        for factor, trial in trials.items()
        if trial[0] <= silent and trial[1] <= retried and trial[2] < (1 - _WORTH_A_CHANGE) * seconds
    ]
    best = min(better, key=lambda factor: trials[factor][2], default=1.0)
    return [
        [
            name,
            _scaled(present, factor),
            *trial[:2],
            f"{trial[2]:.1f}",
            "best" if factor == best else "",
        ]
        for factor, trial in trials.items()
    ]


def refit_widths() -> list[list[Any]]:
    """The constants that act where the width is given, on the paper's examples over three seeds."""

    def run(example: str, width: int, seed: int) -> tuple[float, float]:
        overrides = ["method.name=causal", f"method.width={width}", f"method.seed={seed}"]
        case = lrnn.load_case(records.EXAMPLES / f"{example}.toml", overrides)
        with warnings.catch_warnings(action="ignore"):
            report = lrnn.solve(case.problem, case.method, keep=[]).report
        assert report.errors and report.error_estimate
        return report.errors["l2"], report.error_estimate

    runs = [(*each, seed) for each in _GIVEN_WIDTHS for seed in range(3)]
    present = tuning.HEADROOM
    lines = []
    for factor in _FACTORS:
        tuning.HEADROOM = _scaled(present, factor)
        try:
            errors, estimates = np.log([run(*each) for each in runs]).T
            sharp = tuning.VALUE_TO_ENERGY_ERROR * np.exp(np.median(errors - estimates))
            lines.append([tuning.HEADROOM, records.error(np.exp(errors.mean())), f"{sharp:.2g}"])
        finally:
            tuning.HEADROOM = present
    return lines


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    rates = commands.add_parser("rates", help="from the results of `trust` and `forecasts`")
    rates.add_argument("results", type=Path, nargs="+", help="their .jsonl files")
    rates.add_argument("--file", type=Path, default=RATES_FILE, help="the rates, to be rewritten")
    constants = commands.add_parser("tuning", help="on the random problems of `trust`")
    constants.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(tuning.FITTED)}"
    )
    constants.add_argument("--seeds", type=trust.seed_range, default=range(40), metavar="A:B")
    commands.add_parser("widths", help="HEADROOM and VALUE_TO_ENERGY_ERROR")
    options = parser.parse_args(arguments)
    if options.command == "widths":
        header = ["HEADROOM", "mean error", "VALUE_TO_ENERGY_ERROR"]
        print(records.table(header, refit_widths()))
        return
    if options.command == "rates":
        lines = [line for path in options.results for line in path.read_text("utf-8").splitlines()]
        rows = [row for row in map(json.loads, lines) if "work" in row]
        table = json.loads(options.file.read_text(encoding="utf-8"))
        refit_rates(rows, table)
        options.file.write_text(json.dumps(table, indent=2) + "\n", encoding="utf-8")
        print(f"fitted {options.file} to {len(rows)} runs")
        return
    if unknown := set(options.names) - set(tuning.FITTED):
        parser.error(f"{', '.join(unknown)} is not fitted; choose from {', '.join(tuning.FITTED)}")
    _trial(options.seeds[:2])  # The first runs pay for imports.
    names = options.names or tuning.FITTED
    found = [line for name in names for line in refit_constant(name, options.seeds)]
    header = ["constant", "value", "silent misses", "missed at first", "seconds", ""]
    print(records.table(header, found))


if __name__ == "__main__":
    main()
