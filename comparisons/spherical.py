"""Point sources over a section: against Devito in 3-D, and against line sources.

Devito is optional: `make devito` installs it. The rock is that of examples/marine_model.py.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from comparisons import devito_survey, marine, race, records
from comparisons.marine import PointSurvey, Survey
from comparisons.records import Records, error, seconds
from comparisons.runs import in_own_process
from comparisons.survey_runs import solve_ours

_LOOSE = 1e-2
_TIGHT = 1e-3
_REFERENCE = {"method.tolerance": 1e-4, "method.seed": 7}
_MORE_SHOTS = 10


def _small_section(survey: Survey, is_quick: bool) -> PointSurvey:
    """Undamped, and small enough for runs in 3-D whose sides send back no echo."""
    section = PointSurvey(**vars(survey.undamped()))
    if is_quick:
        return section
    # With more channels, one would lie within two nodes of a source, and set Devito's spacing.
    return replace(section.window(1600.0, 700.0), end=1.4, shots=6, channels=8)


def _against_devito(
    results: Records, section: PointSurvey, options: argparse.Namespace
) -> dict[str, str]:
    settings = _REFERENCE | ({"method.tolerance": _TIGHT} if options.quick else {})
    reference, estimate = race.reference_traces(results, section, settings)
    seeds = {_LOOSE: 1} if options.quick else {_LOOSE: 3, _TIGHT: 1}
    ours = race.our_runs(results, section, reference, seeds)
    rungs = []
    if options.devito.exists():
        rungs = devito_survey.search(results, section, reference, _TIGHT, options)
    else:
        print(f"note: {options.devito} is missing, so Devito is left out", file=sys.stderr)
    lines = [race.race_line(target, section.shots, ours, rungs) for target in seeds]
    if not options.quick:
        dense = replace(section, shots=_MORE_SHOTS * section.shots)
        ours_dense = race.our_runs(results, dense, reference, {_LOOSE: 1})
        lines.insert(1, race.race_line(_LOOSE, dense.shots, ours_dense, rungs))
    return {
        "spherical-race": records.table(race.race_header(section), lines),
        "spherical-devito": race.devito_table(rungs, section.shots, estimate),
    }


def _against_lines(results: Records, survey: Survey) -> dict[str, str]:
    """The whole survey, with each kind of source."""
    rows = [
        results.measure(
            {"survey": each.digest, "spreading": spreading},
            in_own_process,
            solve_ours,
            each,
            {"method.tolerance": _LOOSE},
        )
        for spreading, each in (("cylindrical", survey), ("spherical", PointSurvey(**vars(survey))))
    ]
    lines = [
        [
            row["spreading"],
            row["solves"],
            error(row["estimate"]),
            seconds(row["seconds"]),
            f"{row['seconds'] / rows[0]['seconds']:.1f}",
            f"{row['gib']:.2f}",
        ]
        for row in rows
    ]
    header = ["spreading", "solves at each frequency", "estimated error", "s", "time ratio", "GiB"]
    return {"spherical-cost": records.table(header, lines)}


def main() -> None:
    parser = records.parser(__doc__)
    add = parser.add_argument
    add("--devito", type=Path, default=Path(".venv-devito/bin/python"), help="its Python")
    add("--seconds", type=float, default=120.0, help="about how long Devito may run")
    options = parser.parse_args()
    survey = Survey.small() if options.quick else marine.default_survey()
    results = Records(options, "spherical")
    tables = _against_devito(results, _small_section(survey, options.quick), options)
    results.write_tables(tables | _against_lines(results, survey))


if __name__ == "__main__":
    main()
