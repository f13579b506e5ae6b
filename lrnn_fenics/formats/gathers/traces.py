"""The traces of a survey, in whatever format they were stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers.codes import AUXILIARY, DEAD, DUMMY
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.machine.memory import require_memory

type Reader = Callable[[Ints], Iterator[np.ndarray]]
"""Yields the samples of a file's traces with these indices."""


@dataclass(frozen=True)
class Gathers:
    """Traces in the order of their files. Arrays have a row for each. Samples are read on use.

    Attributes:
        files: The index into `readers`.
        indices: The trace's index in its file.
        counts: How many samples it has.
        starts: The time of the first sample.
        mutes: The first and the last time that were muted, or NaN.
        gains: The factor from the stored numbers to `values`.
        kinds: The trace identification code; see `codes.py`.
        shots: The record's number, or 0 if it is not given.
        channels: The receiver's number in its shot, from 1, or 0 if it is not given.
        sources: x, y and the depth below elevation 0, with NaN for what is not given; likewise
            `receivers`.
        burials: The part of the source's and of the receiver's depth that is below the ground.
        offsets: The distance from source to receiver, with a sign; NaN if it is not given.
        resolution: The step in which the three coordinates are stored.
        angular: x and y are a longitude and a latitude.
        unit: That of lengths, as a key of `codes.METRES`; None if it is not stated.
        down: For this program's own data, the factor from those depths to the last coordinate of
            the model that made them; else None.
        has_blanks: Its format can leave x out, so that an x of 0 throughout is meant.
        remarks: What the headers say that the user should know.
    """

    readers: Sequence[Reader]
    files: Ints
    indices: Ints
    counts: Ints
    intervals: Floats
    starts: Floats
    mutes: Floats
    gains: Floats
    kinds: Ints
    shots: Ints
    channels: Ints
    sources: Floats
    receivers: Floats
    burials: Floats
    offsets: Floats
    resolution: Floats
    angular: Flags
    unit: str | None = None
    down: int | None = None
    has_blanks: bool = False
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, rows: Ints | Flags) -> "Gathers":
        return replace(self, **{name: getattr(self, name)[rows] for name in self._columns})

    @property
    def _columns(self) -> list[str]:
        return [f.name for f in fields(self) if isinstance(getattr(self, f.name), np.ndarray)]

    @cached_property
    def values(self) -> Floats:
        """Shape (traces, samples), with 0 after a shorter trace. They may hold NaN."""
        longest = int(self.counts.max(initial=0))
        what = f"reading {len(self):,} traces of {longest:,} samples"
        require_memory(8.0 * len(self) * longest, what, "choose fewer with survey.shots")
        values = np.zeros((len(self), longest))
        with np.errstate(invalid="ignore", over="ignore"):
            for file, rows in groups(self.files):
                for row, trace in zip(rows, self.readers[file](self.indices[rows]), strict=True):
                    values[row, : len(trace)] = trace
            values *= self.gains[:, None]
        return values

    @property
    def interval(self) -> float:
        """The shortest."""
        return float(self.intervals.min())

    @property
    def ends(self) -> Floats:
        """The time of the last sample."""
        return self.starts + self.intervals * (self.counts - 1)

    @property
    def auxiliary(self) -> Flags:
        return np.isin(self.kinds, AUXILIARY)

    @property
    def dead(self) -> Flags:
        """Flagged as holding no seismic data, or empty."""
        return np.isin(self.kinds, (DEAD, DUMMY)) | self.auxiliary | (self.counts < 2)


def joined(parts: Sequence[Gathers]) -> Gathers:
    """Those of several files, one after another."""
    units = sorted({part.unit for part in parts if part.unit})
    if len(units) > 1:
        raise InputError(f"the files have lengths in {' and '.join(units)}; give them one unit")
    if len({part.down for part in parts}) > 1:
        raise InputError("only some of the files were written by `run`; give files of one survey")
    first = parts[0]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(p, name) for p in parts]) for name in first._columns
    }
    columns["files"] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return replace(
        first,
        **columns,
        readers=[part.readers[0] for part in parts],
        unit=units[0] if units else None,
        has_blanks=all(part.has_blanks for part in parts),
        remarks=tuple(dict.fromkeys(remark for part in parts for remark in part.remarks)),
    )
