"""Tables of numbers in CSV files, in any of the usual dialects."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import read_text
from lrnn_fenics.linalg.arrays import Floats

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_STARTS_AS_NUMBER = re.compile(r"[+\-.,'=(]*\d.*|[+-]?(nan|inf|infinity)|n/?a|#.*", re.IGNORECASE)
# A line that starts with #, unless that is a spreadsheet's #VALUE!, #N/A or ####.
_COMMENT = re.compile(
    r'[ "]*#(?!\S*[!?]"?\s*([,;|\t]|$)|N/A|([^\W\d]\S*?|#+)"?[,;|\t][\s"]*[-+.\d])'
)

type _Row = tuple[int, list[str]]


def read_table(path: Path, columns: Sequence[Sequence[str]], decimal: str | None = None) -> Floats:
    """The numbers in a file, shape (rows, columns). Nothing ambiguous is guessed.

    Args:
        path: Titles, comments (#) and empty rows may come before or between the rows.
        columns: For each wanted column, the names that it may have in a header. Columns are taken
            by name if the header has them all, and otherwise in order.
        decimal: "." or ",", for files in which 1,250 or 1.250 could be either.
    """
    lines = read_text(path, words_matter=False).translate({0x2212: "-", 0xA0: " "}).split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    delimiter = _delimiter([line for _, line in numbered], len(columns))
    rows = [(number, _split(line, delimiter)) for number, line in numbered]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} has no rows of numbers; {_expected(columns)}")
    chosen = _choose_columns(path, rows[:start], rows[start], columns)
    width = len(rows[start][1])
    if start and len(chosen) < len(rows[start - 1][1]):
        width = len(rows[start - 1][1])
    width, data = max(width, max(chosen) + 1), []
    for number, cells in rows[start:]:
        if len(cells) > width or len(cells) <= max(chosen):
            raise InputError(
                f"{path}, line {number} has {len(cells)} values, {cells}, and not {width}; "
                "complete or delete it, and use semicolons between numbers with decimal commas"
            )
        data.append((number, [cells[index] for index in chosen]))
    return _numbers(path, data, delimiter, decimal)


def _expected(columns: Sequence[Sequence[str]]) -> str:
    return f"give the columns {', '.join(names[0] for names in columns)}"


def _delimiter(lines: list[str], width: int) -> str | None:
    """What separates the values of most rows; None for blanks."""
    numeric = [line for line in lines if re.search(r"\d", line)][-200:]
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]

    def is_common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) >= max(1, len(sample))

    for delimiter in ";|":
        if is_common(re.escape(delimiter)):
            return delimiter
    if is_common(r"[^,\s] *\t+ *[^,\s]"):
        return "\t"
    # "1,5 2,5" is two numbers; a lone "1,5" is two values unless it is quoted.
    return (
        None
        if not is_common(",") or (width > 1 and is_common(r"^\s*[-+\d,eE]+\d +[-+\d]"))
        else ","
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line if delimiter else " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line[:80]]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Mostly numbers, or attempts at them, so that a damaged first row is not taken for a title."""
    numeric = sum(bool(_STARTS_AS_NUMBER.fullmatch(cell)) for cell in cells)
    wordy = len(cells) == 1 and re.search(r"\s[^\W\d]{2}|^\d{4}-\d\d-\d\d", cells[0])
    return 2 * numeric >= len(cells) > 0 and not wordy


def _choose_columns(
    path: Path, above: list[_Row], first: _Row, columns: Sequence[Sequence[str]]
) -> list[int]:
    for number, header in reversed(above):
        names = [re.split(r"[\s(\[_/]", cell.lower())[0] for cell in header]
        matches = [[i for i, name in enumerate(names) if name in wanted] for wanted in columns]
        if len(header) < len(first[1]) and len(first[1]) != len(columns):
            continue
        if all(len(match) == 1 for match in matches) and len(header) >= len(first[1]):
            return [match[0] for match in matches]
        misplaced = any(match and index not in match for index, match in enumerate(matches))
        if misplaced and len(header) == len(first[1]):
            raise InputError(
                f"{path}, line {number}: the header {header} is unclear; {_expected(columns)}"
            )
    if len(first[1]) != len(columns):
        raise InputError(
            f"{path}, line {first[0]} has {len(first[1])} values, {first[1]}; "
            f"{_expected(columns)}, or name them in a header. Use semicolons between numbers with "
            "decimal commas"
        )
    return list(range(len(columns)))


def _numbers(path: Path, rows: list[_Row], delimiter: str | None, decimal: str | None) -> Floats:
    cells = [(number, cell) for number, row in rows for cell in row]
    for number, cell in cells:
        if not _NUMBER.fullmatch(cell) or not np.isfinite(float(cell.replace(",", "."))):
            raise InputError(
                f"{path}, line {number}: {cell!r} is not a number; write plain numbers such as "
                "1250.5, with no units or thousands separators, and delete rows that are not data"
            )
    marked = {mark: [(n, cell) for n, cell in cells if mark in cell] for mark in ".,"}
    used = [mark for mark in ".," if marked[mark]]
    if len(used) == 2 or (used and decimal not in (None, *used)):
        number, cell = marked["," if decimal == "." else "." if decimal else ","][0]
        raise InputError(
            f"{path}, line {number}: {cell!r} has another decimal mark than the rest; "
            "use one mark, and no thousands separators"
        )
    # 1.250 between commas, or blanks, is a decimal; between semicolons it may be 1250.
    doubtful = used == [","] or (used and delimiter == ";")
    if doubtful and decimal is None and all(_GROUPED.fullmatch(c) for _, c in marked[used[0]]):
        number, cell = marked[used[0]][0]
        raise InputError(
            f"{path}, line {number}: {cell!r} may be a decimal or have a thousands separator; "
            f'remove the separators, or say {{ file = "{path.name}", decimal = "{used[0]}" }}'
        )
    return np.array([[float(cell.replace(",", ".")) for cell in row] for _, row in rows])
