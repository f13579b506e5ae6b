"""Gathers as SEG-Y revision 1, with IEEE floats. The last coordinate is depth."""

from os import PathLike
from pathlib import Path

import numpy as np
import segyio
from numpy.typing import ArrayLike
from segyio import BinField, TraceField

from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.methods.solution import Traces

# Revision 1 has signed fields.
_MOST_SHORT, _MOST_INTEGER = 2**15 - 1, 2**31 - 1
_IEEE_FLOAT = 5


def check_segy(interval: float, samples: int, positions: Floats, shot: int | None) -> int:
    """Refuse what the format cannot hold, and return the factor that makes coordinates whole."""
    microseconds = interval * 1e6
    if (
        abs(microseconds - round(microseconds)) > 1e-6
        or not 1 <= round(microseconds) <= _MOST_SHORT
    ):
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
    largest = np.abs(positions).max()
    factor = next((10**n for n in range(4, -1, -1) if largest * 10**n <= _MOST_INTEGER / 2), 0)
    moved = np.abs(np.round(positions * factor) / (factor or 1) - positions).max()
    if not factor or moved > 1e-3 * (np.ptp(positions, axis=0).max() or largest):
        raise InputError(
            f"SEG-Y holds coordinates as integers with at most four decimals, which would move "
            f"these, of up to {largest:.6g}, by {moved:.2g}; use another unit of length or origin"
        )
    return factor


def write_segy(
    traces: Traces, path: str | PathLike[str], source: ArrayLike | None = None, *, shot: int = 0
) -> None:
    """Write a gather whose times are in seconds. `source` is the position for the headers."""
    count, dim = traces.positions.shape
    origin = traces.positions[0] if source is None else np.reshape(np.asarray(source, float), dim)
    positions = np.vstack([origin, traces.positions])
    interval = float(traces.times[1]) if len(traces.times) > 1 else 1e-3
    factor = check_segy(interval, len(traces.times), positions, shot)
    peak, limits = np.abs(traces.values).max(), np.finfo(np.float32)
    if peak > limits.max or 0 < peak < limits.tiny / limits.eps:
        raise InputError(f"the traces peak at {peak:.3g}, beyond float32; rescale the amplitude")
    whole = np.zeros((len(positions), 3), dtype=int)
    whole[:, [[0], [0, 2], [0, 1, 2]][dim - 1]] = np.round(positions * factor)
    if source is None:
        whole[0] = 0
    scalar, microseconds = -factor if factor > 1 else 1, round(interval * 1e6)
    offsets = np.hypot(*(whole[1:, :2] - whole[0, :2]).T) / factor
    offsets *= np.sign(whole[1:, 0] - whole[0, 0]) if dim < 3 else 1

    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = _IEEE_FLOAT, 1e3 * traces.times, count
    with atomic_file(Path(path)) as draft, segyio.create(draft, spec) as file:
        lines = {1: "Synthetic gather from lrnn-fenics. Lengths are in the model's unit."}
        file.text[0] = segyio.tools.create_text_header(
            lines | {39: "SEG Y REV1", 40: "END TEXTUAL HEADER"}
        )
        file.bin.update(
            {
                BinField.Interval: microseconds,
                BinField.IntervalOriginal: microseconds,
                BinField.Traces: min(count, _MOST_SHORT),
                BinField.AuxTraces: 0,
                BinField.SEGYRevision: 1,
                BinField.TraceFlag: 1,
            }
        )
        for index, (x, y, depth) in enumerate(whole[1:].tolist()):
            file.header[index] = {
                TraceField.TRACE_SEQUENCE_LINE: index + 1,
                TraceField.TRACE_SEQUENCE_FILE: index + 1,
                TraceField.FieldRecord: shot,
                TraceField.TraceNumber: index + 1,
                TraceField.TraceIdentificationCode: 1,
                TraceField.offset: round(offsets[index]),
                TraceField.SourceGroupScalar: scalar,
                TraceField.ElevationScalar: scalar,
                TraceField.CoordinateUnits: 1,
                TraceField.SourceX: whole[0, 0],
                TraceField.SourceY: whole[0, 1],
                TraceField.SourceDepth: whole[0, 2],
                TraceField.GroupX: x,
                TraceField.GroupY: y,
                TraceField.ReceiverGroupElevation: -depth,
                TraceField.TRACE_SAMPLE_COUNT: len(traces.times),
                TraceField.TRACE_SAMPLE_INTERVAL: microseconds,
            }
            file.trace[index] = traces.values[:, index].astype(np.float32)
