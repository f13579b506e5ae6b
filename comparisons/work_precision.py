"""Error against time and against unknowns, for all methods, on the paper's examples and a shot."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from comparisons import models, paper_tables, records
from comparisons.charts import by_setting, draw_frontier, fastest
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds, spread
from comparisons.runs import solve_baseline, solve_case

_METHODS = ("causal", "polynomial", "dg", "c0", "c1", "ipdg-cn")
_NORMS = {"paper_1d": "l2", "paper_2d": "l2", "paper_3d": "l2_final", "shot": "misfit"}
_TARGETS = (1e-2, 1e-3, 1e-5)
# (cells, slabs, width), at widths that complete a polynomial degree.
_CAUSAL = {
    "paper_1d": [(10, 10, 66), (16, 16, 66), (10, 10, 153), (16, 16, 153), (10, 10, 325)],
    "paper_2d": [(3, 1, 56), (4, 1, 84), (4, 2, 120), (4, 2, 220), (4, 4, 286)],
    "paper_3d": [(3, 2, 70), (4, 3, 126), (6, 3, 126), (5, 4, 210), (3, 3, 330)],
}
# (cells, width) of the paper's entries; wider and finer ones are in paper_tables.
_PUBLISHED = {"1d": [(6, 160), (8, 160)], "2d": [(2, 160), (2, 320)], "3d": [(2, 80), (2, 160)]}
# (degree, cells, steps, ranks). Small problems are quicker on one rank.
_BASELINE = {
    "paper_1d": [(2, 60, 200, 1), (6, 30, 450, 1), (7, 36, 4600, 1)],
    "paper_2d": [(2, 8, 4, 1), (4, 6, 16, 1), (6, 6, 64, 1), (8, 5, 256, 1)],
    "paper_3d": [(2, 4, 1, 1), (4, 3, 1, 1), (4, 6, 1, 2), (6, 3, 1, 1)],
    "shot": [(2, 100, 400, 2), (5, 34, 900, 2), (5, 44, 2800, 2)],
}


def _ladder(case: str, method: str) -> Iterator[tuple[str, Row]]:
    """A label and the overrides of each setting, cheapest first."""
    if method == "ipdg-cn":
        for degree, cells, steps, ranks in _BASELINE[case]:
            settings = {"baseline.degree": degree, "baseline.cells": cells, "baseline.steps": steps}
            yield f"P{degree}, {cells} cells, {steps} steps", settings | {"ranks": ranks}
    elif method in ("causal", "polynomial"):
        features = {"method.activation": "polynomial"} if method == "polynomial" else {}
        for tolerance in (1e-2, 2e-3, 1e-4, 2e-5) if case == "shot" else ():
            yield f"tolerance {tolerance:g}", features | {"method.tolerance": tolerance}
        for cells, slabs, width in _CAUSAL.get(case, ()):
            sizes = {"mesh.cells": cells, "time.slabs": slabs, "method.width": width}
            yield f"{cells} cells, {slabs} slabs, width {width}", features | sizes
    elif case == "shot":  # A mesh that resolves the shot would not fit in memory.
        sizes = {"mesh.cells": 4, "time.slabs": 2, "method.width": 160}
        yield "4 cells, 2 slabs, width 160", sizes | {"method.name": method}
    else:
        for entry in paper_tables.published(method):
            if (
                entry["example"] == case[-2:]
                and (entry["cells"], entry["width"]) in _PUBLISHED[case[-2:]]
            ):
                yield (
                    f"{entry['cells']} cells, width {entry['width']}",
                    paper_tables.settings(entry, method, 0),
                )


def _measure(case: str, settings: Row, seed: int) -> Row:
    path = EXAMPLES / f"{case}.toml"
    reference = models.exact_traces(case) if case == "shot" else None
    if "ranks" in settings:
        row = solve_baseline(
            path, {k: v for k, v in settings.items() if k != "ranks"}, reference, settings["ranks"]
        )
    else:
        row = solve_case(path, settings | {"method.seed": seed}, reference)
    return {"error": row[_NORMS[case]], "seconds": row["seconds"], "unknowns": row["unknowns"]}


def _cell(rows: list[Row], target: float) -> str:
    best = fastest(rows, target)
    return spread(best, "seconds", seconds) if best else "–"


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "work_precision")
    cases = ["paper_2d"] if options.quick else list(_NORMS)
    figure = Figure(figsize=(3.4 * len(cases) + 1.5, 6.4), layout="constrained")
    lines = []
    _measure("paper_2d", {"method.width": 20}, 0)  # The first solve in a process loads libraries.
    for case, column in zip(cases, figure.subplots(2, len(cases), squeeze=False).T, strict=True):
        for method in _METHODS:
            is_random = method not in ("polynomial", "ipdg-cn") and (
                case != "shot" or method == "causal"
            )
            for label, settings in list(_ladder(case, method))[: 2 if options.quick else None]:
                for seed in range(3 if is_random and not options.quick else 1):
                    key = {"case": case, "method": method, "setting": label, "seed": seed}
                    results.measure(key, _measure, case, settings, seed)
            rows = results.find(case=case, method=method)
            best = min(by_setting(rows), key=lambda runs: middle(runs, "error"))
            lines.append(
                [case, method, *(_cell(rows, target) for target in _TARGETS), spread(best, "error")]
            )
            for axes, cost in zip(column, ("seconds", "unknowns"), strict=True):
                draw_frontier(axes, rows, cost, method)
        column[0].set_title(case)
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(results.stem.with_suffix(".png"), dpi=80)
    header = [
        "case",
        "method",
        *(f"s to {error(t).replace('.0', '')}" for t in _TARGETS),
        "best error",
    ]
    results.write_tables({"work-precision": records.table(header, lines)})


if __name__ == "__main__":
    main()
