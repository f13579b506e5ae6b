"""Arrays as files. A survey has millions of samples, so their digits come from array operations."""

import io
from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.solution import Traces

_DECIMALS = 12
# Beyond this exponent, the power of ten that scales a number would itself overflow.
_LARGEST_EXPONENT = 290
# Numbers formatted at once. With fewer, threads would mostly wait for Python's lock.
_BATCH = 65_536
# The text of a number without its sign, right-aligned in `lead` and left-aligned in `exponent`.
_CELL = np.dtype([("lead", "u4"), ("a", "u4"), ("b", "u4"), ("c", "u4"), ("exponent", "u8")])
# The bytes of a cell that are copied. The last is a comma, or the third digit of an exponent.
_WIDTH = len("1.234567890123e+45,")
_TEXT = np.dtype(
    {"names": ["text"], "formats": [f"V{_WIDTH}"], "offsets": [2], "itemsize": _CELL.itemsize}
)


def write_array(values: Floats, path: Path) -> None:
    """As .npy. Writing a file itself, NumPy may overlook a full disk, or fail to name it."""
    image = io.BytesIO()
    np.save(image, values)
    path.write_bytes(image.getbuffer())


def write_traces(traces: Traces | None, path: Path) -> None:
    """A row for each time, and a column for each receiver."""
    table = np.zeros((0, 1)) if traces is None else np.column_stack([traces.times, traces.values])
    names = [f"r{index}" for index in range(table.shape[1] - 1)]
    write_table(["t", *names], table, path)


def write_table(names: list[str], table: Floats, path: Path) -> None:
    header = ",".join(names)
    rows = max(1, _BATCH // table.shape[1])
    with path.open("wb") as file:
        file.write(f"{header}\n".encode())
        for start in range(0, len(table), rows):
            file.write(format_rows(table[start : start + rows]))


def format_rows(table: Floats) -> bytes:
    """Lines of numbers as "%.12e" writes them, but that a near tie may round the other way."""
    sizes = np.abs(table)
    exponents = np.floor(np.log10(sizes + (sizes == 0)))
    if not (np.abs(exponents) <= _LARGEST_EXPONENT).all():
        return "".join(",".join(f"{x:.12e}" for x in row) + "\n" for row in table).encode()
    leads, quads, tails, scales = _lookups()
    index = exponents.astype(np.intp) + _LARGEST_EXPONENT
    digits = np.rint(sizes * scales.take(index)).astype(np.int64)
    carried = digits == 10 ** (_DECIMALS + 1)  # 9.99… became 10.
    digits[carried] = 10**_DECIMALS
    index += carried
    cells = np.empty(table.shape, _CELL)
    for name in "cba":
        higher = digits // 10_000
        cells[name] = quads.take(digits - 10_000 * higher)
        digits = higher
    cells["lead"] = leads.take(digits)
    cells["exponent"] = tails.take(index)
    is_long = np.abs(index - _LARGEST_EXPONENT) >= 100
    return _joined(cells.view(_TEXT)["text"], np.signbit(table), is_long)


def _joined(texts: np.ndarray, is_negative: Flags, is_long: Flags) -> bytes:
    """Rows of texts as lines. Unlike the methods of `bytes`, this lets other threads run."""
    ends = np.cumsum(np.uint8(_WIDTH) + is_negative + is_long, dtype=np.intp).reshape(texts.shape)
    # What the texts and the separators leave uncovered is the signs.
    lines = np.full(ends[-1, -1], ord("-"), dtype=np.uint8)
    places = sliding_window_view(lines, _WIDTH, writeable=True).view(texts.dtype)[:, 0]
    places[ends - _WIDTH - is_long] = texts
    lines[ends[is_long] - 1] = ord(",")
    lines[ends[:, -1] - 1] = ord("\n")
    return lines.tobytes()


@cache
def _lookups() -> tuple[np.ndarray, np.ndarray, np.ndarray, Floats]:
    """The texts of a first digit, of four digits and of an exponent; and the scales."""
    exponents = range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 2)
    return (
        np.array([f"  {digit}." for digit in range(10)], "S4").view("u4"),
        np.array([f"{n:04}" for n in range(10_000)], "S4").view("u4"),
        np.array([f"e{exponent:+03}," for exponent in exponents], "S8").view("u8"),
        np.array([float(f"1e{_DECIMALS - exponent}") for exponent in exponents]),
    )
