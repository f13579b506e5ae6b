"""SEG-2, the format of engineering seismographs (Pullan, Geophysics 55, 1990)."""

import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.codes import COMPONENTS, DEAD, OTHER, SEISMIC, UPHOLE
from lrnn_fenics.formats.gathers.samples import PACKED_20, Encoding, StoredSamples, plain
from lrnn_fenics.formats.gathers.traces import Gathers
from lrnn_fenics.linalg.arrays import Floats

ORDER_OF_MARK = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
_TRACE_MARK = 0x4422
_FIXED_BYTES = 32
_ENCODINGS = {1: plain("i2"), 2: plain("i4"), 3: PACKED_20, 4: plain("f4"), 5: plain("f8")}
_UNITS = {"METER": "m", "METRE": "m", "FEET": "ft", "FOOT": "ft", "INCH": "in", "CENTIMET": "cm"}
_KINDS = {"DEAD": DEAD, "UPHOLE": UPHOLE, "TEST_DATA": OTHER, "RADAR_DATA": OTHER}
_DIRECTIONS = {"X": "inline", "Y": "crossline", "Z": "vertical"}
_LARGEST = 1e15
_DECIMALS = range(2, 7)


@dataclass(frozen=True)
class _Trace:
    """One descriptor block. `strings` has the file's own too."""

    name: str
    place: int
    count: int
    encoding: Encoding
    strings: dict[str, str]

    def numbers(self, key: str) -> list[float]:
        text = self.strings.get(key, "")
        # A recorder may follow its computer's setting for the decimal mark.
        words = text.split() if "." not in text else re.split(r"[\s,;]+", text.strip(",; "))
        try:
            numbers = [float(word.replace(",", ".")) for word in words]
        except ValueError:
            numbers = [np.nan]
        if not all(abs(number) < _LARGEST for number in numbers):
            raise InputError(f"{self.name} has {key} {text!r}; correct it to plain numbers")
        return numbers

    def number(self, key: str, default: float) -> float:
        return next(iter(self.numbers(key)), default)

    def location(self, key: str) -> Floats:
        """From the distance along the line, or from x, y and the elevation."""
        given = self.numbers(key)[:3]
        return np.array(given + [np.nan] * (3 - len(given))) * [1, 1, -1]

    @property
    def kind(self) -> int:
        direction = self.strings.get("REGISTRATION_DIRECTION", "").upper()
        seismic = COMPONENTS[_DIRECTIONS[direction]] if direction in _DIRECTIONS else SEISMIC
        return _KINDS.get(self.strings.get("TRACE_TYPE", "").upper(), seismic)


def read_seg2(path: Path, file: BinaryIO) -> Gathers:
    order, traces = _blocks(path, file)
    count = len(traces)

    def column(key: str, default: float) -> Floats:
        return np.array([trace.number(key, default) for trace in traces])

    intervals = column("SAMPLE_INTERVAL", 0.0)
    if (unusable := intervals < 1 / _LARGEST).any():
        raise InputError(
            f"{traces[unusable.argmax()].name} has no SAMPLE_INTERVAL above 0; export it again"
        )
    # A channel that was held while the others were stacked is weaker by the blows that it missed.
    stacks = column("STACK", 1.0).clip(1)
    factors = column("DESCALING_FACTOR", 1.0)
    gains = np.where(factors != 0, factors, 1.0) * stacks.max() / stacks
    counts = np.array([trace.count for trace in traces])
    places = np.array([trace.place for trace in traces])
    sources = np.array([trace.location("SOURCE_LOCATION") for trace in traces])
    receivers = np.array([trace.location("RECEIVER_LOCATION") for trace in traces])
    unit = traces[0].strings.get("UNITS", "").upper()
    return Gathers(
        readers=[StoredSamples(path, order, places, counts, [t.encoding for t in traces])],
        files=np.zeros(count, dtype=int),
        indices=np.arange(count),
        counts=counts,
        intervals=intervals,
        starts=column("DELAY", 0.0),
        mutes=np.full((count, 2), np.nan),
        gains=np.where(column("POLARITY", 1.0) < 0, -gains, gains),
        kinds=np.array([trace.kind for trace in traces]),
        shots=column("SHOT_SEQUENCE_NUMBER", 0).astype(int),
        channels=column("CHANNEL_NUMBER", 0).astype(int),
        sources=sources,
        receivers=receivers,
        burials=np.zeros((count, 2)),
        offsets=np.full(count, np.nan),
        resolution=np.full((count, 3), _step(np.nan_to_num([sources, receivers]))),
        angular=np.zeros(count, dtype=bool),
        unit=next((name for word, name in _UNITS.items() if unit.startswith(word)), None),
        has_blanks=True,
    )


def _step(locations: Floats) -> float:
    """That of the last decimal in use."""
    enough = (n for n in _DECIMALS if np.array_equal(locations.round(n), locations))
    return 10.0 ** -next(enough, _DECIMALS[-1])


def _blocks(path: Path, file: BinaryIO) -> tuple[str, list[_Trace]]:
    size = os.fstat(file.fileno()).st_size

    def damaged(cause: str) -> InputError:
        return InputError(f"{path} is SEG-2, but cut short or damaged: {cause}; copy it again")

    def read(place: int, count: int, what: str) -> bytes:
        if count < 0 or place + count > size:
            raise damaged(f"{what} lies outside it")
        return os.pread(file.fileno(), count, place)

    start = read(0, _FIXED_BYTES, "its header")
    order = ORDER_OF_MARK[start[:2]]
    table_bytes, count, end_bytes = struct.unpack_from(order + "HHB", start, 4)
    end = start[9 : 9 + min(end_bytes, 2)] or b"\0"
    if not 0 < 4 * count <= table_bytes:
        raise damaged(f"it counts {count} traces, and has room for {table_bytes // 4}")
    pointers = struct.unpack(f"{order}{count}I", read(_FIXED_BYTES, 4 * count, "its trace list"))
    after = _FIXED_BYTES + table_bytes
    common = _strings(read(after, min(pointers) - after, "its header"), order, end)
    traces = []
    for number, pointer in enumerate(pointers, 1):
        what = f"trace {number}"
        fixed = read(pointer, _FIXED_BYTES, what)
        mark, block_bytes, _, samples, code = struct.unpack_from(order + "HHIIB", fixed)
        if mark != _TRACE_MARK or code not in _ENCODINGS:
            raise damaged(f"{what} has no descriptor with a known sample format")
        own = _strings(read(pointer + _FIXED_BYTES, block_bytes - _FIXED_BYTES, what), order, end)
        trace = _Trace(
            name=f"{path}, {what},",
            place=pointer + block_bytes,
            count=samples,
            encoding=_ENCODINGS[code],
            strings=common | own,
        )
        if trace.place + trace.encoding.bytes_for(samples) > size:
            raise damaged(f"{what} lies outside it")
        traces.append(trace)
    return order, traces


def _strings(data: bytes, order: str, end: bytes) -> dict[str, str]:
    """Each is its own length in two bytes, a keyword, blanks, a value and `end`."""
    strings = {}
    place = 0
    while place + 2 <= len(data):
        (length,) = struct.unpack_from(order + "H", data, place)
        if length < 2:
            break
        text = data[place + 2 : place + length].split(end)[0].split(b"\0")[0].decode("latin1")
        if words := text.split():
            strings[words[0].upper()] = " ".join(words[1:])
        place += length
    return strings
