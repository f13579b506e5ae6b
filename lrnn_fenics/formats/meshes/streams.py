"""The numbers in a section of a Gmsh file, one after another.

Every length comes from the file, so each is checked against what is left before it is used.
"""

from abc import ABC, abstractmethod

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints


class Stream(ABC):
    def __init__(self, length: int) -> None:
        self._position = 0
        self._length = length

    @abstractmethod
    def integers(self, count: int) -> Ints:
        """C's int."""

    @abstractmethod
    def sizes(self, count: int) -> Ints:
        """C's size_t."""

    @abstractmethod
    def floats(self, count: int) -> Floats: ...

    @abstractmethod
    def tagged_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Rows of an int and `width` doubles."""

    @abstractmethod
    def count_line(self) -> int:
        """A count that is a line of text, even in a binary file."""

    @abstractmethod
    def remaining_integers(self) -> Ints: ...

    def integer(self) -> int:
        return int(self.integers(1)[0])

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def require_end(self) -> None:
        if self._position < self._length:
            raise ValueError("a section holds more than it declares")

    def _advance(self, amount: int) -> slice:
        start = self._position
        self._position = self._position + int(amount)
        if not start <= self._position <= self._length:
            raise ValueError("a section holds less than it declares")
        return slice(start, self._position)


class TextStream(Stream):
    def __init__(self, body: bytes) -> None:
        self._numbers = np.array(body.split(), dtype=float)
        super().__init__(len(self._numbers))

    def floats(self, count: int) -> Floats:
        return self._numbers[self._advance(count)]

    def integers(self, count: int) -> Ints:
        return _whole(self.floats(count))

    def sizes(self, count: int) -> Ints:
        return self.integers(count)

    def tagged_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        rows = self.floats(count * (1 + width)).reshape(count, 1 + width)
        return _whole(rows[:, 0]), rows[:, 1:]

    def count_line(self) -> int:
        return self.integer()

    def remaining_integers(self) -> Ints:
        return self.integers(self._length - self._position)


class BinaryStream(Stream):
    def __init__(self, body: bytes, order: str, size_bytes: int) -> None:
        self._body = body
        self._order = order
        self._size_bytes = size_bytes
        super().__init__(len(body))

    def _take(self, kinds: str, count: int) -> np.ndarray:
        dtype = np.dtype(",".join(self._order + kind for kind in kinds.split()))
        start = self._advance(dtype.itemsize * int(count)).start
        return np.frombuffer(self._body, dtype, count, start)

    def floats(self, count: int) -> Floats:
        return self._take("f8", count).astype(float)

    def integers(self, count: int) -> Ints:
        return self._take("i4", count).astype(np.int64)

    def sizes(self, count: int) -> Ints:
        return self._take(f"i{self._size_bytes}", count).astype(np.int64)

    def tagged_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        rows = self._take(f"i4 ({width},)f8", count)
        return rows["f0"].astype(np.int64), rows["f1"].astype(float)

    def count_line(self) -> int:
        end = self._body.index(b"\n", self._position) + 1
        return int(self._body[self._advance(end - self._position)])

    def remaining_integers(self) -> Ints:
        return self.integers((self._length - self._position) // 4)

    def require_end(self) -> None:
        if self._body[self._position :].strip():  # A line end follows the numbers.
            super().require_end()


def _whole(numbers: Floats) -> Ints:
    good = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    if not good.all():
        raise ValueError(f"it has {numbers[~good][0]:g} where a whole number belongs")
    return numbers.astype(np.int64)
