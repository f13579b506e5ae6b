"""The sources and receivers of a case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.tables import read_table
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import require_memory
from lrnn_fenics.problem.sources import PointSource, Receivers, Ricker, SampledWavelet, Wavelet

_SOURCE_KEYS = (
    *("position", "positions", "line"),
    *("wavelet", "frequency", "delay", "amplitude", "shot"),
)
_RECEIVER_KEYS = ("positions", "line", "interval", "relative")
_COORDINATES: dict[int, list[tuple[str, ...]]] = {
    1: [("x",)],
    2: [("x",), ("y", "z", "depth")],
    3: [("x",), ("y",), ("z", "depth")],
}
_WAVELET_COLUMNS: list[tuple[str, ...]] = [("t", "time"), ("amplitude", "value", "s", "wavelet")]


type Shots = dict[int | None, list[PointSource]]


@dataclass(frozen=True)
class Survey:
    """Where a case shoots and records.

    Attributes:
        shots: The sources by shot number. Without numbers, they all fire together as shot None.
        from_points: The shots were given by `line` or `positions`, and not one by one.
    """

    shots: Shots
    receivers: Receivers | None
    from_points: bool

    @property
    def sources(self) -> list[PointSource]:
        return [source for shot in self.shots.values() for source in shot]

    @property
    def stations(self) -> Receivers | None:
        """Fixed receivers at every position that some shot uses."""
        return self.receivers and self.receivers.laid_out(list(self.shots.values()))[0]


def read_survey(document: Section, dim: int) -> Survey:
    sections = document.sections("source", _SOURCE_KEYS)
    from_points = any("line" in section or "positions" in section for section in sections)
    shots = (_shot_for_each_point if from_points else _numbered_shots)(sections, dim)
    return Survey(shots, _read_receivers(document, dim), from_points)


def _numbered_shots(sections: Sequence[Section], dim: int) -> Shots:
    shots: Shots = {}
    for section in sections:
        number = section.count("shot", 0) if "shot" in section else None
        shots.setdefault(number, []).extend(_sources(section, section.point("position", dim)[None]))
    if None in shots and len(shots) > 1:
        raise InputError("only some [[source]] entries have a `shot`; give it to all or to none")
    return dict(sorted(shots.items())) or {None: []}


def _shot_for_each_point(sections: Sequence[Section], dim: int) -> Shots:
    sources = []
    for section in sections:
        for key, remedy in (("position", "write positions = [[...]]"), ("shot", "delete it")):
            if key in section:
                raise section.error(
                    key,
                    "does not go with source.line or source.positions, where each point is a "
                    f"shot of its own, numbered from 1; {remedy}",
                )
        sources += _sources(section, _points(section, dim, "shots"))
    return {number: [source] for number, source in enumerate(sources, 1)}


def _sources(section: Section, points: Floats) -> list[PointSource]:
    """They share one wavelet, which is then analysed only once."""
    with section.blame():
        amplitude = section.number("amplitude") if "amplitude" in section else 1.0
        wavelet = _wavelet(section)
        return [PointSource(point, wavelet, amplitude) for point in points]


def _wavelet(section: Section) -> Wavelet:
    given = section.table.get("wavelet", "ricker")
    delay = section.number("delay") if "delay" in section else None
    if not isinstance(given, dict) and "." not in str(given):
        if "wavelet" in section:
            section.choice("wavelet", ("ricker", "FILE.csv"))
        return Ricker(section.number("frequency", above=0), delay)
    if "frequency" in section:
        raise section.error("frequency", "has no meaning for a wavelet from a file; delete it")
    times, values = _table(section, "wavelet", _WAVELET_COLUMNS).T
    with section.blame("wavelet"):
        return SampledWavelet(times + (delay or 0.0), values)


def _read_receivers(document: Section, dim: int) -> Receivers | None:
    if "receivers" not in document:
        return None
    section = document.section("receivers", _RECEIVER_KEYS)
    points, interval = _points(section, dim, "receivers"), section.number("interval", above=0)
    with section.blame():
        return Receivers(points, interval, relative=section.flag("relative"))


def _points(section: Section, dim: int, what: str) -> Floats:
    """Those of `positions`, a list or a file, and then those of each `line`."""
    parts = [np.zeros((0, dim))]
    if isinstance(section.table.get("positions"), str | dict):
        parts.append(_table(section, "positions", _COORDINATES[dim]))
    elif "positions" in section or "line" not in section:
        positions = section.array("positions")
        parts.append(positions.reshape(-1, 1) if dim == 1 and positions.ndim < 2 else positions)
        if parts[-1].shape[1:] != (dim,):
            raise section.error(
                "positions", f"does not fit a {dim}-D mesh; give rows of {dim} numbers"
            )
    for line in section.sections("line", ("start", "end", "count")):
        count = line.count("count")
        require_memory(2e4 * count, f"{line.path('count')} = {count:,}", f"use fewer {what}")
        parts.append(np.linspace(line.point("start", dim), line.point("end", dim), count))
    if not len(points := np.vstack(parts)):
        raise InputError(f"{section.name} has no points; give `positions` or a `line`")
    return points


def _table(section: Section, key: str, columns: Sequence[Sequence[str]]) -> Floats:
    """The CSV file that a key names, directly or as { file, decimal }."""
    if isinstance(section.get(key), dict):
        table = section.section(key, ("file", "decimal"))
        path = table.file("file")
        decimal = table.choice("decimal", (".", ",")) if "decimal" in table else None
    else:
        path, decimal = section.file(key), None
    with section.blame(key):
        return read_table(path, columns, decimal)
