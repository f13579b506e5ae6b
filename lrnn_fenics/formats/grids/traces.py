"""SEG-Y and Seismic Unix: a trace down each column of the grid, placed by its header."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import segyio

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.grids.layout import Axis, Hints, StoredGrid, axis_through, require_room
from lrnn_fenics.formats.grids.raw import check_stripes, looks_byte_swapped
from lrnn_fenics.formats.text import warn
from lrnn_fenics.linalg.arrays import Floats, Ints

_SEGY_FORMAT_BYTES = slice(3224, 3226)
_SEGY_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
_HEADER_BYTES = 240
# The first byte of each field in a trace's header, counted from 1 as in the standard, and its type.
_COMMON_FIELDS = {
    "record": (9, "i4"),
    "cdp": (21, "i4"),
    "scalar": (71, "i2"),
    "samples": (115, "u2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "group_x": (81, "i4"),
    "group_y": (85, "i4"),
}
_SEGY_FIELDS = _COMMON_FIELDS | {
    "cdp_x": (181, "i4"),
    "cdp_y": (185, "i4"),
    "inline": (189, "i4"),
    "crossline": (193, "i4"),
}
_SU_FIELDS = _COMMON_FIELDS | {
    "d1": (181, "f4"),
    "f1": (185, "f4"),
    "d2": (189, "f4"),
    "f2": (193, "f4"),
}

type _Headers = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class _TraceLayout:
    """The trace at each node of the surface, and the surface's axes."""

    traces: Ints
    axes: list[Axis]


def read_segy(path: Path, hints: Hints) -> StoredGrid:
    with path.open("rb") as file:
        code = file.read(3600)[_SEGY_FORMAT_BYTES]
    orders: tuple[Literal["big", "little"], ...] = ("big", "little")
    order = next((o for o in orders if int.from_bytes(code, o) in _SEGY_FORMATS), None)
    if order is None:
        raise InputError(
            f"{path} has no known SEG-Y sample format; save it with IBM or IEEE floats"
        )
    with (
        warnings.catch_warnings(action="error"),
        segyio.open(path, ignore_geometry=True, endian=order) as segy,
    ):
        require_room(path, (segy.tracecount, len(segy.samples)), segy.dtype.itemsize)
        values = np.atleast_2d(segy.trace.raw[:])
        headers = {name: segy.attributes(byte)[:] for name, (byte, _) in _SEGY_FIELDS.items()}
        interval = segy.bin[segyio.BinField.Interval] or segy.header[0][117]
    values, axes = _arrange(path, values, headers, hints)
    if hints.spacing is not None:
        # Cases that place a SEG-Y grid themselves have always had it start at 0.
        if hints.origin is None and any(axis.start for axis in axes):
            warn(
                f"{path} is taken to start at 0, though its headers put its first trace at "
                f"{', '.join(f'{axis.start or 0:g}' for axis in axes)}; give `origin`"
            )
        from_zero = [replace(axis, start=None) for axis in axes]
        return StoredGrid(values, [*from_zero, Axis()])
    step = interval % 2**16 / 1000
    if step and all(axis.step for axis in axes):
        warn(
            f"{path} is taken to have samples {step:g} apart, a thousandth of its sample interval; "
            "SEG-Y has no unit for depth, so check that, and give `spacing`"
        )
    return StoredGrid(values, [*axes, Axis(step=step)])


def read_su(path: Path, hints: Hints) -> StoredGrid:
    records = _su_records(path)
    require_room(path, records["values"].shape, 4)
    headers = {name: np.array(records[name]) for name in _SU_FIELDS}
    values, axes = _arrange(path, np.array(records["values"], dtype=np.float32), headers, hints)
    if len(axes) == 1 and (axes[0].step is None or _su_axis(headers, 2).step):
        across = _su_axis(headers, 2)
        # Traces that their coordinates have put in order must not be turned round again.
        axes = [axes[0] if axes[0].step and (across.step or 0.0) < 0 else across]
    return StoredGrid(values, [*axes, _su_axis(headers, 1)])


def _su_records(path: Path) -> np.ndarray:
    """The traces, in the byte order in which each has the same number of samples."""
    with path.open("rb") as file:
        count = file.read(_HEADER_BYTES)[114:116]
    for order in "<>":
        samples = int.from_bytes(count, "little" if order == "<" else "big")
        fields: Any = {name: (order + kind, byte - 1) for name, (byte, kind) in _SU_FIELDS.items()}
        dtype = np.dtype(fields | {"values": (f"{order}({samples},)f4", _HEADER_BYTES)})
        if samples and path.stat().st_size % dtype.itemsize == 0:
            records = np.memmap(path, dtype, "r")
            if (records["samples"] == samples).all() and not looks_byte_swapped(records["values"]):
                return records
    raise ValueError("it is not made of whole traces of one length")


def _su_axis(headers: _Headers, number: int) -> Axis:
    start = float(str(headers[f"f{number}"][0]))
    step = float(str(headers[f"d{number}"][0]))
    # Files converted from SEG-Y keep integers in these bytes, which read as minute floats.
    return Axis(None, start, step) if 1e-20 < abs(step) < 1e20 else Axis()


