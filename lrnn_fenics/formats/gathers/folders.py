"""Gathers as CSV files, in a folder as a run writes it."""

import json
import re
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.codes import SEISMIC
from lrnn_fenics.formats.gathers.traces import Gathers
from lrnn_fenics.formats.segy_headers import AXES_OF
from lrnn_fenics.formats.tables import read_table
from lrnn_fenics.formats.text import read_text
from lrnn_fenics.linalg.arrays import Floats, Ints

type _Places = dict[int, tuple[Floats, Floats]]
"""By shot number, its first source and its receivers, as x, y and depth."""


def read_folder(folder: Path) -> Gathers:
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
            f"{folder} has no shot-N/traces.csv; give a folder as `run` writes it, or a pattern "
            f"such as {folder / '*.sgy'}"
        )
    return read_tables(dict(sorted(files.items())), places)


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


def read_tables(files: dict[int, Path], places: _Places) -> Gathers:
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
    count = len(values)
    return Gathers(
        readers=[lambda indices: iter(values[indices])],
        files=np.zeros(count, dtype=int),
        indices=np.arange(count),
        counts=np.full(count, len(times)),
        intervals=np.full(count, interval),
        starts=np.full(count, times[0]),
        mutes=np.full((count, 2), np.nan),
        gains=np.ones(count),
        kinds=np.full(count, SEISMIC),
        shots=shots,
        channels=channels,
        sources=sources,
        receivers=receivers,
        burials=np.zeros((count, 2)),
        offsets=np.full(count, np.nan),
        resolution=np.zeros_like(sources),
        angular=np.zeros(count, dtype=bool),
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
