"""Traces as CSV. A survey has millions of samples, so their digits come from array operations."""

from functools import cache
from pathlib import Path

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.solution import Traces

_DECIMALS = 12
# Beyond this exponent, the power of ten that scales a number would itself overflow.
_LARGEST_EXPONENT = 290
# Numbers formatted at once: few enough for the temporary arrays to stay in the cache.
_BATCH = 16_384
# One number and what follows it. Zero bytes fill what is not used, and are dropped.
_CELL = np.dtype([("lead", "u4"), ("a", "u4"), ("b", "u4"), ("c", "u4"), ("exponent", "u8")])


def write_traces(traces: Traces | None, path: Path) -> None:
    """A row for each time, and a column for each receiver."""
    table = np.zeros((0, 1)) if traces is None else np.column_stack([traces.times, traces.values])
    header = ",".join(["t", *(f"r{index}" for index in range(table.shape[1] - 1))])
    rows = max(1, _BATCH // table.shape[1])
    with path.open("wb") as file:
        file.write(f"{header}\n".encode())
        for start in range(0, len(table), rows):
            file.write(format_rows(table[start : start + rows]))


def format_rows(table: Floats) -> bytes:
    """Lines of numbers as "%.12e" writes them, but that a near tie may round the other way."""
    sizes = np.abs(table)
    exponents = np.floor(np.log10(np.where(sizes == 0, 1.0, sizes)))
    if not (np.abs(exponents) <= _LARGEST_EXPONENT).all():
        return "".join(",".join(f"{x:.12e}" for x in row) + "\n" for row in table).encode()
    leads, quads, tails, scales = _lookups()
    index = exponents.astype(np.intp) + _LARGEST_EXPONENT
    digits = np.rint(sizes * scales[index]).astype(np.int64)
    carried = digits == 10 ** (_DECIMALS + 1)  # 9.99… became 10.
    digits[carried] = 10**_DECIMALS
    index += carried
    index[:, -1] += len(tails) // 2
    cells = np.empty(table.shape, _CELL)
    for name in "cba":
        higher = digits // 10_000
        cells[name], digits = quads[digits - 10_000 * higher], higher
    cells["lead"], cells["exponent"] = leads[digits + 10 * np.signbit(table)], tails[index]
    return cells.tobytes().translate(None, b"\0")


@cache
def _lookups() -> tuple[np.ndarray, np.ndarray, np.ndarray, Floats]:
    """The texts of a sign and first digit, of four digits and of an exponent; and the scales."""
    exponents = range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 2)
    leads = [f"{sign}{digit}." for sign in ("", "-") for digit in range(10)]
    tails = [f"e{exponent:+03}{after}" for after in ",\n" for exponent in exponents]
    return (
        np.array(leads, "S4").view("u4"),
        np.array([f"{n:04}" for n in range(10_000)], "S4").view("u4"),
        np.array(tails, "S8").view("u8"),
        np.array([float(f"1e{_DECIMALS - exponent}") for exponent in exponents]),
    )
