"""The paper's timing comparison on its 3-D example, all in one run."""

from comparisons import paper_tables, records
from comparisons.charts import fastest
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds, spread
from comparisons.runs import solve_baseline, solve_case

_CASE = EXAMPLES / "paper_3d.toml"
_TARGET = 2e-4
# (cells, slabs, width)
_CAUSAL = [(4, 3, 126), (5, 3, 126), (6, 3, 126), (4, 3, 160), (3, 3, 320)]
# (degree, cells, steps). The example is quadratic in time, so one step is exact.
_TUNED = [(2, 16, 1), (4, 4, 1), (5, 2, 1)]


def _final(row: Row) -> Row:
    timings = {"seconds": row["seconds"], "parts": row["parts"]}
    return {"l2": row["l2_final"], "error": row["l2_final"], "h1": row["h1_final"]} | timings


def _baseline(degree: int, cells: int, steps: int) -> Row:
    settings = {"baseline.degree": degree, "baseline.cells": cells, "baseline.steps": steps}
    return _final(solve_baseline(_CASE, settings, None, ranks=2 if cells > 4 else 1))


def _networks(settings: Row) -> Row:
    return _final(solve_case(_CASE, settings))


def _beside_the_paper(entry: Row, row: Row) -> list[str]:
    errors = (error(source[norm]) for norm in ("l2", "h1") for source in (entry, row))
    return [
        row["solver"],
        row["setting"],
        *errors,
        seconds(entry["seconds"]),
        seconds(row["seconds"]),
    ]


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "paper_timing")
    count = 1 if options.quick else None
    entries = []
    ratios = []
    for entry in paper_tables.published("ipdg-cn")[:count]:
        key: Row = {
            "solver": "ipdg-cn",
            "setting": f"{entry['cells']} cells, {entry['slabs']} steps",
        }
        baseline = results.measure(key, _baseline, 2, entry["cells"], entry["slabs"])
        entries.append(_beside_the_paper(entry, baseline))
    for cells, slabs, width in _CAUSAL[:count]:
        for seed in range(1 if options.quick else 5):
            key = {
                "solver": "causal",
                "setting": f"{cells} cells, {slabs} slabs, width {width}",
                "seed": seed,
            }
            sizes = {"mesh.cells": cells, "time.slabs": slabs, "method.width": width}
            results.measure(key, _networks, sizes | {"method.seed": seed})
    for degree, cells, steps in () if options.quick else _TUNED:
        key = {"solver": "tuned ipdg-cn", "setting": f"P{degree}, {cells} cells, {steps} step"}
        results.measure(key, _baseline, degree, cells, steps)

    solvers = []
    for entry in [e for e in paper_tables.published("dg") if e["example"] == "3d"][:count]:
        setting = f"{entry['cells']} cells, width {entry['width']}"
        settings = paper_tables.settings(entry, "dg", 0)
        row = results.measure({"solver": "dg", "setting": setting}, _networks, settings)
        entries.append(_beside_the_paper(entry, row))
        if (entry["cells"], entry["width"]) == (2, 320):
            key = {"solver": "dg, dense", "setting": setting}
            dense = results.measure(key, _networks, settings | {"method.solver": "dense"})
            ratios.append([row])
            solvers = [
                [
                    name,
                    error(run["l2"]),
                    seconds(run["parts"]["least_squares"]),
                    seconds(run["seconds"]),
                ]
                for name, run in (("sparse", row), ("dense", dense))
            ]
    ratios += [fastest(results.find(solver=name), _TARGET) for name in ("causal", "tuned ipdg-cn")]
    speedups = [
        [
            runs[0]["solver"],
            runs[0]["setting"],
            spread(runs, "l2"),
            spread(runs, "seconds", seconds),
            f"{baseline['seconds'] / middle(runs, 'seconds'):.1f}",
        ]
        for runs in [[baseline], *ratios]
        if runs
    ]
    header = ["solver", "setting", "L², paper", "L²", "H¹, paper", "H¹", "s, paper", "s"]
    results.write_tables(
        {
            "paper-timing": records.table(header, entries),
            "speed-ups": records.table(
                ["solver", "setting", "L²", "seconds", "speed-up"], speedups
            ),
            "least-squares": records.table(
                ["solver", "L²", "least squares, s", "whole solve, s"], solvers
            ),
        }
    )


if __name__ == "__main__":
    main()
