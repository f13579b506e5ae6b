"""The sources and receivers of a case."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.tables import read_table
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import require_memory
from lrnn_fenics.problem.sources import PointSource, Receivers, Ricker, SampledWavelet, Wavelet

_SOURCE_KEYS = ("position", "wavelet", "frequency", "delay", "amplitude", "shot")
_COORDINATES: dict[int, list[tuple[str, ...]]] = {
    1: [("x",)],
    2: [("x",), ("y", "z", "depth")],
    3: [("x",), ("y",), ("z", "depth")],
}
_WAVELET_COLUMNS: list[tuple[str, ...]] = [("t", "time"), ("amplitude", "value", "s", "wavelet")]


def read_shots(document: Section, dim: int) -> dict[int | None, list[PointSource]]:
    """The sources by shot number. Without numbers, they all fire together as shot None."""
    shots: dict[int | None, list[PointSource]] = {}
    for section in document.sections("source", _SOURCE_KEYS):
        with section.blame():
            amplitude = section.number("amplitude") if "amplitude" in section else 1.0
            source = PointSource(section.point("position", dim), _wavelet(section), amplitude)
        shots.setdefault(section.count("shot", 0) if "shot" in section else None, []).append(source)
    if None in shots and len(shots) > 1:
        raise InputError("only some [[source]] entries have a `shot`; give it to all or to none")
    return dict(sorted(shots.items())) or {None: []}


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


def read_receivers(document: Section, dim: int) -> Receivers | None:
    if "receivers" not in document:
        return None
    section = document.section("receivers", ("positions", "line", "interval"))
    parts = []
    if isinstance(section.table.get("positions"), str | dict):
        parts.append(_table(section, "positions", _COORDINATES[dim]))
    elif "positions" in section or "line" not in section:
        positions = section.array("positions")
        parts.append(positions.reshape(-1, 1) if dim == 1 and positions.ndim < 2 else positions)
        if parts[0].shape[1:] != (dim,):
            raise section.error(
                "positions", f"does not fit a {dim}-D mesh; give rows of {dim} numbers"
            )
    for line in section.sections("line", ("start", "end", "count")):
        count = line.count("count")
        require_memory(2e4 * count, f"{line.path('count')} = {count:,}", "use fewer receivers")
        parts.append(np.linspace(line.point("start", dim), line.point("end", dim), count))
    with section.blame():
        return Receivers(
            np.vstack(parts or [np.zeros((0, dim))]), section.number("interval", above=0)
        )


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
