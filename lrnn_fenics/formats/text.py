"""Opening files, and reading text as editors and spreadsheets save it."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lrnn_fenics.errors import AccuracyWarning, InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST = 2**26


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; give a file (in a case, relative to the case file)")


def read_text(path: Path, *, words_matter: bool = True) -> str:
    """The file's text, with plain line ends.

    A legacy code page cannot be identified. That is an error only if `words_matter`; otherwise
    the Western one is assumed, since digits are the same in all of them.
    """
    require_file(path)
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is over {_LARGEST >> 20} MiB; check that it is the right file")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check its permissions") from error
    return decode(data, path, words_matter=words_matter)


def decode(data: bytes, path: Path, *, words_matter: bool = True) -> str:
    """As `read_text`, for bytes that were read from `path`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if words_matter:
            line = 1 + data[: error.start].count(b"\n")
            raise InputError(
                f"{path}, line {line}: byte {data[error.start]:#x} is not {encoding} text; "
                "save the file as UTF-8"
            ) from error
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a parser raise into an error that names the file."""
    try:
        yield
    except (InputError, AccuracyWarning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        remedy = "check its permissions" if type(error) is PermissionError else "export it again"
        raise InputError(f"cannot read {path} as {kind} ({cause}); {remedy}") from error


def warn(message: str) -> None:
    """Tell of something in a file that was guessed, mended or left out."""
    warnings.warn(message, AccuracyWarning, stacklevel=2)
