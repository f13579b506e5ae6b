"""The sources and receivers of a case."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from lrnn_fenics.case.formula import AXES
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.tables import read_table
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.problem.sources import (
    RECORDS,
    PointSource,
    Receivers,
    Ricker,
    SampledWavelet,
    Wavelet,
)

_PLACE_KEYS = ("positions", "line", "depth", "surface")
SOURCE_KEYS = ("position", *_PLACE_KEYS, "wavelet", "frequency", "delay", "amplitude", "shot")
RECEIVER_KEYS = (*_PLACE_KEYS, "interval", "relative", "records", "direction")
_COORDINATES: dict[int, list[tuple[str, ...]]] = {
    1: [("x",)],
    2: [("x",), ("y", "z", "depth")],
    3: [("x",), ("y",), ("z", "depth")],
}
_WAVELET_COLUMNS: list[tuple[str, ...]] = [("t", "time"), ("amplitude", "value", "s", "wavelet")]


type Shots = dict[int | None, list[PointSource]]


@dataclass(frozen=True)
class Depth:
    """A vertical distance below the surface. `upward` is None if the case does not say."""

    distance: float
    upward: bool | None


@dataclass(frozen=True)
class Survey:
    """Where a case shoots and records.

    Attributes:
        shots: The sources by shot number. Without numbers, they all fire together as shot None.
        from_points: The shots were given by `line` or `positions`, and not one by one.
        source_depths: The sources whose last coordinate is provisional until there is a mesh to
            find the surface on; likewise `receiver_depth`.
        upward: The last coordinate is height, and not depth; None if the case does not say.
        ground: Where it is height, that of the surface over each shot's first source.
    """

    shots: Shots
    receivers: Receivers | None
    from_points: bool
    source_depths: list[tuple[Depth, list[PointSource]]]
    receiver_depth: Depth | None
    upward: bool | None
    ground: dict[int | None, float] | None = None

    @property
    def sources(self) -> list[PointSource]:
        return [source for shot in self.shots.values() for source in shot]

    @property
    def stations(self) -> Receivers | None:
        """Fixed receivers at every position that some shot uses."""
        if not self.receivers:
            return None
        stations, _ = self.receivers.laid_out(list(self.shots.values()))
        return stations


def read_survey(document: Section, mesh: Section, dim: int) -> Survey:
    stated = stated_upward(mesh, dim)
    sections = document.sections("source", SOURCE_KEYS)
    from_points = any("line" in section or "positions" in section for section in sections)
    groups = [_sources(section, dim, from_points) for section in sections]
    if from_points:
        shots: Shots = {number: [source] for number, source in enumerate(chain(*groups), 1)}
    else:
        shots = _numbered_shots(sections, groups)
    depths = [read_depth(section, dim, stated) for section in sections]
    buried = [(depth, group) for depth, group in zip(depths, groups, strict=True) if depth]
    receivers = None
    receiver_depth = None
    if "receivers" in document:
        section = document.section("receivers", RECEIVER_KEYS)
        points = read_points(section, dim, "receivers")
        interval = section.number("interval", above=0)
        with section.blame():
            receivers = Receivers(points, interval, relative=section.flag("relative"))
        receiver_depth = read_depth(section, dim, stated)
    ways = {depth.upward for depth in (*depths, receiver_depth) if depth} - {None}
    return Survey(
        shots=shots,
        receivers=receivers,
        from_points=from_points,
        source_depths=buried,
        receiver_depth=receiver_depth,
        # Stations on both sides, as round a specimen, do not tell which is the top.
        upward=ways.pop() if stated is None and len(ways) == 1 else stated,
    )


def fit_instruments(document: Section, receivers: Receivers | None) -> None:
    """Tell the receivers what they record."""
    if receivers is None:
        return
    section = document.section("receivers", RECEIVER_KEYS)
    dim = receivers.positions.shape[1]
    if "records" in section:
        receivers.records = section.choice("records", RECORDS)
    if isinstance(section.table.get("direction"), str):
        axes = dict(zip(AXES, np.eye(dim), strict=False))
        axes |= {f"-{name}": -vector for name, vector in axes.items()}
        receivers.direction = axes[section.choice("direction", axes)]
    elif "direction" in section:
        with section.blame("direction"):
            receivers.direction = section.point("direction", dim)


def stated_upward(mesh: Section, dim: int) -> bool | None:
    if "vertical" not in mesh:
        return None
    if dim == 1:
        raise mesh.error("vertical", "has no meaning in 1-D; delete it")
    return mesh.choice("vertical", ("depth", "height")) == "height"


def _numbered_shots(sections: Sequence[Section], groups: Sequence[list[PointSource]]) -> Shots:
    shots: Shots = {}
    for section, sources in zip(sections, groups, strict=True):
        number = section.count("shot", 0) if "shot" in section else None
        shots.setdefault(number, []).extend(sources)
    if None in shots and len(shots) > 1:
        raise InputError("only some [[source]] entries have a `shot`; give it to all or to none")
    return dict(sorted(shots.items())) or {None: []}


def _sources(section: Section, dim: int, from_points: bool) -> list[PointSource]:
    """Those of one entry. They share a wavelet, which is then analysed only once."""
    for key, remedy in (("position", "write positions = [[...]]"), ("shot", "delete it")):
        if from_points and key in section:
            raise section.error(
                key,
                "does not go with source.line or source.positions, where each point is a shot of "
                f"its own, numbered from 1; {remedy}",
            )
    points = read_points(section, dim, "shots") if from_points else read_position(section, dim)
    with section.blame():
        amplitude = section.number("amplitude") if "amplitude" in section else 1.0
        wavelet = read_wavelet(section)
        return [PointSource(point, wavelet, amplitude) for point in points]


def read_position(section: Section, dim: int) -> Floats:
    """Shape (1, dim)."""
    depth = read_depth(section, dim)
    return _completed(_point(section, "position", dim, depth)[None], depth)


def read_wavelet(section: Section) -> Wavelet:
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


def read_depth(section: Section, dim: int, upward: bool | None = None) -> Depth | None:
    if "depth" not in section:
        if "surface" in section:
            raise section.error("surface", "has no meaning without `depth`; add that, or delete it")
        return None
    if dim == 1:
        raise section.error("depth", "has no meaning in 1-D; give the coordinate itself")
    low, high = AXES[dim - 1] + "min", AXES[dim - 1] + "max"
    if "surface" in section:
        upward = section.choice("surface", (low, high)) == high
    return Depth(section.number("depth", at_least=0), upward)


def read_points(section: Section, dim: int, what: str) -> Floats:
    """Those of `positions`, a list or a file, and then those of each `line`."""
    depth = read_depth(section, dim)
    width = dim - 1 if depth else dim
    parts = [np.zeros((0, width))]
    if isinstance(section.table.get("positions"), str | dict):
        parts.append(_table(section, "positions", _COORDINATES[dim][:width]))
    elif "positions" in section or "line" not in section:
        positions = section.array("positions")
        parts.append(positions.reshape(-1, 1) if width == 1 and positions.ndim < 2 else positions)
        if parts[-1].shape[1:] != (width,):
            complaint = f"does not fit a {dim}-D mesh; give rows of {dim} numbers"
            raise section.error("positions", _only_horizontal(dim) if depth else complaint)
    for line in section.sections("line", ("start", "end", "count")):
        count = line.count("count")
        require_memory(2e4 * count, f"{line.path('count')} = {count:,}", f"use fewer {what}")
        start = _point(line, "start", dim, depth)
        end = _point(line, "end", dim, depth)
        parts.append(np.linspace(start, end, count))
    points = np.vstack(parts)
    if not len(points):
        raise InputError(f"{section.name} has no points; give `positions` or a `line`")
    return _completed(points, depth)


def _point(section: Section, key: str, dim: int, depth: Depth | None) -> Floats:
    if depth and section.array(key).size != dim - 1:
        raise section.error(key, _only_horizontal(dim))
    return section.point(key, dim - 1 if depth else dim)


def _only_horizontal(dim: int) -> str:
    return f"does not go with `depth`; give only {' and '.join(AXES[: dim - 1])} for each point"


def _completed(points: Floats, depth: Depth | None) -> Floats:
    return np.column_stack([points, np.full(len(points), depth.distance)]) if depth else points


def _table(section: Section, key: str, columns: Sequence[Sequence[str]]) -> Floats:
    """The CSV file that a key names, directly or as { file, decimal }."""
    if isinstance(section.get(key), dict):
        table = section.section(key, ("file", "decimal"))
        path = table.file("file")
        decimal = table.choice("decimal", (".", ",")) if "decimal" in table else None
    else:
        path = section.file(key)
        decimal = None
    with section.blame(key):
        return read_table(path, columns, decimal)
