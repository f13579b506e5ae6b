"""Sorting a survey's traces into shots, and into columns within each shot."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lrnn_fenics.case.recorded.components import one_component
from lrnn_fenics.case.recorded.settings import Settings
from lrnn_fenics.formats.gathers import Gathers
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups, label_rows

# How far, as a part of the longest offset, the traces of one shot may disagree on its position:
# if their numbers say that they are one record, and if they do not.
_SCATTER_IN_A_RECORD = 2e-2
_SCATTER = 1e-3
# A point this many times a survey's size away from all its others was not filled in.
_FAR = 5.0
# Columns follow the channel numbers if that takes no more than this many times as many.
_SPARSEST = 1.5


@dataclass(frozen=True)
class Records:
    """The traces of one component.

    Attributes:
        data: Its x and y are both known or both NaN.
        shots: Each trace's index into `numbers`, which rise.
    """

    data: Gathers
    shots: Ints
    numbers: Ints

    def only(self, chosen: Flags) -> "Records":
        rows = chosen[self.shots]
        shots = (np.cumsum(chosen) - 1)[self.shots[rows]]
        return Records(self.data[rows], shots, self.numbers[chosen])

    @cached_property
    def columns(self) -> Ints:
        """In the order of the channels; if it can be, with the same channel in all of a column."""
        channels = self.data.channels
        in_order = _places_in_groups(self.shots, channels)
        distinct, ranks = np.unique(channels, return_inverse=True)
        repeats = _places_in_groups(label_rows(self.shots, channels)).any()
        return in_order if repeats or len(distinct) > _SPARSEST * (in_order.max() + 1) else ranks

    def by_shot(self, values: Floats) -> Floats:
        """The median of each shot's live traces, from values (traces, n); NaN if none has any."""
        known = ~self.data.dead & ~np.isnan(values).any(axis=1)
        medians = np.full((len(self.numbers), values.shape[1]), np.nan)
        for shot, rows in groups(self.shots):
            if known[rows].any():
                medians[shot] = np.median(values[rows[known[rows]]], axis=0)
        return medians

    def name(self, trace: int | np.integer) -> str:
        channel = self.data.channels[trace] or self.columns[trace] + 1
        return f"channel {channel} of shot {self.numbers[self.shots[trace]]}"


def sort_traces(data: Gathers, settings: Settings, remarks: list[str]) -> Records:
    data = one_component(data, settings.component, settings.pressure, remarks)
    if settings.delay is not None:
        if data.starts.any() and (data.starts != settings.delay).any():
            remarks.append(
                f"survey.delay = {settings.delay:g} overrides the headers' delays, of "
                f"{data.starts.min():g} to {data.starts.max():g}"
            )
        data = replace(data, starts=np.full(len(data), settings.delay))
    data = _with_sound_coordinates(data, remarks)
    labels = np.full(len(data), -1)
    count = 0
    for _, rows in groups(label_rows(data.files, data.shots)):
        live = ~data.dead[rows]
        if live.any():
            parts = _shots_in_record(data[rows[live]])
            # The headers of a dead trace may be blank, so it goes with the trace before it.
            labels[rows] = count + parts[(np.cumsum(live) - 1).clip(0)]
            count += parts.max() + 1
    data = data[labels >= 0]
    labels = labels[labels >= 0]
    _, firsts = np.unique(labels, return_index=True)
    numbers = data.shots[firsts]
    if len(np.unique(numbers)) < count or numbers.min() < 0 or not numbers.any():
        numbers = 1 + np.argsort(np.argsort(firsts))
        if count > 1:
            remarks.append(
                "the data's record numbers are missing or repeated, so the shots are numbered "
                f"from 1 to {count}, in the order of the files"
            )
    return Records(data, np.argsort(np.argsort(numbers))[labels], np.sort(numbers))


def _with_sound_coordinates(data: Gathers, remarks: list[str]) -> Gathers:
    if data.angular.any():
        remarks.append(
            "the headers' coordinates are in degrees or seconds of arc, and are not used"
        )
    points = np.stack([data.sources, data.receivers])
    plan = points[..., :2]
    unknown = np.isnan(plan).all(axis=2) | data.angular | data.dead
    plan[np.isnan(plan)] = 0.0
    at_zero = ~plan.any(axis=2)
    others = plan[~unknown & ~at_zero]
    size = np.ptp(others, axis=0).max() if len(others) else 0.0
    if size and np.linalg.norm(others, axis=1).min() > _FAR * size:
        # A source may well be at 0, far from a short spread, if all its traces say so.
        sourced = np.isin(data.shots, data.shots[~at_zero[0] & ~unknown[0]])
        is_local = np.linalg.norm(others, axis=1).min() < _FAR**2 * size
        at_zero[0] &= sourced | (not is_local)
        unknown |= at_zero
    plan[unknown] = np.nan
    return replace(data, sources=points[0], receivers=points[1])


def _shots_in_record(data: Gathers) -> Ints:
    """Traces with one record number are several shots if the source moves, or if they repeat."""
    sources = np.nan_to_num(data.sources)
    is_placed = ~np.isnan(data.sources[:, 0])
    if is_placed.any():
        sources = sources[is_placed][(np.cumsum(is_placed) - 1).clip(0)]
    distances = np.linalg.norm(data.receivers[:, :2] - sources[:, :2], axis=1)
    longest = np.nan_to_num(np.fmax(distances, np.abs(data.offsets))).max()
    is_one = data.shots[0] != 0 and len(np.unique(data.channels)) == len(data)
    reach = (_SCATTER_IN_A_RECORD if is_one else _SCATTER) * longest
    places = np.full(len(data), -1)
    while len(left := np.flatnonzero(places < 0)):
        gaps = np.abs(sources[left] - sources[left[0]])
        steps = data.resolution[left] * (1.5 if is_one else 0.5)
        places[left[(gaps <= reach + steps).all(axis=1)]] = left[0]
    marks = np.nan_to_num([data.channels, data.offsets, *data.receivers.T])
    if not np.ptp(marks, axis=1).any():  # Nothing tells one receiver from another.
        return label_rows(places)
    return label_rows(places, _places_in_groups(label_rows(places, *marks)))


def _places_in_groups(labels: Ints, keys: Ints | None = None) -> Ints:
    """Each row's place among those with its label, by `keys` and then as they come."""
    order = np.lexsort([labels] if keys is None else [keys, labels])
    places = np.empty(len(labels), dtype=int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places
