"""Tables of numbers in CSV files, in any of the usual dialects."""

import csv
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import read_text, warn
from lrnn_fenics.linalg.arrays import Floats

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_STARTS_AS_NUMBER = re.compile(r"[+\-.,'=(]*\d.*|[+-]?(nan|inf|infinity)|n/?a|#.*", re.IGNORECASE)
# A line that starts with ```, %, // or #, unless that is a spreadsheet's #VALUE!, #N/A or ####.
_COMMENT = re.compile(
    r'[ \t"]*(```|%|//|#(?!\S*[!?]"?\s*([,;|\t]|$)|N/A|([^\W\d]\S*?|#+)"?[,;|\t][\s"]*[-+.\d]))'
)
_COMMENT_AFTER_NUMBER = re.compile(r'(?<=[\d."])( *#|\s+(#\s|//|[%!] *\w)|[,;|] *#\s).*')
# One word after a number may be its unit; several, or brackets, are a remark.
_REMARK_AFTER_NUMBER = re.compile(r"(?<=\d) +(\(|[^\W\d]+ +[^\W\d]).*")
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(total[se]?|sum|summe|suma|somme|gesamt\w*|mean|average|Σ)"
    r"(\s*[:(=].*|\s+(of|for)\s.*)?",
    re.IGNORECASE,
)

type _Row = tuple[int, list[str]]
type _Columns = Sequence[Sequence[str]]


def read_table(path: Path, columns: _Columns, decimal: str | None = None) -> Floats:
    """The numbers in a file, shape (rows, columns). Nothing ambiguous is guessed.

    Args:
        path: Titles may come before the rows, comments (#) anywhere, and remarks after a row.
        columns: For each wanted column, the names that it may have in a header. Columns are taken
            by name if the header has them all, and otherwise in order. Of several that fit, as y
            and z do in a 2-D section, the one that the points spread along is taken.
        decimal: "." or ",", for files in which 1,250 or 1.250 could be either.
    """
    rows, comments, blanks, delimiter = _read_rows(path, len(columns))
    start = _first_data_row(rows, columns)
    if start is None:
        raise InputError(f"{path} has no rows of numbers; {_expected(columns)}")
    above = rows[:start]
    body = rows[start:]
    # NumPy and gnuplot put the header in a comment.
    hidden = [
        (number, cells)
        for number, cells in comments
        if number < body[0][0] and len(cells) == len(body[0][1]) and all(_find(cells, columns))
    ]
    header = _header(path, hidden + above, body[0], columns)
    _refuse_summaries(path, body)
    filled = {index for _, cells in body for index, cell in enumerate(cells) if cell}
    if header:
        candidates = _filled_columns(path, header[1], columns, filled)
        width = len(header[1])
    else:
        body = [(n, [cell for i, cell in enumerate(cells) if i in filled]) for n, cells in body]
        body = [(number, _without_remark(cells, len(columns))) for number, cells in body]
        candidates = _in_order(path, body[0], columns)
        width = len(body[0][1])
    titles = [row for row in above if not header or row[0] > header[0]]
    _report_titles(path, titles, len(columns))

    used = [index for indices in candidates for index in indices]
    data = []
    for number, cells in body:
        if len(cells) >= width:
            cells = _without_remark(cells, max(used) + 1)
        if len(cells) > width or len(cells) <= max(used):
            raise InputError(
                f"{path}, line {number} has {len(cells)} values, {cells}, and not {width}; "
                "complete or delete it, put # before a remark, and use semicolons between numbers "
                "with decimal commas"
            )
        data.append((number, [cells[index] for index in used]))
    values = dict(zip(used, _numbers(path, data, delimiter, decimal).T, strict=True))
    _report_sums(path, body[-1][0], np.column_stack(list(values.values())))
    if width == 1:
        _report_gaps(path, [number for number, _ in body], blanks, header[0] if header else 0)
    if header and 0 not in used:
        _report_labels(path, [row for row in comments if row[0] > header[0]], width, used)
    if not header and len(used) > len(columns):
        _check_unnamed_section(path, body[0], list(values.values()), columns)
    names = header[1] if header else ["x", "y", "z"]
    chosen = []
    for indices in candidates:
        options = [values[i] for i in indices]
        if len(options) > 1:
            chosen.append(_in_section(path, [names[i] for i in indices], options))
        else:
            chosen.append(options[0])
    return np.column_stack(chosen)


