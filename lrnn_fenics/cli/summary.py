"""What a run says of itself: summary.json, and its closing line."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lrnn_fenics.case.load import Case
from lrnn_fenics.methods.solution import Report, Traces
from lrnn_fenics.output.versions import versions

FORMAT = 1


@dataclass(frozen=True)
class Record:
    """What is left of a solved shot without its field; small enough to send between ranks."""

    number: int | None
    traces: Traces | None
    report: Report


def shot_summary(case: Case, record: Record) -> dict[str, Any]:
    return {
        **_describe(case, [record]),
        **_geometry(case, record),
        "trace_estimates": record.report.trace_estimates,
    }


def survey_summary(case: Case, records: Sequence[Record]) -> dict[str, Any]:
    return {
        **_describe(case, records),
        "shots": [
            {**_geometry(case, record), "error_estimate": record.report.error_estimate}
            for record in records
        ],
        "trace_estimates": [record.report.trace_estimates for record in records],
    }


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    """Write it last, since it lists the other files."""
    summary = summary | {"files": sorted(path.name for path in folder.iterdir())}
    entries = (f'  "{key}": {_layout(value)}' for key, value in summary.items())
    (folder / "summary.json").write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def closing_line(case: Case, records: Sequence[Record]) -> str:
    report = _worst(records)
    figures = [f"{len(records)} shots"] if len(records) > 1 else []
    figures.append(f"{report.settings['name']} method")
    figures.append(f"{report.unknowns:,} unknowns in {_seconds(records)['total']:.2f} s")
    if report.errors:
        figures.append(f"L2 error {report.errors['l2']:.1e}")
    if report.error_estimate is not None:
        figures.append(f"estimated error {report.error_estimate:.1e}")
    return f"{case.title}: {', '.join(figures)}"


def _describe(case: Case, records: Sequence[Record]) -> dict[str, Any]:
    report = _worst(records)
    return {
        "format": FORMAT,
        "title": case.title,
        "method": report.settings["name"],
        "spreading": case.problem.spreading,
        **({"quantity": traces.quantity or "u"} if (traces := records[0].traces) else {}),
        "settings": {
            "mesh": case.mesh_settings,
            "time": {"end": case.problem.end},
            "method": report.settings,
            "ranks": case.problem.mesh.comm.size,
        },
        "versions": versions(),
        "unknowns": report.unknowns,
        "seconds": _seconds(records),
        **({"errors": report.errors} if report.errors else {}),
        "error_estimate": report.error_estimate,
        "diagnostics": report.diagnostics,
    }


def _geometry(case: Case, record: Record) -> dict[str, Any]:
    return {
        "shot": record.number,
        "sources": [source.position.tolist() for source in case.shots[record.number]],
        "receivers": [] if record.traces is None else record.traces.positions.tolist(),
    }


def _worst(records: Sequence[Record]) -> Report:
    return max((record.report for record in records), key=lambda r: r.error_estimate or 0.0)


def _seconds(records: Sequence[Record]) -> dict[str, float]:
    """Shots are solved together, on one clock; the slowest rank's is that of the survey."""
    return max((record.report.seconds for record in records), key=lambda s: s["total"])


def _layout(value: Any) -> str:
    """JSON with a line for each entry of a list, and not for each of a survey's many numbers."""

    def dump(part: Any, indent: int | None = None) -> str:
        return json.dumps(part, indent=indent, default=lambda array: array.tolist())

    if isinstance(value, list) and value:
        return "[\n    " + ",\n    ".join(map(dump, value)) + "\n  ]"
    return dump(value, 2).replace("\n", "\n  ")
