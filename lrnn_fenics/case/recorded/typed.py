"""What `[[source]]` and `[receivers]` say beside a `[survey]`."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.recorded.records import Records
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.survey import (
    RECEIVER_KEYS,
    SOURCE_KEYS,
    Depth,
    read_depth,
    read_points,
    read_position,
    read_wavelet,
)
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.problem.sources import Wavelet

_WAVELET_KEYS = ("wavelet", "frequency", "delay")


@dataclass(frozen=True)
class Typed:
    """Typed places of sources or receivers, with NaN for what is left to the headers.

    Attributes:
        points: In the model, shape (count, dim).
        depths: Below the surface; `upward` is whether that is the high end of the last axis.
        relative: The points are offsets from the source.
    """

    points: Floats
    depths: Floats
    upward: Flags
    relative: bool = False

    @classmethod
    def blank(cls, count: int, dim: int, relative: bool = False) -> "Typed":
        points = np.full((count, dim), np.nan)
        return cls(points, np.full(count, np.nan), np.zeros(count, dtype=bool), relative)

    def fill(self, rows: Ints, points: Floats | None, depth: Depth | None, upward: bool) -> None:
        if points is not None:
            self.points[rows] = points
            self.depths[rows] = np.nan
        if depth:
            self.points[rows, -1] = np.nan
            self.depths[rows] = depth.distance
            self.upward[rows] = upward if depth.upward is None else depth.upward


class TypedSurvey:
    """The two tables, read against the shots that the data have."""

    def __init__(self, document: Section, dim: int, stated: bool | None) -> None:
        self._dim = dim
        self._sources = document.sections("source", SOURCE_KEYS)
        self.receivers = document.section("receivers", RECEIVER_KEYS)
        depths = [read_depth(each, dim, stated) for each in (*self._sources, self.receivers)]
        ways = {depth.upward for depth in depths if depth} - {None}
        self.upward = ways.pop() if stated is None and len(ways) == 1 else stated

    def source_places(self, numbers: Ints, chosen: Flags) -> Typed:
        """For the chosen shots."""
        typed = Typed.blank(len(numbers), self._dim)
        for section, shots, points in self._entries(numbers, chosen):
            typed.fill(shots, points, read_depth(section, self._dim), bool(self.upward))
        return Typed(typed.points[chosen], typed.depths[chosen], typed.upward[chosen])

    def signals(self, numbers: Ints, chosen: Flags) -> tuple[list[Wavelet], Floats]:
        """The wavelet of each chosen shot, or none at all; and their amplitudes."""
        wavelets: dict[int, Wavelet] = {}
        amplitudes = np.ones(len(numbers))
        for section, shots, _ in self._entries(numbers, chosen):
            with section.blame():
                if any(key in section for key in _WAVELET_KEYS):
                    wavelets |= dict.fromkeys(shots.tolist(), read_wavelet(section))
                if "amplitude" in section:
                    amplitudes[shots] = section.number("amplitude")
        wanted = np.flatnonzero(chosen).tolist()
        if wavelets and (bare := [shot for shot in wanted if shot not in wavelets]):
            raise InputError(
                f"shot {numbers[bare[0]]} has no wavelet, and others have; give one to all shots, "
                "in a [[source]] entry with no position, or to none"
            )
        return [wavelets[shot] for shot in wanted if wavelets], amplitudes[chosen]

    def _entries(self, numbers: Ints, chosen: Flags) -> list[tuple[Section, Ints, Floats | None]]:
        """Each with the shots that it is for, and their points. The general one comes first."""
        points = {section: self._source_points(section) for section in self._sources}
        general = [s for s in self._sources if "shot" not in s and points[s] is None]
        if len(general) > 1:
            raise InputError(
                f"{general[0].name} and {general[1].name} are both for all shots of the [survey]; "
                "join them, or give each a `shot`"
            )
        entries = [(section, np.arange(len(numbers)), points[section]) for section in general]
        listed = {s: p for s, p in points.items() if "shot" not in s and p is not None}
        count = sum(map(len, listed.values()))
        if count not in (0, len(numbers), chosen.sum()):
            raise InputError(
                f"[[source]] has {count} positions, and the [survey] has {chosen.sum()} shots; "
                "give one for each, in order, or name a position's shot with `shot`"
            )
        left = np.arange(len(numbers)) if count == len(numbers) else np.flatnonzero(chosen)
        for section, given in listed.items():
            entries.append((section, left[: len(given)], given))
            left = left[len(given) :]
        named = set()
        for section in (s for s in self._sources if "shot" in s):
            section.exclude("shot", "positions", "line")
            number = section.count("shot", 0)
            if number not in numbers or number in named:
                raise section.error(
                    "shot",
                    f"is repeated, or not among the data's shots, {numbers[0]} to {numbers[-1]}; "
                    "give a shot at most one entry",
                )
            named.add(number)
            entries.append((section, np.flatnonzero(numbers == number), points[section]))
        return entries

    def _source_points(self, section: Section) -> Floats | None:
        section.exclude("position", "positions", "line")
        if "position" in section:
            return read_position(section, self._dim)
        if "positions" in section or "line" in section:
            return read_points(section, self._dim, "shots")
        return None

    def receiver_places(self, records: Records) -> Typed:
        """For each trace."""
        section = self.receivers
        relative = section.flag("relative")
        points = None
        if "positions" in section or "line" in section:
            listed = read_points(section, self._dim, "receivers")
            points = listed[_rows_of_receivers(records, len(listed))]
        elif relative:
            raise section.error("relative", "has no meaning without positions; delete it")
        typed = Typed.blank(len(records.data), self._dim, relative)
        rows = np.arange(len(records.data))
        typed.fill(rows, points, read_depth(section, self._dim), bool(self.upward))
        return typed


def _rows_of_receivers(records: Records, count: int) -> Ints:
    channels = records.data.channels
    if records.columns.max() + 1 == count:
        return records.columns
    if channels.min() >= 1 and channels.max() <= count and np.ptp(channels):
        return channels - 1
    raise InputError(
        f"[receivers] has {count} positions, and the shots of the [survey] have "
        f"{records.columns.max() + 1} channels; give one for each, in order"
    )


def overridden(
    theirs: Floats, typed: Floats, margin: float, what: str, remarks: list[str]
) -> Floats:
    """Typed coordinates where there are any, and else the headers'. It tells where they differ."""
    gaps = np.linalg.norm(np.nan_to_num(typed - theirs), axis=1)
    if (gaps > margin).any():
        worst = gaps.argmax()
        remarks.append(
            f"the case's {what} contradict the headers at {(gaps > margin).sum()} of {len(gaps)} "
            f"points, and are used; the furthest is {format_point(typed[worst])} in place of "
            f"{format_point(theirs[worst])}"
        )
    return np.where(np.isnan(typed), theirs, typed)
