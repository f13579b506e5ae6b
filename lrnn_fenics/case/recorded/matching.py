"""Matching other recorded files to the traces of a case's `[survey]`."""

import numpy as np
from scipy.spatial.distance import cdist

from lrnn_fenics.case.recorded.geometry import Placed
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.linalg.arrays import Floats, Ints, groups

UNMATCHED = -1
_REMEDY = "give these files as survey.file, so that the case takes their geometry"


def match_placed(theirs: Placed, ours: Placed) -> tuple[Ints, Ints]:
    """The shot and the column in `ours` of each of their traces."""
    records = theirs.records
    margin = theirs.step + ours.step + 1e-9 * np.nanmax(np.abs(ours.receivers))
    numbers = (records.numbers, ours.records.numbers)
    shots = _pair(theirs.sources, ours.sources, *numbers, margin)
    if (lost := shots == UNMATCHED).any():
        raise InputError(
            f"its shot {records.numbers[lost][0]} is at {format_point(theirs.sources[lost][0])}, "
            f"where the case has no shot for it; {_REMEDY}"
        )
    own_rows = dict(groups(ours.records.shots))
    columns = np.full(len(records.shots), UNMATCHED)
    for shot, rows in groups(records.shots):
        own = own_rows[shots[shot]]
        channels = (records.data.channels[rows], ours.records.data.channels[own])
        found = _pair(theirs.receivers[rows], ours.receivers[own], *channels, margin)
        columns[rows] = np.where(found == UNMATCHED, UNMATCHED, ours.records.columns[own[found]])
    lost = (columns == UNMATCHED) & ~np.isnan(theirs.receivers[:, 0]) & ~records.data.dead
    # A channel that is dead in the case's own files has no position to be matched with.
    spare = np.bincount(ours.records.shots, np.isnan(ours.receivers[:, 0]))[shots]
    lost &= (np.bincount(records.shots, lost) > spare)[records.shots]
    if lost.any():
        raise InputError(
            f"its {records.name(lost.argmax())} is at {format_point(theirs.receivers[lost][0])}, "
            f"where the case has no receiver for it; {_REMEDY}"
        )
    return shots[records.shots], columns


def _pair(points: Floats, targets: Floats, numbers: Ints, names: Ints, margin: float) -> Ints:
    """A target of its own near each point: the nearest, and among equals that with its number."""
    gaps = cdist(points, targets)
    rows, columns = np.nonzero(gaps <= margin)
    paired = np.full(len(points), UNMATCHED)
    taken = set()
    steps = np.round(10 * gaps[rows, columns] / margin)
    for pair in np.lexsort([numbers[rows] != names[columns], steps]):
        if paired[rows[pair]] == UNMATCHED and columns[pair] not in taken:
            paired[rows[pair]] = columns[pair]
            taken.add(columns[pair])
    return paired
