"""Gathers as SEG-Y revision 1, with IEEE floats."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.segy_headers import AXES_OF, FILE_HEADER, HEIGHT_TEXT, OUR_TEXT, trace_type
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.methods.solution import Traces
from lrnn_fenics.problem.sources import finite_array

# Revision 1 has signed fields.
_MOST_SHORT = 2**15 - 1
_MOST_INTEGER = 2**31 - 1
_IEEE_FLOAT = 5
_REVISION_1 = 0x0100
_TEXT = {1: OUR_TEXT, 39: "SEG Y REV1", 40: "END TEXTUAL HEADER"}


def check_segy(
    interval: float, samples: int, positions: Floats, shot: int | None, ground: ArrayLike
) -> int:
    """Refuse what the format cannot hold, and return the factor that makes coordinates whole."""
    microseconds = interval * 1e6
    whole = round(microseconds)
    if abs(microseconds - whole) > 1e-6 or not 1 <= whole <= _MOST_SHORT:
        raise InputError(
            f"SEG-Y needs a sample interval of 1 to {_MOST_SHORT} whole microseconds, and "
            f"receivers.interval = {interval:g} s is {microseconds:.8g}; change the interval"
        )
    if samples > _MOST_SHORT:
        raise InputError(
            f"SEG-Y holds {_MOST_SHORT} samples in a trace, and these have {samples}; "
            "use a longer receivers.interval or an earlier time.end"
        )
    if (shot or 0) > _MOST_INTEGER:
        raise InputError(f"SEG-Y cannot hold shot = {shot}; number shots up to {_MOST_INTEGER}")
    largest = max(np.abs(positions).max(), np.abs(ground).max())
    factor = next((10**n for n in range(4, -1, -1) if largest * 10**n <= _MOST_INTEGER / 2), 0)
    moved = np.abs(np.round(positions * factor) / (factor or 1) - positions).max()
    if not factor or moved > 1e-3 * (np.ptp(positions, axis=0).max() or largest):
        raise InputError(
            f"SEG-Y holds coordinates as integers with at most four decimals, which would move "
            f"these, of up to {largest:.6g}, by {moved:.2g}; use another unit of length or origin"
        )
    return factor


def write_segy(
    traces: Traces | Sequence[Traces],
    path: str | PathLike[str],
    source: ArrayLike | None = None,
    *,
    shot: int | Sequence[int] | None = None,
    upward: bool = False,
    ground: ArrayLike = 0.0,
) -> None:
    """Write one gather, or a survey's list of them. Times are in seconds.

    Args:
        source: The position for the headers; for a survey, one for each gather.
        shot: The field record number, 0 by default. For a survey, the first of them, 1 by
            default, or one for each gather.
        upward: The last coordinate is height. By default it is depth.
        ground: The last coordinate of the surface over the source, from which its depth is
            measured; one for all gathers or for each.
    """
    gathers = [traces] if isinstance(traces, Traces) else list(traces)
    if not gathers or not all(isinstance(gather, Traces) for gather in gathers):
        raise InputError(
            "write_segy needs a solution's `traces`, or a list with those of each shot"
        )
    times = gathers[0].times
    dim = gathers[0].positions.shape[1]
    if not all(np.array_equal(gather.times, times) for gather in gathers):
        raise InputError("the gathers have different sample times; write them to separate files")
    if shot is None:
        shot = 0 if isinstance(traces, Traces) else 1
    numbers = np.asarray(shot)
    if not numbers.ndim:
        numbers = numbers + np.arange(len(gathers))
    sources = np.zeros((0, dim)) if source is None else finite_array("the source", source)
    if len(numbers) != len(gathers) or sources.size not in (0, dim * len(gathers)):
        raise InputError(
            f"there are {len(gathers)} gathers; give `source` {dim} coordinates for each, and "
            "`shot` one number for each or only the first"
        )
    sources = sources.reshape(-1, dim)
    interval = float(times[1]) if len(times) > 1 else 1e-3
    levels = _levels(ground, len(gathers))
    positions = np.vstack([sources] + [gather.positions for gather in gathers])
    factor = check_segy(interval, len(times), positions, int(numbers.max()), levels)
    down = -1 if upward else 1
    origins = np.zeros((len(gathers), 3), dtype=int)
    surfaces = np.zeros(len(gathers), dtype=int)
    if len(sources):
        origins = _whole(sources, factor, down)
    if len(sources) and dim > 1:
        surfaces = np.round(-down * levels * factor).astype(int)
    text = _TEXT | ({2: HEIGHT_TEXT} if upward else {})
    if gathers[0].quantity:
        text[3] = f"The traces are the {gathers[0].quantity}."[:76]

    header = np.zeros((), FILE_HEADER)
    header["text"] = "".join(f"C{n:2} {text.get(n, ''):76}" for n in range(1, 41)).encode("cp037")
    header["traces"] = min(max(len(gather.positions) for gather in gathers), _MOST_SHORT)
    header["interval"] = header["original_interval"] = round(interval * 1e6)
    header["samples"] = header["original_samples"] = len(times)
    header["format"] = _IEEE_FLOAT
    header["revision"] = _REVISION_1
    header["sorting"] = header["fixed_length"] = 1
    with atomic_file(Path(path)) as draft, draft.open("wb") as file:
        file.write(header.tobytes())
        written = 0
        for gather, number, origin, surface in zip(
            gathers, numbers, origins, surfaces, strict=True
        ):
            records = _records(gather, origin, factor, down)
            records["source_surface"] = surface
            records["source_depth"] += surface
            records["record"] = number
            records["interval"] = header["interval"]
            records["in_line"] = records["in_file"] = written + records["channel"]
            file.write(records.data)
            written += len(records)


def _levels(ground: ArrayLike, count: int) -> Floats:
    levels = finite_array("the ground", ground).ravel()
    if len(levels) not in (1, count):
        raise InputError(f"there are {count} gathers; give `ground` one number, or one for each")
    return np.broadcast_to(levels, count)


def _whole(points: Floats, factor: int, down: int) -> Ints:
    """x, y and the depth below 0 as the headers hold them. `down` is the last axis's way."""
    whole = np.zeros((len(points), 3), dtype=int)
    whole[:, AXES_OF[points.shape[1]]] = np.round(points * factor)
    return whole * [1, 1, down]


def _records(gather: Traces, origin: Ints, factor: int, down: int) -> np.ndarray:
    peak = np.abs(gather.values).max()
    limits = np.finfo(np.float32)
    if peak > limits.max or 0 < peak < limits.tiny / limits.eps:
        raise InputError(f"the traces peak at {peak:.3g}, beyond float32; rescale the amplitude")
    count, dim = gather.positions.shape
    x, y, depth = _whole(gather.positions, factor, down).T
    distances = np.hypot(x - origin[0], y - origin[1]) / factor
    records = np.zeros(count, trace_type(len(gather.times), "f4"))
    records["channel"] = 1 + np.arange(count)
    records["kind"] = records["coordinate_unit"] = 1
    records["offset"] = np.round(distances * (np.sign(x - origin[0]) if dim < 3 else 1))
    records["coordinate_scalar"] = records["elevation_scalar"] = -factor if factor > 1 else 1
    records["source_x"], records["source_y"], records["source_depth"] = origin
    records["receiver_x"] = x
    records["receiver_y"] = y
    records["receiver_elevation"] = -depth
    records["samples"] = len(gather.times)
    records["values"] = gather.values.T
    return records