def _read_rows(path: Path, width: int) -> tuple[list[_Row], list[_Row], list[int], str | None]:
    """The cells of the ordinary lines and of the comments, the empty lines, and the delimiter."""
    text = read_text(path, words_matter=False).translate({0x2212: "-", 0xA0: " "})
    lines = []
    comments = []
    blanks = []
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line):
            comments.append((number, line.lstrip(" \t#%/")))
        elif line.strip(' \t,;|"'):
            comment = _COMMENT_AFTER_NUMBER.search(line)
            # In a label such as "Line 7 #12", the numbers are still to come.
            if comment and len(_NUMBER.findall(line[: comment.start()].replace(",", " "))) >= width:
                line = line[: comment.start()]
            lines.append((number, line))
        else:
            blanks.append(number)
    delimiter = _delimiter([line for _, line in lines], width)
    return (
        [(number, _split(line, delimiter)) for number, line in lines],
        [(number, _split(line, delimiter)) for number, line in comments],
        blanks,
        delimiter,
    )


def _expected(columns: _Columns) -> str:
    return f"give the columns {', '.join(names[0] for names in columns)}"


def _delimiter(lines: list[str], width: int) -> str | None:
    """What separates the values of most rows; None for blanks."""
    numeric = [line for line in lines if re.search(r"\d", line)][-200:]
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]

    def is_common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) >= max(1, len(sample))

    def is_comma_row(line: str) -> bool:
        return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in line.split(",")) >= width

    for delimiter, pattern in ((";", ";"), ("|", r"\|"), ("\t", r"[^,\s] *\t+ *[^,\s]")):
        # A label among comma-separated values may hold any of these.
        against = sum(
            "," in line and delimiter not in line and is_comma_row(line) for line in sample
        )
        if is_common(pattern) and 2 * against < len(sample):
            return delimiter
    # "1,5 2,5" is two numbers; a lone "1,5" is two values unless it is quoted.
    has_decimal_commas = width > 1 and is_common(r"^\s*[-+\d,eE]+\d +[-+\d]")
    return "," if is_common(",") and not has_decimal_commas else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if not delimiter:
        line = " ".join(line.split())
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
    cells = [cell for cell in cells if cell]
    numeric = sum(bool(_STARTS_AS_NUMBER.fullmatch(cell)) for cell in cells)
    wordy = len(cells) == 1 and re.search(r"\s[^\W\d]{2}|^\d{4}-\d\d-\d\d", cells[0])
    return 2 * numeric >= len(cells) > 0 and not wordy


def _find(header: list[str], columns: _Columns) -> list[list[int]]:
    """For each wanted column, those of a header that have one of its names."""
    names = [re.split(r"[\s(\[_/]", cell.lower())[0] for cell in header]
    return [[i for i, name in enumerate(names) if name in wanted] for wanted in columns]


def _without_remark(cells: list[str], count: int) -> list[str]:
    """A row without the words that follow its first `count` cells and any further numbers."""
    words = (i for i in range(count, len(cells)) if not _STARTS_AS_NUMBER.fullmatch(cells[i]))
    kept = cells[: next(words, None)]
    if kept:
        kept[-1] = _REMARK_AFTER_NUMBER.sub("", kept[-1])
    return kept


def _first_data_row(rows: list[_Row], columns: _Columns) -> int | None:
    """The first row of mostly numbers, or an earlier one that has them in the wanted columns."""
    plain = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    above = [cells for _, cells in rows[:plain]]
    header = max((i for i, cells in enumerate(above) if all(_find(cells, columns))), default=-1)
    for index, cells in enumerate(above[header + 1 :], header + 1):
        if header >= 0:
            wanted = [cells[i] for i, *_ in _find(above[header], columns) if i < len(cells)]
            if len(wanted) == len(columns) and any(map(_STARTS_AS_NUMBER.fullmatch, wanted)):
                return index
        elif len(cells) >= len(columns) > 1:
            # Many a title starts with one number, but hardly any with two.
            leading = _without_remark(cells, len(columns))[: len(columns)]
            if all(map(_NUMBER.fullmatch, leading)):
                return index
    return plain


def _header(path: Path, above: list[_Row], first: _Row, columns: _Columns) -> _Row | None:
    """The last row before the numbers that names all the columns."""
    for number, header in reversed(above):
        matches = _find(header, columns)
        if all(matches) and len(header) >= len(_without_remark(first[1], len(header))):
            return number, header
        misplaced = any(match and index not in match for index, match in enumerate(matches))
        if misplaced and len(header) == len(first[1]):
            raise InputError(
                f"{path}, line {number}: the header {header} is unclear; {_expected(columns)}"
            )
    return None


def _filled_columns(
    path: Path, header: list[str], columns: _Columns, filled: set[int]
) -> list[list[int]]:
    """As `_find`, without the columns that have a name and no values."""
    candidates = _find(header, columns)
    for indices in candidates:
        if not filled.intersection(indices):
            raise InputError(f"{path} has no values under {header[indices[0]]!r}; fill them in")
    for index in chain.from_iterable(candidates):
        if index not in filled:
            warn(f"{path} has no values under {header[index]!r}, so that column is ignored")
    return [[index for index in indices if index in filled] for indices in candidates]


