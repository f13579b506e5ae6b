"""From map coordinates and offsets to the horizontal coordinates of a model."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.recorded.records import Records
from lrnn_fenics.case.recorded.typed import Typed, overridden
from lrnn_fenics.errors import InputError, warn_of_accuracy
from lrnn_fenics.linalg.arrays import Flags, Floats, groups

# Parts of the longest offset. A receiver that keeps its offset is moved along the line by the
# first two at a feathering of 14° and of 41°.
_DOUBTFUL_SHIFT = 0.03
_UNSOUND_SHIFT = 0.25
_DOUBTFUL_DISTANCE = 0.3


@dataclass(frozen=True)
class Frame:
    """Where a model lies on the map.

    Attributes:
        start: The map's x and y at the model's origin, in the headers' unit.
        direction: The unit vector of the model's x. Its y is a quarter turn anticlockwise.
        scale: The factor from the headers' lengths to the model's.
        axes: How many horizontal coordinates the model has.
    """

    start: Floats
    direction: Floats
    scale: float
    axes: int

    @property
    def turn(self) -> Floats:
        cos, sin = self.direction
        return np.array([[cos, -sin], [sin, cos]])

    def local(self, points: Floats) -> Floats:
        """Along and across x."""
        return self.scale * (points[:, :2] - self.start) @ self.turn

    def step(self, records: Records) -> float:
        """The headers' resolution, in the model's unit."""
        return self.scale * float(records.data.resolution[~records.data.dead, 0].max())


def header_plan(records: Records, frame: Frame) -> tuple[Floats, Floats]:
    """The sources of the shots and the receivers of the traces, with NaN if they are unknown."""
    sources = records.by_shot(frame.local(records.data.sources))[:, : frame.axes]
    stations = frame.local(records.data.receivers)
    if frame.axes == 2:
        return sources, stations
    offsets = frame.scale * records.data.offsets
    for shot, rows in groups(records.shots):
        if np.isnan(sources[shot, 0]):
            sources[shot] = _source_by_offsets(stations[rows, 0], offsets[rows])
    return sources, _on_line(records, frame, sources, np.zeros(len(sources), dtype=bool))


def final_plan(
    records: Records, frame: Frame, sources: Typed, receivers: Typed, remarks: list[str]
) -> tuple[Floats, Floats]:
    """As `header_plan`, with what the case types. Only a receiver may still be unknown."""
    axes = frame.axes
    margin = 1.5 * frame.step(records) + 1e-9 * np.nan_to_num(np.abs(sources.points)).max()
    stated, stations = header_plan(records, frame)
    origins = overridden(stated, sources.points[:, :axes], margin, "source positions", remarks)
    if (unknown := np.isnan(origins[:, 0])).any():
        raise InputError(
            f"the headers give no usable position for shot {records.numbers[unknown][0]} "
            f"({unknown.sum()} of {len(unknown)} have none); give them in [[source]], as `line` "
            "or `positions`, or choose other shots with survey.shots"
        )
    typed = receivers.points[:, :axes] + (origins[records.shots] if receivers.relative else 0)
    if axes == 1:
        is_moved = ~(np.abs(origins - stated)[:, 0] <= margin)
        stations = _on_line(records, frame, origins, is_moved)
        if np.isnan(typed).all():
            _report_line(records, frame, stations, is_moved, remarks)
    if np.isnan(records.data.receivers[:, 0]).all():
        margin = max(margin, frame.scale)  # Offsets are whole numbers.
    stations = overridden(stations, typed, margin, "receiver positions", remarks)
    if np.isnan(stations).all():
        raise InputError(
            "the headers give no usable receiver coordinates"
            f"{' or offsets' if axes == 1 else ''}; give [receivers] a `line` or `positions`"
        )
    return origins, stations


def _source_by_offsets(stations: Floats, offsets: Floats) -> float:
    """Offsets may have either sign, or none. Of two places that fit, the sign chooses."""
    known = ~np.isnan(stations + offsets)
    if not known.any():
        return np.nan
    stations = stations[known]
    offsets = offsets[known]
    furthest = np.abs(offsets).argmax()
    sides = np.sign(stations - stations[furthest] + np.array([[1], [-1]]) * offsets[furthest])
    guesses = np.median(stations - sides * np.abs(offsets), axis=1)
    misses = np.abs(np.abs(stations - guesses[:, None]) - np.abs(offsets)).mean(axis=1)
    return float(guesses[misses.argmin()])


def _on_line(records: Records, frame: Frame, origins: Floats, is_moved: Flags) -> Floats:
    """Each receiver at its true distance from its source, on which a trace's times depend most.

    Args:
        is_moved: The shots whose headers have the source wrong, and so the distances too.
    """
    data = records.data
    stations = frame.local(data.receivers)
    apart = stations - frame.local(data.sources)
    along = origins[records.shots, 0]
    kept = along + np.where(apart[:, 0] < 0, -1, 1) * np.linalg.norm(apart, axis=1)
    step = frame.step(records)
    # A station stays one point for all shots, unless that changes an offset measurably.
    is_apart = (np.abs(kept - stations[:, 0]) > step / 2) & ~is_moved[records.shots]
    places = np.where(is_apart, kept, stations[:, 0])
    by_offset = np.where(data.dead, np.nan, along + frame.scale * data.offsets)
    # Less than a step of coordinates or of offsets, so that what they tell apart stays apart.
    width = 0.9 * min(step, frame.scale)
    return _merged(np.where(np.isnan(places), by_offset, places), width)[:, None]


def _merged(places: Floats, width: float) -> Floats:
    """Those within `width` of each other become one, since each distinct receiver costs work."""
    distinct, index = np.unique(places, return_inverse=True)
    merged = distinct.copy()
    first = 0
    while first < len(distinct):
        after = max(first + 1, int(np.searchsorted(distinct, distinct[first] + width, "right")))
        merged[first:after] = (distinct[first] + distinct[after - 1]) / 2
        first = after
    return merged[index]


def _report_line(
    records: Records, frame: Frame, places: Floats, is_moved: Flags, remarks: list[str]
) -> None:
    data = records.data
    sources = frame.local(data.sources[~is_moved[records.shots]])
    stations = frame.local(data.receivers)
    by_offsets = np.isnan(stations[:, 0]) & ~np.isnan(places[:, 0])
    if by_offsets.any():
        remarks.append(
            f"{by_offsets.sum()} of {len(data)} traces have no receiver coordinates, and are "
            "placed by their offsets, with positive ones towards larger x"
        )
    aside = [np.nan_to_num(np.abs(points[:, 1])).max(initial=0) for points in (sources, stations)]
    if max(aside) <= frame.step(records) + 1e-9 * np.nanmax(np.abs(places), initial=0):
        return
    shift = np.nan_to_num(np.abs(places[:, 0] - stations[:, 0])).max()
    moved = (
        f"sources lie up to {aside[0]:.3g} and receivers up to {aside[1]:.3g} beside the line, and "
        f"were moved onto it; to keep their offsets, receivers moved up to {shift:.3g} along it"
    )
    remarks.append(moved)
    apart = stations[~is_moved[records.shots]] - sources
    longest = np.nan_to_num(np.linalg.norm(apart, axis=1)).max(initial=0) or np.inf
    remedy = (
        "check survey.start and survey.towards, choose a straight part with survey.shots, or use "
        'a 3-D mesh; if the headers\' y is a depth, set survey.vertical = "y"'
    )
    if shift > _UNSOUND_SHIFT * longest:
        raise InputError(f"the survey is too far from a straight line: {moved}; {remedy}")
    if shift > _DOUBTFUL_SHIFT * longest or max(aside) > _DOUBTFUL_DISTANCE * longest:
        warn_of_accuracy(f"the line is crooked, and a section may not fit it: {moved}; {remedy}")
