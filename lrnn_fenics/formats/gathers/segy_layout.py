"""Where the traces of a SEG-Y or Seismic Unix file are. Only their headers are read."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.samples import IBM, SIGNED_24, UNSIGNED_24, Encoding, plain
from lrnn_fenics.formats.segy_headers import (
    EXTENSION,
    FILE_HEADER,
    TRACE_HEADER,
    TRACE_HEADER_BYTES,
)
from lrnn_fenics.linalg.arrays import Ints

type _Order = Literal[">", "<"]

_ORDERS: tuple[_Order, ...] = (">", "<")
_IEEE_FLOAT = 5
_ENCODINGS = {
    1: IBM,
    2: plain("i4"),
    3: plain("i2"),
    _IEEE_FLOAT: plain("f4"),
    6: plain("f8"),
    7: SIGNED_24,
    8: plain("i1"),
    9: plain("i8"),
    10: plain("u4"),
    11: plain("u2"),
    12: plain("u8"),
    15: UNSIGNED_24,
    16: plain("u1"),
}
_FIXED_POINT_WITH_GAIN = 4
_TEXT_BYTES = 3200
_LABEL_BYTES = 128
_TEXT_CODES = ("latin1", "cp037")
# How the number that marks the byte order reads if bytes were swapped in pairs.
_PAIRS_SWAPPED = (0x02010403, 0x03040102)
_REVISION_2_FIELDS = (
    "extended_samples",
    "extended_interval",
    "extensions",
    "trace_count",
    "first_trace",
    "trailers",
)


@dataclass(frozen=True)
class Layout:
    """A file's headers, and where its samples are.

    Attributes:
        header: The file's. What its revision does not define is 0, as is all in Seismic Unix.
        traces: The standard header of each trace.
        extensions: The first extension of each, or zeros.
        places: The byte at which each trace's samples start.
    """

    header: np.void
    revision: int
    order: _Order
    encoding: Encoding
    traces: np.ndarray
    extensions: np.ndarray
    places: Ints
    counts: Ints


def segy_layout(path: Path, file: BinaryIO) -> Layout | None:
    """None if the file does not start as SEG-Y does."""
    # A copy of a tape may begin with its label.
    label = _LABEL_BYTES if _at(file, 4, 4) in (b"SY1.", b"SY2.") else 0
    start = _at(file, label, FILE_HEADER.itemsize).ljust(FILE_HEADER.itemsize, b"\0")
    headers = {o: np.frombuffer(start, FILE_HEADER.newbyteorder(o)).copy()[0] for o in _ORDERS}
    known = (*_ENCODINGS, _FIXED_POINT_WITH_GAIN)
    order = next((o for o, header in headers.items() if header["format"] in known), None)
    if order is None:
        return None
    header = headers[order]
    if header["format"] == _FIXED_POINT_WITH_GAIN or header["byte_order"] in _PAIRS_SWAPPED:
        raise InputError(
            f"{path} has samples in the obsolete format 4, or bytes swapped in pairs, which are "
            "not read; export it with IEEE floats"
        )
    revision = _revision(header)
    if revision < 2:
        for name in _REVISION_2_FIELDS:
            header[name] = 0
    first = int(header["first_trace"]) or _after_texts(path, file, header, label)
    walk = _Walk(file, header, revision, order, first)
    layout = walk.find()
    if layout is None:
        raise InputError(
            f"{path} does not hold whole traces of the length that its headers give "
            f"({walk.stated or walk.first_count} samples): it is cut short or damaged; export it "
            "again"
        )
    if len(layout.counts) < header["trace_count"]:
        raise InputError(
            f"{path} has {len(layout.counts)} of the {header['trace_count']} traces that its "
            "header counts: it is cut short; export it again"
        )
    return layout


def su_layout(file: BinaryIO) -> Layout | None:
    """Seismic Unix has SEG-Y's traces alone, in either byte order. None if these are not such."""
    header = np.zeros(1, FILE_HEADER)[0]
    header["format"] = _IEEE_FLOAT
    layouts = [_Walk(file, header, 0, order, 0).find() for order in _ORDERS]

    def oddness(layout: Layout) -> float:
        """Read backwards, samples are of any size, and small whole numbers are large."""
        data = _at(file, int(layout.places[0]), 4 * int(layout.counts[0]))
        exponents = (np.frombuffer(data, layout.order + "u4") >> 23) & 0xFF
        names = ("in_line", "record", "channel", "kind", "coordinate_scalar", "interval")
        numbers = np.array([layout.traces[0][name] for name in names], dtype=float)
        spread = np.std(exponents[exponents > 0]) if exponents.any() else 0.0
        return float(spread + np.log2(1 + np.abs(numbers)).sum())

    return min(filter(None, layouts), key=oddness, default=None)


def _at(file: BinaryIO, place: int, size: int) -> bytes:
    return os.pread(file.fileno(), size, place)


def _revision(header: np.void) -> int:
    """The major one. It has a byte of its own, but many programs write both bytes as one number."""
    numbers = divmod(int(header["revision"]), 256)
    return 2 if sorted(numbers) in ([0, 2], [1, 2]) else int(any(numbers))


