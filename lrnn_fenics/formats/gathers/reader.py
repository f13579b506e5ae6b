"""Finding the files of a survey, and telling their formats by their contents."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.folders import read_folder, read_tables
from lrnn_fenics.formats.gathers.seg2 import ORDER_OF_MARK, read_seg2
from lrnn_fenics.formats.gathers.segy import read_segy
from lrnn_fenics.formats.gathers.segy_layout import segy_layout, su_layout
from lrnn_fenics.formats.gathers.traces import Gathers, joined
from lrnn_fenics.linalg.arrays import Floats

type Names = str | PathLike[str] | Sequence[str | PathLike[str]]
"""A file or a pattern, or a list of them."""

_REMEDY = "give SEG-Y, Seismic Unix or SEG-2, or a folder as `run` writes it"


def find_files(names: Names, folder: Path = Path()) -> list[Path]:
    """A pattern's files are in the order of the numbers in their names: 9.dat before 10.dat."""

    def by_numbers(name: str) -> list[str | int]:
        parts = re.split(r"(\d+)", name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    files = []
    for name in map(Path, [names] if isinstance(names, str | PathLike) else names):
        if (folder / name).exists() or not re.search(r"[*?[]", str(name)):
            files.append(folder / name)
            continue
        matches = glob.glob(str(name), root_dir=folder, recursive=True)
        if not matches:
            raise InputError(f"no file matches {folder / name}; check the pattern")
        files += [folder / match for match in sorted(matches, key=by_numbers)]
    if not files:
        raise InputError(f"the list of files is empty; {_REMEDY}")
    return list({file.resolve(): file for file in files}.values())


def read_gathers(names: Names) -> Gathers:
    """With all their samples."""
    gathers = read_headers(find_files(names))
    _ = gathers.values
    return gathers


def read_headers(files: Sequence[Path]) -> Gathers:
    """Without samples, so that some traces of a large survey can be chosen first."""
    try:
        parts = [_read_file(path) for path in files]
    except OSError as error:
        raise InputError(f"cannot read {error.filename} ({error.strerror}); {_REMEDY}") from error
    gathers = joined(parts)
    if not gathers.resolution.any():  # Tables have exact coordinates, or none.
        return gathers
    sources = _if_filled_in(gathers.sources)
    receivers = _if_filled_in(gathers.receivers)
    if gathers.has_blanks and not np.isnan(receivers[:, 0]).all():
        sources[:, 0] = gathers.sources[:, 0]
    offsets = _if_filled_in(gathers.offsets)
    return replace(gathers, sources=sources, receivers=receivers, offsets=offsets)


def _if_filled_in(values: Floats) -> Floats:
    """A field that is 0 throughout was not."""
    return np.where(np.nan_to_num(values).any(axis=0), values, np.nan)


def _read_file(path: Path) -> Gathers:
    if path.is_dir():
        return read_folder(path)
    if path.suffix.lower() == ".csv":
        return read_tables({0: path}, places={})
    refusal = InputError(
        f"{path} is not SEG-Y with a known sample format, nor SEG-2, nor whole traces of Seismic "
        f"Unix; if it is cut short or damaged, export it again, or else {_REMEDY}"
    )
    with path.open("rb") as file:
        # Seismic Unix has no mark of its own, and may have another format's by chance.
        try:
            if file.read(2) in ORDER_OF_MARK:
                return read_seg2(path, file)
            layout = segy_layout(path, file)
        except InputError as error:
            layout = None
            refusal = error
        layout = layout or su_layout(file)
    if layout is None:
        raise refusal
    return read_segy(path, layout)
