"""Is the tolerance met, how well does the estimate track the error, and what do sides reflect?"""

import tempfile
from pathlib import Path

import numpy as np

import lrnn_fenics
from comparisons import exact, models, records
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds, spread
from comparisons.runs import overrides, solve_case

_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_SHOTS = {
    name: _TOLERANCES[: 2 if name == "shot_3d" else None]
    for name in ("layers", "shot", "viscous", "free_surface", "dipping", "shot_3d")
}
_MANUFACTURED = {"paper_1d": "l2", "paper_2d": "l2", "paper_3d": "l2_final", "long_run": "l2_final"}
_ANGLES = (10, 30, 45, 60, 70)
_HALF_SPACE = """
mesh = { box = [[-2.0, 0.0], [4.6, 2.6]] }
material = { speed = 1.5 }
time = { end = 2.2 }
source = { position = [0.3, 0.4], frequency = 5.0 }
receivers = { interval = 0.01 }
"""


def solve_example(name: str, settings: Row) -> Row:
    reference = models.exact_traces(name) if name in _SHOTS else None
    row = solve_case(EXAMPLES / f"{name}.toml", settings | {"method.name": "causal"}, reference)
    return {"error": row[_MANUFACTURED.get(name, "misfit")]} | {
        k: row[k] for k in ("estimate", "seconds")
    }


def echoes(layer: bool) -> Row:
    """What the top returns, against a box so large that nothing does, over a mirror's echo."""
    receivers = np.array([[0.3 + 0.8 * np.tan(np.radians(angle)), 0.4] for angle in _ANGLES])
    settings = {"receivers.positions": receivers.tolist(), "method.tolerance": 1e-4}
    settings |= {"method.name": "causal", "boundary.on": "all", "boundary.type": "absorbing"} | (
        {} if layer else {"boundary.layer": 0}
    )
    traces = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(_HALF_SPACE, encoding="utf-8")
        for change in ({}, {"mesh.box": [[-2.0, -2.0], [4.6, 2.6]]}):
            case = lrnn_fenics.load_case(Path(folder, "case.toml"), overrides(settings | change))
            traces.append(lrnn_fenics.solve(case.problem, case.method, keep=[]).traces)
    small, large = traces
    assert small and large
    mirrored = exact.uniform((1.5, 0, 0), [0.3, -0.4], receivers, (5.0, 0.3), small.times)
    sizes = np.linalg.norm(small.values - large.values, axis=0) / np.linalg.norm(mirrored, axis=0)
    return {"echoes": sizes.tolist()}


def _tables(results: Records) -> dict[str, str]:
    def cell(rows: list[Row]) -> str:
        worst = max((row["error"] for row in rows), default=0)
        return f"{error(worst)} in {seconds(middle(rows, 'seconds'))} s" if rows else ""

    shots = [
        [name, *(cell(results.find(case=name, tolerance=t)) for t in _TOLERANCES)]
        for name in _SHOTS
    ]
    tracking = []
    manufactured = []
    for name in (*_SHOTS, *_MANUFACTURED):
        if rows := [
            row | {"ratio": row["estimate"] / row["error"]} for row in results.find(case=name)
        ]:
            tracking.append([name, len(rows), spread(rows, "ratio", "{:.1f}".format)])
            if name in _MANUFACTURED:
                manufactured.append([name, spread(rows, "error"), spread(rows, "seconds", seconds)])
    sides = [
        [
            "padded" if row["layer"] else "first order alone",
            *(f"{e:.2%}" for e in row["echoes"]),
        ]
        for row in results.find(case="half space")
    ]
    return {
        "tolerances": records.table(
            ["case", *(error(t).replace(".0", "") for t in _TOLERANCES)], shots
        ),
        "manufactured": records.table(["case", "error", "seconds"], manufactured),
        "estimates": records.table(["case", "runs", "estimate over error"], tracking),
        "echoes": records.table(["side", *(f"{angle}°" for angle in _ANGLES)], sides),
    }


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "accuracy")
    solve_example("layers", {})  # The first solve in a process also loads libraries.
    for name, tolerances in ({"shot": (1e-2, 1e-4)} if options.quick else _SHOTS).items():
        for tolerance in tolerances:
            slow = name in ("dipping", "shot_3d") and tolerance < (
                1e-3 if name == "dipping" else 1e-2
            )
            for seed in range(1 if options.quick or slow else 3):
                settings = {"method.tolerance": tolerance, "method.seed": seed}
                key = {"case": name, "tolerance": tolerance, "seed": seed}
                results.measure(key, solve_example, name, settings)
    for name in ["paper_1d"] if options.quick else _MANUFACTURED:
        for seed in range(1 if options.quick or name == "long_run" else 5):
            results.measure(
                {"case": name, "seed": seed}, solve_example, name, {"method.seed": seed}
            )
    for layer in (False,) if options.quick else (False, True):
        results.measure({"case": "half space", "layer": layer}, echoes, layer)
    results.write_tables(_tables(results))


if __name__ == "__main__":
    main()