def _after_texts(path: Path, file: BinaryIO, header: np.void, label: int) -> int:
    """The byte that follows the extended textual headers."""
    place = label + FILE_HEADER.itemsize
    count = int(header["extended_texts"])
    # Their number is often given in files that claim no revision, where it may also be litter.
    is_text = not set(_at(file, place, TRACE_HEADER_BYTES)) & {1, 2, 3, 4, 6, 7, 8}
    if count >= 0 and (is_text or header["revision"]):
        return place + _TEXT_BYTES * count
    if count != -1 or not is_text:
        return place
    while text := _at(file, place, _TEXT_BYTES):
        place += _TEXT_BYTES
        if any("((seg:endtext))" in text.decode(c).lower().replace(" ", "") for c in _TEXT_CODES):
            return place
    raise InputError(
        f"{path} has extended textual headers with no ((SEG: EndText)) after them; export it again"
    )


class _Walk:
    """Steps from the header of each trace to the next."""

    def __init__(
        self, file: BinaryIO, header: np.void, revision: int, order: _Order, first: int
    ) -> None:
        self._file = file
        self._header = header
        self._revision = revision
        self._order = order
        self._size = os.fstat(file.fileno()).st_size
        self._first = min(first, self._size)
        self._encoding = _ENCODINGS[int(header["format"])]
        self._extensions = int(header["extensions"])
        if order == ">":  # Revision 2.1 has shortened this field from four bytes to two.
            self._extensions = self._extensions >> 16 or self._extensions
        else:
            self._extensions &= 0xFFFF
        self.stated = int(header["extended_samples"] or header["samples"])
        self.first_count = self._read(self._first)[2]

    def find(self) -> Layout | None:
        """The traces, by the first rule for their lengths that ends where the file does."""
        return next(filter(None, map(self._follow, self._rules())), None)

    def _rules(self) -> Iterator[Callable[[int], int | None]]:
        """From the count in a trace's header to the true one; None if it breaks the rule."""
        stated = self.stated
        first = self.first_count
        if stated > 1:
            yield lambda own: stated if own == first else None
        if first > 1:
            yield lambda own: own or None
        # Programs that cut a record often mend only one of the two counts.
        if stated > 1:
            yield lambda own: stated if own in (0, stated, first) else None
        if first > 1:
            yield lambda own: first if own in (0, stated, first) else None
        if stated > 1 and self._revision and self._header["fixed_length"] == 0:
            yield lambda own: own or stated

    def _read(self, place: int) -> tuple[bytes, bytes, int, int]:
        """A trace's header and first extension, its count of samples, and its headers' size."""
        data = _at(self._file, place, 2 * TRACE_HEADER_BYTES)
        standard = data[:TRACE_HEADER_BYTES]
        count = self._number(standard, TRACE_HEADER, "samples")
        extension = data[TRACE_HEADER_BYTES:]
        # The last eight bytes name it, and a maker's own has other fields.
        name = extension[-8:]
        is_standard = not name.strip(b"\0 ") or "SEG00001" in map(name.decode, _TEXT_CODES)
        if not self._extensions or not is_standard:
            return standard, b"", count, TRACE_HEADER_BYTES * (1 + self._extensions)
        count = self._number(extension, EXTENSION, "samples") or count
        blocks = self._number(extension, EXTENSION, "extensions") or self._extensions
        return standard, extension, count, TRACE_HEADER_BYTES * (1 + blocks)

    def _number(self, data: bytes, record: np.dtype, name: str) -> int:
        assert record.fields is not None
        kind, start = record.fields[name][:2]
        order: Literal["big", "little"] = "big" if self._order == ">" else "little"
        return int.from_bytes(data[start : start + kind.itemsize], order)

    def _is_end(self, place: int, traces: int) -> bool:
        left = self._size - place
        trailers = int(self._header["trailers"])
        counted = int(self._header["trace_count"])
        if left == _TEXT_BYTES * max(trailers, 0):
            return True
        if trailers >= 0 or left % _TEXT_BYTES:
            return False
        if counted:
            return traces == counted
        return "((" in map(_at(self._file, place, 2).decode, _TEXT_CODES)

    def _follow(self, rule: Callable[[int], int | None]) -> Layout | None:
        standards = bytearray()
        extensions = bytearray()
        places: list[int] = []
        counts = []
        place = self._first
        while not self._is_end(place, len(places)):
            standard, extension, own, size = self._read(place)
            count = rule(own)
            if count is None:
                return None
            places.append(place + size)
            counts.append(count)
            place += size + self._encoding.bytes_for(count)
            if place > self._size:
                return None
            standards += standard
            if self._extensions:
                extensions += extension.ljust(TRACE_HEADER_BYTES, b"\0")
        if not places:
            return None
        wide = np.frombuffer(extensions or bytes(TRACE_HEADER_BYTES), self._type(EXTENSION))
        return Layout(
            header=self._header,
            revision=self._revision,
            order=self._order,
            encoding=self._encoding,
            traces=np.frombuffer(standards, self._type(TRACE_HEADER)),
            extensions=np.broadcast_to(wide, len(places)),
            places=np.array(places),
            counts=np.array(counts),
        )

    def _type(self, record: np.dtype) -> np.dtype:
        return record.newbyteorder(self._order)
