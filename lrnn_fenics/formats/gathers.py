"""Recorded surveys: a SEG-Y file, or a folder of CSV files as a run writes it."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.segy_headers import AXES_OF, FILE_HEADER, HEIGHT_TEXT, OUR_TEXT, trace_type
from lrnn_fenics.formats.tables import read_table
from lrnn_fenics.formats.text import read_text
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints

_BYTE_ORDERS: tuple[Literal[">", "<"], ...] = (">", "<")
_IBM_FLOAT = 1
_SAMPLE_TYPES = {
    _IBM_FLOAT: "u4",
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}
# Dead and dummy traces, and then auxiliary ones, such as the time break and the sweep.
_NOT_SEISMIC = range(2, 11)
_ANGLE_UNITS = (2, 3, 4)
_EXTENDED_TEXT_BYTES = 3200


@dataclass(frozen=True)
class Gathers:
    """The traces of a survey, in the order of the file. Arrays have one row for each.

    Attributes:
        values: Shape (traces, samples). They may hold NaN.
        starts: The time of the first sample.
        shots: The shot's number.
        channels: The receiver's number in its shot, from 1, or 0 if it is not given.
        sources: x, y and depth, with NaN for what is not given; likewise `receivers`.
        resolution: The step in which those three coordinates are stored.
        dead: Flagged as holding no seismic data.
        down: For this program's own data, the factor from those depths to the last coordinate of
            the model that made them; else None.
    """

    values: Floats
    interval: float
    starts: Floats
    shots: Ints
    channels: Ints
    sources: Floats
    receivers: Floats
    resolution: Floats
    dead: Flags
    down: int | None


def read_gathers(path: Path) -> Gathers:
    try:
        if path.is_dir():
            return _read_folder(path)
        if path.suffix.lower() == ".csv":
            return _read_tables({0: path}, places={})
        return _read_segy(path)
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename} ({error.strerror}); give a SEG-Y file, or a folder as "
            "`run` writes it"
        ) from error


def _read_segy(path: Path) -> Gathers:
    header, traces = _segy_records(path)
    microseconds = _interval(path, int(header["interval"]), traces["interval"])
    angles = np.isin(traces["coordinate_unit"], _ANGLE_UNITS)
    if angles.any():
        raise InputError(
            f"{path}: trace {angles.argmax() + 1} has its coordinates in degrees or seconds of "
            "arc; project them to the model's coordinates"
        )
    horizontal = _unit(traces["coordinate_scalar"])
    vertical = _unit(traces["elevation_scalar"])
    resolution = np.column_stack([horizontal, horizontal, vertical])
    source_depth = traces["source_depth"].astype(float) - traces["source_surface"]
    sources = np.column_stack([traces["source_x"], traces["source_y"], source_depth])
    receiver_depth = -traces["receiver_elevation"].astype(float)
    receivers = np.column_stack([traces["receiver_x"], traces["receiver_y"], receiver_depth])
    # Before revision 1, the bytes of the time scalar were free for any use.
    time_unit = 1e-3 * (_unit(traces["time_scalar"]) if header["revision"] else 1)
    is_ibm = header["format"] == _IBM_FLOAT
    with np.errstate(invalid="ignore"):
        values = _from_ibm(traces["values"]) if is_ibm else traces["values"].astype(float)
    return Gathers(
        values=values,
        interval=1e-6 * microseconds,
        starts=time_unit * traces["delay"],
        shots=traces["record"].astype(int),
        channels=traces["channel"].astype(int),
        # A field that is 0 throughout was not filled in.
        sources=np.where(sources.any(axis=0), sources * resolution, np.nan),
        receivers=np.where(receivers.any(axis=0), receivers * resolution, np.nan),
        resolution=resolution,
        dead=np.isin(traces["kind"], _NOT_SEISMIC),
        down=_down(header["text"].decode("cp037")),
    )


def _down(text: str) -> int | None:
    if OUR_TEXT not in text:
        return None
    return -1 if HEIGHT_TEXT in text else 1


def _segy_records(path: Path) -> tuple[np.void, np.ndarray]:
    """The file's header and its traces, in whichever byte order gives a known sample format."""
    with path.open("rb") as file:
        start = file.read(FILE_HEADER.itemsize).ljust(FILE_HEADER.itemsize, b"\0")
        headers = {o: np.frombuffer(start, FILE_HEADER.newbyteorder(o))[0] for o in _BYTE_ORDERS}
        order = next((o for o, h in headers.items() if h["format"] in _SAMPLE_TYPES), None)
        if order is None:
            raise InputError(
                f"{path} is not SEG-Y with a known sample format (its code is "
                f"{headers['>']['format']}); export it with IEEE floats, or give a folder as `run` "
                "writes it"
            )
        header = headers[order]
        kind = _SAMPLE_TYPES[header["format"]]
        extended_texts = max(int(header["extended_texts"]), 0) if header["revision"] else 0
        file.seek(_EXTENDED_TEXT_BYTES * extended_texts, os.SEEK_CUR)
        data = file.read()
    bare = trace_type(0, kind).newbyteorder(order)
    first = np.frombuffer(data[: bare.itemsize].ljust(bare.itemsize, b"\0"), bare)[0]
    # Programs that cut a record often mend only one of the two counts.
    for samples in (int(header["samples"]), int(first["samples"])):
        layout = trace_type(samples, kind).newbyteorder(order)
        if samples > 1 and data and len(data) % layout.itemsize == 0:
            traces = np.frombuffer(data, layout)
            if np.isin(traces["samples"], (0, samples, header["samples"], first["samples"])).all():
                return header, traces
    raise InputError(
        f"{path} does not hold whole traces of {header['samples'] or first['samples']} samples: "
        "it is cut short or damaged, or its traces differ in length; export it again"
    )


