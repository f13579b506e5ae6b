"""Sun and Wang's 111 LRNN results beside this project's, and beside the causal method."""

import csv
import warnings
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import lrnn_fenics
from comparisons import records
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds
from comparisons.runs import overrides, solve_case
from lrnn_fenics.machine.threads import thread_count

_SIZE = ("example", "slabs", "cells", "width")
_SCHEMES = ("dg", "c0", "c1")
_GOAL = 3.0
_NARROWEST_JUDGED = 160


def published(*methods: str) -> list[Row]:
    """The paper's entries for these methods. Its 3-D errors are those at the final time."""
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] in methods]

    def typed(text: str) -> int | float | str:
        return int(text) if text.isdigit() else float(text) if "." in text else text

    return [{name: typed(text) for name, text in row.items() if text} for row in rows]


def settings(entry: Row, method: str, seed: int) -> Row:
    chosen = {
        "mesh.cells": entry["cells"],
        "time.slabs": entry["slabs"],
        "method.name": method,
        "method.width": entry["width"],
        "method.seed": seed,
    }
    names = () if method == "causal" else ("weight_range", "penalty", "quadrature", "collocation")
    return chosen | {f"method.{name}": entry[name] for name in names if name in entry}


def solve_entry(entry: Row, method: str, seed: int) -> Row:
    row = solve_case(EXAMPLES / f"paper_{entry['example']}.toml", settings(entry, method, seed))
    suffix = "_final" if entry["example"] == "3d" else ""
    kept = {name: row[name] for name in ("seconds", "gib")}
    return {"l2": row["l2" + suffix], "h1": row["h1" + suffix], **kept, "threads": thread_count()}


def _key(entry: Row, method: str) -> Row:
    return {name: entry[name] for name in _SIZE} | {"method": method}


def _cost(entry: Row) -> float:
    dim = int(entry["example"][0])
    return float(entry["slabs"] * entry["cells"] ** dim * min(entry["width"], 150 * dim) * dim)


def _filled_columns(header: list[str], rows: list[list[str]]) -> str:
    kept = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    names, *values = zip(*kept, strict=True)
    return records.table(names, values)


def _tables(results: Records, entries: list[Row]) -> dict[str, str]:
    header = ["slabs", "cells", "width", "L², paper", "L²", "H¹, paper", "H¹", "s, paper", "s"]
    lines: dict[str, list[list[str]]] = {}
    misses = []
    ratios = []
    for entry in entries:
        ours, causal = (results.find(**_key(entry, m)) for m in (entry["method"], "causal"))
        l2, h1, time = (middle(ours, n) if ours else np.nan for n in ("l2", "h1", "seconds"))
        size = [entry[name] for name in _SIZE[1:]]
        if entry["width"] >= _NARROWEST_JUDGED:
            ratios.append(l2 / entry["l2"])
            if not ratios[-1] <= _GOAL:
                outcome = f"{ratios[-1]:.1f} times" if ours else "not run"
                misses.append([entry["example"], entry["method"], *size, outcome])
        line = [
            *size,
            error(entry["l2"]),
            records.spread(ours, "l2") if ours else "not run",
            error(entry["h1"]),
            error(h1) if ours else "",
            seconds(entry["seconds"]) if "seconds" in entry else "",
            seconds(time) if ours else "",
            f"{error(middle(causal, 'l2'))} in {seconds(middle(causal, 'seconds'))} s"
            if causal
            else "",
        ]
        lines.setdefault(f"paper-{entry['example']}-{entry['method']}", []).append(line)
    summary = (
        f"Of the {len(ratios)} entries of width {_NARROWEST_JUDGED} or more, "
        f"{len(ratios) - len(misses)} are within {_GOAL:g} times the paper's L² error, or better. "
        f"The median ratio is {np.nanmedian(ratios):.2f} and the largest {np.nanmax(ratios):.1f}. "
        f"The largest run took {max(row['gib'] for row in results.find()):.1f} GiB."
    )
    if misses:
        summary += "\n\n" + records.table(["example", "scheme", *header[:3], "L² error"], misses)
    tables = {name: _filled_columns([*header, "causal L²"], rows) for name, rows in lines.items()}
    return {"paper-summary": summary} | tables


def _draw_error_maps(entries: list[Row], path: Path) -> None:
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    grid = np.linspace(0, 1, 300)
    for axis, entry in zip(axes[1:], entries, strict=True):
        chosen = overrides(settings(entry, entry["method"], 0))
        case = lrnn_fenics.load_case(EXAMPLES / "paper_1d.toml", chosen)
        with warnings.catch_warnings(action="ignore"):
            u = lrnn_fenics.solve(case.problem, case.method).evaluate(grid, grid[:, None])
        assert case.problem.exact
        exact = case.problem.exact.u(grid[:, None], grid[:, None], np.zeros(len(grid), dtype=int))
        scale = LogNorm(1e-6, 1e-1, clip=True)
        errors = axis.imshow(
            abs(u - exact), origin="lower", extent=(0, 1, 0, 1), norm=scale, cmap="magma"
        )
        axis.set(title=f"{entry['method']}: absolute error", xlabel="x")
    figure.colorbar(errors, ax=axes[-1])
    figure.colorbar(axes[0].imshow(exact, origin="lower", extent=(0, 1, 0, 1)), ax=axes[0])
    axes[0].set(title="exact solution", xlabel="x", ylabel="t")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument(
        "--methods", nargs="*", default=[*_SCHEMES, "causal"], help="run only these"
    )
    options = parser.parse_args()
    results = Records(options, "paper_tables")
    entries = published(*_SCHEMES)
    coarsest = [e for e in entries if e["cells"] == (6 if e["example"] == "1d" else 2)]
    maps = [e for e in entries if (e["example"], e["cells"], e["width"]) == ("1d", 8, 320)]
    if options.quick:
        entries = [e for e in coarsest if e["width"] == _NARROWEST_JUDGED]
        maps = entries[:3]
    for entry in sorted(entries, key=_cost):
        for method in (entry["method"], "causal"):
            if method in options.methods:
                for seed in range(3 if entry in coarsest and not options.quick else 1):
                    key = _key(entry, method) | {"seed": seed}
                    results.measure(key, solve_entry, entry, method, seed)
    results.write_tables(_tables(results, entries))
    _draw_error_maps(maps, results.stem.with_suffix(".png"))


if __name__ == "__main__":
    main()