def _arrange(
    path: Path, values: np.ndarray, headers: _Headers, hints: Hints
) -> tuple[np.ndarray, list[Axis]]:
    """Traces (traces, samples) as a section or a cube, and its horizontal axes."""
    places, rounding = _places(headers)
    if cube := _cube(headers, places, rounding, hints):
        return values[cube.traces], cube.axes
    shape = hints.stored_shape
    if hints.dim == 3 and shape and shape[0] * shape[1] == len(values):
        if places.any() or np.ptp(headers.get("inline", 0)):
            warn(
                f"the trace headers of {path} do not describe a full, regular cube, so its traces "
                "are taken in the file's order; check that y runs faster than x in it"
            )
        values = values.reshape(*shape[:2], -1)
        check_stripes(path, values)
        return values, [Axis(), Axis()]
    line = _line(path, headers, places, rounding)
    is_sorted = (np.diff(line.traces) == 1).all()
    return (values if is_sorted else values[line.traces]), line.axes


def _places(headers: _Headers) -> tuple[Floats, float]:
    """Each trace's (x, y), or zeros, and the unit to which they are rounded."""
    scalars = headers["scalar"].astype(float)
    units = np.maximum(scalars, 1) / np.maximum(-scalars, 1)
    pairs = [
        np.column_stack([headers[f"{kind}_x"], headers[f"{kind}_y"]])
        for kind in ("cdp", "source", "group")
        if f"{kind}_x" in headers
    ]
    best = max(pairs, key=lambda pair: len(np.unique(pair, axis=0)))
    places = best * np.maximum(scalars, 1)[:, None] / np.maximum(-scalars, 1)[:, None]
    if not np.ptp(places, axis=0).any():
        places = 0 * places
    return places, float(units.max())


def _lattice(first: np.ndarray, second: np.ndarray) -> Ints | None:
    """The trace at each pair of values, if each pair occurs once and both values vary."""
    rows, i = np.unique(first, return_inverse=True)
    columns, j = np.unique(second, return_inverse=True)
    if min(len(rows), len(columns)) < 2 or len(rows) * len(columns) != len(i):
        return None
    traces = np.full((len(rows), len(columns)), -1)
    traces[i, j] = np.arange(len(i))
    return traces if traces.min() >= 0 else None


def _cube(headers: _Headers, places: Floats, rounding: float, hints: Hints) -> _TraceLayout | None:
    keys = [tuple(places.T)]
    if "inline" in headers:
        keys.append((headers["inline"], headers["crossline"]))
    if hints.dim == 3:  # Before SEG-Y had fields for them, line numbers went here.
        keys.append((headers["record"], headers["cdp"]))
    for first, second in keys:
        traces = _lattice(first, second)
        if traces is not None:
            break
    else:
        return None
    # How far each axis of the lattice runs along x and y.
    spans = places[[traces[-1, 0], traces[0, -1]]] - places[traces[0, 0]]
    if not spans.any(axis=1).all():
        shape = hints.stored_shape
        if shape and shape[:2] != traces.shape and shape[:2] == traces.shape[::-1]:
            traces = traces.T
        return _TraceLayout(traces, [Axis(), Axis()])
    if abs(spans[0, 0] * spans[1, 1]) < abs(spans[0, 1] * spans[1, 0]):
        traces = traces.T
        spans = spans[::-1]
    traces = np.flip(traces, tuple(np.flatnonzero(spans.diagonal() < 0).tolist()))
    edges = places[traces[:, 0]], places[traces[0]]
    return _TraceLayout(traces, [_axis_along(edge, rounding) for edge in edges])


def _line(path: Path, headers: _Headers, places: Floats, rounding: float) -> _TraceLayout:
    """Traces by their coordinate if the line runs along an axis, and else by their number."""

    def is_distinct(key: np.ndarray) -> bool:
        return len(np.unique(key)) == len(places)

    extent = np.ptp(places, axis=0)
    along = places[:, extent.argmax()]
    numbers = [headers[name] for name in ("cdp", "crossline", "inline") if name in headers]
    keys = [along, *numbers] if extent.min() <= rounding else [*numbers, along]
    key = next(filter(is_distinct, keys), None)
    if key is None:
        if (np.diff(along) < 0).any():
            warn(
                f"the headers of {path} repeat positions, so the order of its traces is taken from "
                "the file, though their coordinates do not rise; check that it is one section"
            )
        return _TraceLayout(np.arange(len(places)), [Axis()])
    traces = np.argsort(key)
    if is_distinct(along):
        return _TraceLayout(traces, [_axis_along(places[traces], rounding)])
    return _TraceLayout(traces, [Axis(even=axis_through(None, key[traces]).even)])


def _axis_along(places: Floats, rounding: float) -> Axis:
    """Coordinates along a line of traces: x or y, or if both vary, the distance from its start."""
    extent = np.ptp(places, axis=0)
    if extent.min() <= rounding:
        return axis_through(None, places[:, extent.argmax()], rounding)
    return axis_through(None, np.linalg.norm(places - places[0], axis=1), 2 * rounding)
