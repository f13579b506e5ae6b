"""Madagascar's RSF: a header of key=value pairs, and the values after it or in another file."""

import re
from math import prod
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.grids.layout import Axis, Hints, StoredGrid, axis_name, require_room
from lrnn_fenics.formats.text import decode

_END_OF_HEADER = b"\x0c\x0c\x04"
_LONGEST_HEADER = 2**20
_PAIR = re.compile(r"""(?<!\S)(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S*))""")
_ORDERS = {"native": "<", "xdr": ">", "ascii": "="}
_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2", "uchar": "u1", "char": "i1"}


def read_rsf(path: Path, hints: Hints) -> StoredGrid:
    with path.open("rb") as file:
        text, end, _ = file.read(_LONGEST_HEADER).partition(_END_OF_HEADER)
    # Each program appends to the header, so the last value of a key is the one that holds.
    pairs = _PAIR.findall(decode(text, path, words_matter=False))
    header = {key: "".join(spellings) for key, *spellings in pairs}
    if "n1" not in header or "in" not in header:
        raise InputError(f"{path} lacks n1= or in=; give the RSF header, not its binary file")
    data_format = header.get("data_format", "native_float")
    form, _, number = data_format.partition("_")
    if form not in _ORDERS or number not in _TYPES:
        raise InputError(f"{path} has data_format={data_format}; convert it with sfdd type=float")

    # Axis 1 is the fastest.
    numbers = [i for i in range(9, 0, -1) if int(header.get(f"n{i}", 1)) != 1]
    shape = [int(header[f"n{i}"]) for i in numbers]
    dtype = np.dtype(_ORDERS[form] + _TYPES[number])
    if min(shape, default=0) < 1:
        raise ValueError(f"its axes have {shape} samples")
    require_room(path, shape, dtype.itemsize)
    source = path if end else _data_file(path, header["in"])
    offset = len(text + end) if end else 0
    if form == "ascii":
        values = np.array(source.read_bytes()[offset:].split(), dtype=dtype)
    else:
        values = np.fromfile(source, dtype, offset=offset)
    if values.size != prod(shape):
        raise InputError(
            f"{source} holds {values.size:,} values, but {path.name} describes {prod(shape):,}; "
            "copy both again"
        )
    return StoredGrid(values.reshape(shape), _axes(header, numbers))


def _axes(header: dict[str, str], numbers: list[int]) -> list[Axis]:
    labelled = [axis_name(header.get(f"label{i}", "")) for i in numbers]
    # Where labels do not say otherwise, the axes are depth, x and y, from the fastest.
    usual = [name for name in "yxz"[-len(numbers) :] if name not in labelled]
    axes = []
    for i, name in zip(numbers, labelled, strict=True):
        start = float(header[f"o{i}"]) if f"o{i}" in header else None
        step = float(header[f"d{i}"]) if f"d{i}" in header else None
        if not name and usual:
            name = usual.pop(0)
        axes.append(Axis(name, start, step))
    return axes


def _data_file(header: Path, name: str) -> Path:
    """Headers keep the path that their data had when they were made, perhaps on another machine."""
    places = (header.parent / name, header.parent / Path(name).name, Path(f"{header}@"))
    for place in places:
        if place.is_file():
            return place
    raise InputError(f"{header} has its values in {name}, which is missing; copy it beside it")
