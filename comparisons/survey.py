"""A marine survey by the harmonic method: against Devito, as it grows, and in other spaces.

Devito is optional: `make devito` installs it. The model is that of examples/marine_model.py,
unless --grid gives another.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import lrnn_fenics as lrnn
from comparisons import marine, race, records, spaces
from comparisons.marine import Survey
from comparisons.records import Records, Row, seconds
from comparisons.runs import in_own_process
from comparisons.survey_runs import solve_ours

_SCALING_SETTINGS = {"method.tolerance": 1e-2}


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
    rows: list[Row] = []
    lines = []
    for title, each, ranks, threads, against in runs[:2] if options.quick else runs:
        key = {"survey": each.digest, "run": title}
        run = partial(in_own_process, ranks=ranks, threads=threads)
        row = results.measure(key, run, solve_ours, each, _SCALING_SETTINGS)
        rows.append(row)
        lines.append(
            [
                title,
                seconds(row["seconds"]),
                f"{row['seconds'] / rows[against]['seconds']:.2f}",
                f"{row['gib']:.2f}",
                row["frequencies"],
                f"{row['unknowns']:,}",
                f"{row['flops'] / 1e9:.2f}",
                f"{row['share']:.0%}",
            ]
        )
    header = ["run", "s", "time ratio", "GiB in a rank", "frequencies", "unknowns in each"]
    header += ["Gflop in each", "share of zgemm's rate"]
    return {"survey-scaling": records.table(header, lines)}


_PARTS: dict[str, Callable[[Records, Survey, argparse.Namespace], dict[str, str]]] = {
    "race": race.compare,
    "scaling": scaling,
    "spaces": spaces.compare,
}
_PHYSICS = ["viscous", "acoustic"]


def _run(part: str, survey: Survey, suffix: str, options: argparse.Namespace) -> None:
    results = Records(options, f"survey_{part}{suffix}")
    tables = _PARTS[part](results, survey, options)
    results.write_tables({name + suffix: table for name, table in tables.items()})


def main() -> None:
    parser = records.parser(__doc__)
    marine.add_options(parser)
    add = parser.add_argument
    add("--part", nargs="+", choices=_PARTS, default=list(_PARTS), help="by default, all")
    add("--physics", nargs="+", choices=_PHYSICS, default=_PHYSICS, help="to race; by default, all")
    add("--devito", type=Path, default=Path(".venv-devito/bin/python"), help="its Python")
    add("--seconds", type=float, default=120.0, help="about how long Devito may run in a race")
    add("--area", type=float, default=10.0, help="the large model's area; 1 leaves it out")
    add("--cells", type=int, nargs=2, default=[10, 4], help="the spaces' window, across and down")
    options = parser.parse_args()
    if min(options.cells) < 3:
        parser.error("--cells must be 3 or more each way, to hold the shots and receivers")
    try:
        survey = Survey.of(options)
    except lrnn.InputError as problem:
        parser.error(str(problem))
    suffix = marine.name_of(options)
    for part in options.part:
        if part != "race" or "viscous" in options.physics:
            _run(part, survey, suffix, options)
        if part == "race" and "acoustic" in options.physics:
            _run(part, survey.undamped(), f"-acoustic{suffix}", options)


if __name__ == "__main__":
    main()
