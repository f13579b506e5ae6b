"""A survey's gradient against Deepwave's: undamped pressure, with variable density.

Deepwave is optional: `make deepwave` installs it. The model is that of examples/marine_model.py,
unless --grid gives another.
"""

import argparse
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

import lrnn_fenics as lrnn
from comparisons import gradient_runs, marine, records
from comparisons.marine import Survey, seconds_to, worst_trace
from comparisons.records import Records, Row, error, seconds
from comparisons.runs import in_own_process

# Equal accuracy is this error in the worst trace, and this in the gradient.
_TRACES = 1e-2
_GRADIENT = 3e-2
_TOLERANCES = (3e-2, 1e-2)
_REFERENCE = {"method.tolerance": 1e-3, "method.seed": 7}
# Deepwave's spacings, in the slowest wavelength at the wavelet's peak.
_NODES_PER_WAVELENGTH = (12, 15, 20, 25, 32, 40, 50, 64)


def _differences(run: Row, reference: Row) -> Row:
    change = np.linalg.norm(run["gradient"] - reference["gradient"])
    traces = worst_trace(run["traces"], reference["traces"])
    gradient = float(change / np.linalg.norm(reference["gradient"]))
    excess = max(traces / _TRACES, gradient / _GRADIENT)
    return {"traces_error": traces, "gradient_error": gradient, "excess": excess}


class _Runs:
    """Each run's arrays are saved beside its record, so that any two can be compared later."""

    def __init__(self, results: Records, survey: Survey) -> None:
        self._results = results
        self._digest = survey.digest

    def get(self, solver: str, setting: str, function: Callable[..., Row], *arguments: Any) -> Row:
        name = f"gradient-{self._digest}-{solver}-{setting}.npz".replace(" ", "")
        path = self._results.stem.with_name(name)
        if not path.exists():
            np.savez(path, **in_own_process(function, *arguments))
        with np.load(path) as saved:
            row = {key: value if value.ndim else value.item() for key, value in saved.items()}
        return row | {"solver": solver, "setting": setting}

    def record(self, run: Row, reference: Row) -> Row:
        key = {"survey": self._digest, "solver": run["solver"], "setting": run["setting"]}
        figures = {name: value for name, value in run.items() if np.ndim(value) == 0}
        return run | self._results.measure(key, lambda: figures | _differences(run, reference))


def _deepwave(
    runs: _Runs, survey: Survey, reference: Row, options: argparse.Namespace
) -> list[Row]:
    """Ever finer grids, until one is well within the targets or the time is spent."""
    from comparisons import deepwave_peer

    rows = []
    left = options.seconds
    for count in _NODES_PER_WAVELENGTH[3:5] if options.quick else _NODES_PER_WAVELENGTH:
        spacing = float(f"{survey.speeds.min() / survey.frequency / count:.3g}")
        arguments = survey, spacing, survey.sampled, reference["residual"]
        run = runs.get("Deepwave", f"h = {spacing:g} m", deepwave_peer.gradient, *arguments)
        spent = run["seconds"]
        run["seconds"] = run["again"] = spent * survey.shots / len(survey.sampled)
        rows.append(runs.record(run, reference))
        left -= spent
        if rows[-1]["excess"] < 0.5 or left < 2 * spent:
            break
    return rows


def _verdict(ours: list[Row], theirs: list[Row]) -> str:
    meeting = [row for row in ours if row["excess"] <= 1]
    best = min(meeting, key=lambda row: row["seconds"], default=ours[-1])
    needed, how = seconds_to(theirs, 1.0, "excess")
    nearest = next((row for row in theirs if row["excess"] <= 1), theirs[-1])
    agreement = _differences(best, theirs[-1])
    lines = [
        [f"traces against Deepwave's at {theirs[-1]['setting']}", error(agreement["traces_error"])],
        ["gradient against Deepwave's", error(agreement["gradient_error"])],
        [f"harmonic at {best['setting']}", f"{seconds(best['seconds'])} s, {best['gib']:.2f} GiB"],
        [
            f"Deepwave at {_TRACES:.0%} and {_GRADIENT:.0%}, {how}",
            f"{seconds(needed)} s, {nearest['gib']:.2f} GiB at {nearest['setting']}",
        ],
    ]
    if meeting:
        ratios = (needed / best[name] for name in ("seconds", "again"))
        lines.append(["Deepwave ÷ harmonic", "{:.1f} at first, and then {:.1f}".format(*ratios)])
    return records.table(["quantity", "value"], lines)


def main() -> None:
    parser = records.parser(__doc__)
    marine.add_options(parser)
    parser.add_argument(
        "--seconds", type=float, default=60.0, help="about how long Deepwave may run"
    )
    options = parser.parse_args()
    try:
        survey = Survey.of(options).acoustic()
        suffix = marine.name_of(options)
    except lrnn.InputError as problem:
        parser.error(str(problem))
    results = Records(options, f"gradients{suffix}")
    runs = _Runs(results, survey)
    ours = []
    theirs = []
    reference = runs.get("harmonic", "reference", gradient_runs.reference, survey, _REFERENCE)
    for tolerance in _TOLERANCES[options.quick :]:
        arguments = survey, {"method.tolerance": tolerance}, reference["residual"]
        run = runs.get("harmonic", f"tolerance {tolerance:g}", gradient_runs.gradient, *arguments)
        ours.append(runs.record(run, reference))
    if find_spec("deepwave"):
        theirs = _deepwave(runs, survey, reference, options)
    else:
        print("note: Deepwave is not installed, so it is left out", file=sys.stderr)

    header = ["solver", "setting", "worst trace", "gradient", "first gradient, s", "next, s", "GiB"]
    lines = [
        [
            *(row["solver"], row["setting"], error(row["traces_error"])),
            *(error(row["gradient_error"]), seconds(row["seconds"]), seconds(row["again"])),
            f"{row['gib']:.2f}",
        ]
        for row in ours + theirs
    ]
    tables = {f"gradient-runs{suffix}": records.table(header, lines)}
    results.write_tables(
        tables | ({f"gradient-race{suffix}": _verdict(ours, theirs)} if theirs else {})
    )


if __name__ == "__main__":
    main()