def _interval(path: Path, of_file: int, of_traces: Ints) -> int:
    given = np.setdiff1d([of_file, *np.unique(of_traces)], [0])
    if len(given) != 1:
        found = f"sample intervals of {given[:4].tolist()} µs" if len(given) else "no interval"
        raise InputError(f"the headers of {path} give {found}; give them all the right one")
    return int(given[0])


def _unit(scalars: Ints) -> Floats:
    """A positive scalar multiplies, a negative one divides, and 0 stands for 1."""
    return np.maximum(np.abs(scalars.astype(float)), 1) ** np.sign(scalars)


def _from_ibm(words: Ints) -> Floats:
    """A sign, a power of 16 with 64 added, and a fraction of 24 bits."""
    fractions = (words & 0xFFFFFF).astype(float)
    exponents = ((words >> 24) & 0x7F).astype(int)
    sizes = np.ldexp(fractions, 4 * (exponents - 64) - 24)
    return np.where(words >> 31, -sizes, sizes)


type _Places = dict[int, tuple[Floats, Floats]]
"""By shot number, its first source and its receivers, as x, y and depth."""


def _read_folder(folder: Path) -> Gathers:
    files = {
        int(match[1]): path
        for path in folder.glob("shot-*/traces.csv")
        if (match := re.fullmatch(r"shot-(\d{1,9})", path.parent.name))
    }
    places = _read_places(folder / "summary.json")
    has_all_shots = places and places.keys() <= files.keys() - {0}
    if (folder / "traces.csv").exists() and not has_all_shots:
        files = {next(iter(places), 0): folder / "traces.csv"}
    elif places:  # Shots that the summary does not list are left over from another run.
        files = {number: path for number, path in files.items() if number in places}
    else:
        for path in files.values():
            places |= _read_places(path.with_name("summary.json"))
    if not files:
        raise InputError(
            f"{folder} has no shot-N/traces.csv; give a folder as `run` writes it, or a SEG-Y file"
        )
    return _read_tables(dict(sorted(files.items())), places)


def _read_places(path: Path) -> _Places:
    if not path.exists():
        return {}
    try:
        summary = json.loads(read_text(path))
        return {
            int(shot["shot"] or 0): (_in_space(shot["sources"][:1]), _in_space(shot["receivers"]))
            for shot in summary.get("shots", [summary])
        }
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path} is not the summary of a run ({error}); restore it, or delete it to match the "
            "traces by their numbers alone"
        ) from error


def _in_space(points: list[list[float]]) -> Floats:
    spread = np.full((max(len(points), 1), 3), np.nan)
    if points:
        spread[:, AXES_OF[len(points[0])]] = points
    return spread


def _read_tables(files: dict[int, Path], places: _Places) -> Gathers:
    tables = {number: _read_traces(path) for number, path in files.items()}
    first = next(iter(files))
    times = tables[first][1][:, 0]
    interval = float(times[-1] - times[0]) / max(len(times) - 1, 1)
    even = times[0] + interval * np.arange(len(times))
    parts = []
    for number, (channels, table) in tables.items():
        if len(table) != len(times):
            raise InputError(
                f"{files[number]} has {len(table)} rows and {files[first]} has {len(times)}; one "
                "is cut short, or from another run"
            )
        uneven = ~(np.abs(table[:, 0] - even) < 0.02 * interval)
        if uneven.any():
            raise InputError(
                f"{files[number]} has t = {table[uneven][0, 0]:g} in row {uneven.argmax() + 1}; "
                "give every shot the same times, at least two, which rise in equal steps"
            )
        unknown = _in_space([])
        source, receivers = places.get(number) or (unknown, unknown)
        listed = np.vstack([receivers, unknown])[np.minimum(channels - 1, len(receivers))]
        shots = np.full(len(channels), number)
        parts.append((table[:, 1:].T, shots, channels, source.repeat(len(channels), 0), listed))
    values, shots, channels, sources, receivers = map(np.concatenate, zip(*parts, strict=True))
    return Gathers(
        values=values,
        interval=interval,
        starts=np.full(len(values), times[0]),
        shots=shots,
        channels=channels,
        sources=sources,
        receivers=receivers,
        resolution=np.zeros_like(sources),
        dead=np.zeros(len(values), dtype=bool),
        down=1,
    )


def _find_header(lines: list[str]) -> tuple[int, list[str]]:
    """The first line that names the time and a trace, and the names in it."""
    for index, line in enumerate(lines):
        names = re.findall(r"\b(?:t|r\d{1,9})\b", line.lower())
        if "t" in names and len(names) > 1:
            return index, names
    return 0, []


def _read_traces(path: Path) -> tuple[Ints, Floats]:
    """The channel of each trace, and the table, with the times first."""
    lines = read_text(path, words_matter=False).split("\n")
    at, names = _find_header(lines)
    if names.count("t") != 1:
        raise InputError(f"{path} has no header t,r0,r1,... over its traces; add one")
    try:
        if not any(map(str.strip, lines[at + 1 :])):
            raise ValueError
        table = np.loadtxt(lines[at + 1 :], delimiter=",", comments=None, ndmin=2)
    except ValueError:
        table = np.zeros((0, 0))
    if table.shape[1] != len(names):
        # Much slower, but it knows what spreadsheets write, and names the line that is at fault.
        table = read_table(path, [(name,) for name in names])
    traces = [index for index, name in enumerate(names) if name != "t"]
    channels = np.array([int(names[index][1:]) + 1 for index in traces])
    return channels, table[:, [names.index("t"), *traces]]