def _refuse_summaries(path: Path, body: list[_Row]) -> None:
    for number, cells in body:
        if label := next(filter(_SUMMARY.fullmatch, cells), None):
            raise InputError(
                f"{path}, line {number} is a spreadsheet's {label!r}; delete it, or rename it if "
                "it is a row like the others"
            )


def _report_sums(path: Path, number: int, values: Floats) -> None:
    """Totals may have any label, or none. But 0, 100, 200, 300 is only an even line."""
    if len(values) < 3 or not values[-1].any() or np.abs(values).max() > 1e300:
        return
    size = np.abs(values).max(axis=0)
    is_sum = np.abs(values[:-1].sum(axis=0) - values[-1]) <= 1e-9 * size
    is_even = np.abs(np.diff(values[-3:], 2, axis=0)[0]) <= 1e-9 * size
    if is_sum.all() and not is_even.all():
        warn(f"{path}, line {number} is the sum of the rows above; delete it if it is a total")


def _report_gaps(path: Path, numbers: list[int], blanks: list[int], header: int) -> None:
    """In a single column, an empty row may be a missing value, unless all rows are spaced out."""
    numbers = [header, *numbers] if header else numbers
    gaps = [n for n in blanks if numbers[0] < n < numbers[-1]]
    if gaps and (len(numbers) == 2 or 1 in np.diff(numbers)):
        warn(f"{path}, line {gaps[0]} is empty, and is skipped; fill in its value, or delete it")


def _in_order(path: Path, first: _Row, columns: _Columns) -> list[list[int]]:
    """The columns of a table without a header."""
    if len(first[1]) == 3 and len(columns) == 2 and {"y", "z"} <= set(columns[1]):
        return [[0], [1, 2]]
    if len(first[1]) != len(columns):
        raise _wrong_width(path, first, columns)
    return [[index] for index in range(len(columns))]


def _wrong_width(path: Path, first: _Row, columns: _Columns) -> InputError:
    return InputError(
        f"{path}, line {first[0]} has {len(first[1])} values, {first[1]}; {_expected(columns)}, "
        "or name them in a header. Use semicolons between numbers with decimal commas"
    )


def _check_unnamed_section(path: Path, first: _Row, xyz: list[Floats], columns: _Columns) -> None:
    """Three unnamed columns may also be a row number and two coordinates."""
    x, y, z = xyz
    counts_rows = x[0] in (0, 1) and len(x) > 1 and (np.diff(x) == 1).all()
    if counts_rows or (y.any() and z.any()):
        raise _wrong_width(path, first, columns)
    warn(f"{path} has three columns, which are taken for x, y and z; name them in a header")


def _in_section(path: Path, names: list[str], columns: list[Floats]) -> Floats:
    """Of coordinates that may each be a section's, the one that is not the same throughout."""
    filled = [i for i, column in enumerate(columns) if not np.array_equal(column, columns[0])]
    filled = [i for i in (0, *filled) if columns[i].any()]
    if len(filled) < 2:
        return columns[max(filled, default=0)]
    varying = [i for i in filled if np.ptp(columns[i])]
    if len(varying) != 1:
        raise InputError(
            f"{path} has values under {' and '.join(names[i] for i in filled)}, and only one of "
            "them can be used (a 2-D section has one axis besides x); delete or rename the other"
        )
    ignored = ", ".join(f"{names[i]} = {columns[i][0]:g}" for i in filled if i != varying[0])
    warn(f"{path}: the column {names[varying[0]]} is used, and {ignored} is ignored")
    return columns[varying[0]]


def _report_titles(path: Path, titles: list[_Row], count: int) -> None:
    for number, cells in titles:
        words = re.split(r"[\s;|]+|,(?!\d)", " ".join(cells))
        if sum(len(word.split(",")) for word in words if _is_numeric(word)) >= count:
            warn(
                f"{path}, line {number} has numbers, {' '.join(cells)[:80]!r}, but is skipped as a "
                "title; put # before it if it is one, and before its words if it is a row"
            )


def _is_numeric(word: str) -> bool:
    return all(map(_NUMBER.fullmatch, word.strip("()[]:").split(",")))


def _report_labels(path: Path, comments: list[_Row], width: int, used: list[int]) -> None:
    """Where the first column holds labels, a line such as "#1,250,10" may be a row."""
    for number, cells in comments:
        if max(used) < len(cells) <= width and all(_NUMBER.fullmatch(cells[i]) for i in used):
            warn(f"{path}, line {number} is skipped as a comment; if it is a row, delete its #")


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
        wrong_mark = "." if decimal and decimal != "." else ","
        number, cell = marked[wrong_mark][0]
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
