"""Time and memory against the number of cells, of slabs and of ranks."""

import tempfile
from pathlib import Path

import numpy as np

import lrnn_fenics
from comparisons import records
from comparisons.records import EXAMPLES, Records, Row, error, seconds
from comparisons.runs import overrides, run_command

# Standing waves move every cell from the start, so no work is skipped. Cells have side 1.
_CASE = """
material = { speed = 1.0, gamma = 0.01, eta = 1e-4 }
boundary = { on = "all", type = "dirichlet" }
receivers = { interval = 0.1 }
"""


def _standing(side: int, slabs: int, dim: int = 2) -> Row:
    # Many modes, all of which fit the sides, so that the solution is smooth and does not repeat.
    beat = 2 * np.pi * max(1, side // 14) / side
    factors = (f"sin(pi*{axis}) * exp(cos({beat!r}*{axis}))" for axis in "xyz"[:dim])
    return {
        "mesh.box": [[0] * dim, [side] * dim],
        "mesh.cells": side,
        "time.end": 0.8 * slabs,
        "time.slabs": slabs,
        "initial.u": " * ".join(factors),
        "receivers.positions": [[side / 2 + 0.3] * dim],
    }


def _measure(path: Path, settings: Row, ranks: int = 1, compare: bool = False) -> Row:
    reference = None
    if compare:
        case = lrnn_fenics.load_case(path, overrides(settings))
        traces = lrnn_fenics.solve(case.problem, case.method, keep=[]).traces
        reference = traces.values if traces else None
    row = run_command(path, settings, reference, ranks=ranks, threads=1)
    return row | {"marching": row["parts"]["slabs"] + row["parts"]["loads"]}


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "scaling")
    sizes = [(14, 4), (28, 4)] if options.quick else [(42, 32), (84, 32), (133, 32), (42, 320)]
    growth = []
    sharing = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "standing.toml")
        path.write_text(_CASE, encoding="utf-8")
        for dim, side, slabs in [
            *((2, *size) for size in sizes),
            *[(3, 14, 8)] * (not options.quick),
        ]:
            key = {"series": "size", "dim": dim, "cells": side**dim, "slabs": slabs}
            row = results.measure(key, _measure, path, _standing(side, slabs, dim))
            per_slab = row["marching"] / slabs
            growth.append(
                [
                    f"{dim}-D, {side**dim:,}",
                    slabs,
                    f"{row['unknowns'] // slabs:,}",
                    seconds(row["seconds"] - row["marching"]),
                    f"{per_slab:.3f}",
                    f"{1e6 * per_slab / side**dim:.0f}",
                    f"{row['gib']:.2f}",
                ]
            )
        cases = {"standing waves": (path, _standing(*(sizes[0] if options.quick else (84, 64))))}
        if not options.quick:
            cases["dipping"] = EXAMPLES / "dipping.toml", {}
        for name, case in cases.items():
            one, two = (
                results.measure(
                    {"series": "ranks", "case": name, "ranks": ranks}, _measure, *case, ranks, True
                )
                for ranks in (1, 2)
            )
            times = [seconds(row["seconds"]) for row in (one, two)]
            difference = np.max([row["misfit"] for row in (one, two)])
            sharing.append(
                [name, *times, f"{one['seconds'] / two['seconds']:.2f}", error(difference)]
            )
    header = [
        "cells",
        "slabs",
        "unknowns in a slab",
        "set-up, s",
        "s per slab",
        "µs per cell and slab",
        "GiB",
    ]
    ranks_header = ["case", "1 rank, s", "2 ranks, s", "speed-up", "difference in traces"]
    results.write_tables(
        {"growth": records.table(header, growth), "ranks": records.table(ranks_header, sharing)}
    )


if __name__ == "__main__":
    main()
