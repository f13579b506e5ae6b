"""From stored bytes to the samples of a trace."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import reading
from lrnn_fenics.linalg.arrays import Ints


@dataclass(frozen=True)
class Encoding:
    """A way to store samples: `group` of them in `size` bytes.

    Attributes:
        decode: Takes the bytes and their order, ">" or "<".
    """

    size: int
    decode: Callable[[bytes, str], np.ndarray]
    group: int = 1

    def bytes_for(self, count: int) -> int:
        return self.size * -(-count // self.group)


def plain(kind: str) -> Encoding:
    """Of a NumPy type."""
    return Encoding(np.dtype(kind).itemsize, lambda data, order: np.frombuffer(data, order + kind))


def _from_ibm(data: bytes, order: str) -> np.ndarray:
    """A sign, a power of 16 with 64 added, and a fraction of 24 bits."""
    words = np.frombuffer(data, order + "u4")
    fractions = (words & 0xFFFFFF).astype(float)
    exponents = ((words >> 24) & 0x7F).astype(int)
    sizes = np.ldexp(fractions, 4 * (exponents - 64) - 24)
    return np.where(words >> 31, -sizes, sizes)


def _from_unsigned_24(data: bytes, order: str) -> np.ndarray:
    weights = [2**16, 2**8, 1] if order == ">" else [1, 2**8, 2**16]
    return np.frombuffer(data, np.uint8).reshape(-1, 3) @ np.array(weights)


def _from_signed_24(data: bytes, order: str) -> np.ndarray:
    return (_from_unsigned_24(data, order) + 2**23) % 2**24 - 2**23


def _from_packed_20(data: bytes, order: str) -> np.ndarray:
    """A word of four exponents, the first lowest, and then four numbers in one's complement."""
    words = np.frombuffer(data, order + "i2").reshape(-1, 5).astype(int)
    exponents = (words[:, :1] >> np.array([0, 4, 8, 12])) & 0xF
    numbers = words[:, 1:] + (words[:, 1:] < 0)
    return np.ravel(numbers * 2**exponents)


IBM = Encoding(4, _from_ibm)
SIGNED_24 = Encoding(3, _from_signed_24)
UNSIGNED_24 = Encoding(3, _from_unsigned_24)
PACKED_20 = Encoding(10, _from_packed_20, group=4)


@dataclass(frozen=True)
class StoredSamples:
    """Where a file keeps the samples of each trace, and how. It is a `Reader`."""

    path: Path
    order: str
    places: Ints
    counts: Ints
    encodings: Sequence[Encoding]

    def __call__(self, indices: Ints) -> Iterator[np.ndarray]:
        with reading(self.path, "gathers"), self.path.open("rb") as file:
            for index in indices:
                encoding = self.encodings[index]
                count = int(self.counts[index])
                file.seek(self.places[index])
                data = file.read(encoding.bytes_for(count))
                if len(data) < encoding.bytes_for(count):
                    raise InputError(f"{self.path} has changed since it was opened; try again")
                yield encoding.decode(data, self.order)[:count]
