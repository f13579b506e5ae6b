"""Matching recorded traces to the shots and receivers that a case gives itself."""

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.case.load import Case
from lrnn_fenics.case.recorded.matching import UNMATCHED
from lrnn_fenics.case.recorded.offsets import OFFSET_STEP, check_offsets
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.gathers import Gathers
from lrnn_fenics.formats.segy_headers import AXES_OF
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.problem.sources import Receivers

# The part of the model's size by which coordinates may differ, besides the step of their storage.
_ROUNDING = 1e-5


def match_typed(
    data: Gathers, usable: Flags, case: Case, receivers: Receivers, remarks: list[str]
) -> tuple[Ints, Ints]:
    """Each trace's index among the case's shots and receivers. Usable ones must have a place."""
    if (angular := data.angular & usable).any():
        raise InputError(
            f"trace {angular.argmax() + 1} has its coordinates in degrees or seconds of arc; "
            "project them to the model's coordinates"
        )
    if data.unit not in (None, "m"):
        unit = data.unit.replace("ft", "feet")
        remarks.append(f"the data's lengths are in {unit}, and the case's are taken to be too")
    dim = case.problem.dim
    count = len(receivers.positions)
    numbers = [number or 0 for number in case.shots]
    shots = list(case.shots.values())
    slack = _ROUNDING * (case.corners[1] - case.corners[0]).max()
    margins = data.resolution[:, AXES_OF[dim]] + slack
    margins[:, -1] = margins.max(axis=1)  # Depths may be stored as y.
    stations, layout = receivers.laid_out(shots)
    origins = np.array([shot[0].position if shot else np.full(dim, np.nan) for shot in shots])
    down = data.down or (-1 if case.upward else 1)
    sources = _in_model(data.sources, origins, usable, margins, down)
    points = _in_model(data.receivers, stations.positions, usable, margins, down)

    which = _match(sources, origins, margins, _shots_by_number(data.shots, numbers))
    lost = usable & (which == UNMATCHED)
    if lost.any():
        trace = lost.argmax()
        mismatch = _mismatch(sources[trace], origins, margins[trace], "shots")
        raise InputError(f"its shot {data.shots[trace]} {mismatch}")
    channels = np.full(len(which), UNMATCHED)
    apart = np.full((len(which), dim), np.nan)
    by_offsets = 0
    for shot, rows in groups(which):
        if shot == UNMATCHED or data.auxiliary[rows].all():
            continue
        expected = stations.positions[layout[shot]]
        rows, numbered = _channels_by_number(data, rows, count)
        channels[rows] = _match(points[rows], expected, margins[rows], numbered)
        if np.isnan(points[rows, 0]).all() and not data.down:
            rows = rows[usable[rows]]
            found = _by_offsets(data.offsets[rows], channels[rows], expected - origins[shot])
            by_offsets += int((found != channels[rows]).sum())
            channels[rows] = found
        rows = rows[usable[rows]]
        lost = channels[rows] == UNMATCHED
        if lost.any():
            trace = rows[lost][0]
            mismatch = _mismatch(points[trace], expected, margins[trace], "receivers")
            raise InputError(f"{_name(data, trace)} {mismatch}")
        repeats = np.bincount(channels[rows], minlength=1) > 1
        if repeats.any():
            one, other = rows[channels[rows] == repeats.argmax()][:2]
            raise InputError(
                f"{_name(data, one)} and {_name(data, other)} both belong to the receiver at "
                f"{format_point(expected[repeats.argmax()])}; stack or delete repeated traces, or "
                "choose a component in a [survey]"
            )
        apart[rows] = expected[channels[rows]] - origins[shot]
    told = len(remarks)
    check_offsets(data, apart, remarks)
    offsets_agree = len(remarks) == told and not np.isnan(data.offsets).all() and not data.down
    if by_offsets:
        remarks.append(
            f"{by_offsets} traces were matched by their offsets, which their channel numbers do "
            "not follow"
        )
    elif np.isnan(points).all() and not offsets_agree:
        if channels.max() + 1 < count:
            raise InputError(
                f"it has {channels.max() + 1} receivers and the case has {count}, and it gives no "
                "coordinates that tell which are missing; give the case the data's receivers"
            )
        remarks.append("the data give no receiver coordinates, and were matched by their numbers")
    return which, channels


def _channels_by_number(data: Gathers, rows: Ints, count: int) -> tuple[Ints, Ints]:
    """Those of a shot's traces that may have a receiver, and its index if numbers decide."""
    seismic = rows if len(rows) == count else rows[~data.auxiliary[rows]]
    numbers = data.channels[seismic]
    # Auxiliary channels may have taken the first numbers.
    is_shifted = len(seismic) < len(rows) and numbers.max(initial=0) > count
    if len(seismic) == count and (is_shifted or not numbers.any()):
        return seismic, np.argsort(np.argsort(numbers, kind="stable"))
    return seismic, numbers - 1


def _by_offsets(offsets: Floats, numbered: Ints, apart: Floats) -> Ints:
    """The receivers, `apart` from the source, at these offsets; `numbered` if they do not tell."""
    if np.isnan(offsets).all() or np.isnan(apart).any():
        return numbered
    distances = np.linalg.norm(apart[:, : max(1, apart.shape[1] - 1)], axis=1)
    signed = np.where(apart[:, 0] < 0, -distances, distances)
    # The sign is that of x, or follows the direction of shooting, or is left out.
    for expected in (signed, -signed, distances):
        gaps = np.abs(offsets[:, None] - expected)
        near = gaps < OFFSET_STEP
        if (numbered >= 0).all() and near[np.arange(len(offsets)), numbered].all():
            return numbered
        found = gaps.argmin(axis=1)
        is_clear = (gaps <= gaps.min(axis=1, keepdims=True) + 1e-6).sum(axis=1) == 1
        if (near.any(axis=1) & is_clear).all() and len(np.unique(found)) == len(found):
            return found
    return numbered


def _name(data: Gathers, trace: np.integer) -> str:
    return f"channel {data.channels[trace]} of its shot {data.shots[trace]}"


def _in_model(
    points: Floats, expected: Floats, usable: Flags, margins: Floats, down: int
) -> Floats:
    """From x, y and depth to the model's axes, with NaN along those that cannot be compared.

    Args:
        down: The factor from depth to the last coordinate, unless the opposite one fits better.
    """
    dim = expected.shape[1]
    result = points[:, AXES_OF[dim]]
    if dim > 1:
        result[:, -1] *= down
    levels = expected[:, -1]
    if dim == 2 and np.isnan(result[:, 1]).all():
        # Some modelling programs put a section's depth in y; in field data, it is the northing.
        beyond = np.maximum(levels.min() - points[:, 1], points[:, 1] - levels.max())
        result[:, 1] = points[:, 1] if (beyond <= margins[:, 0])[usable].all() else np.nan
    known = ~(np.isnan(result).any(axis=0) | np.isnan(expected).any(axis=0))
    if dim > 1 and known[-1]:
        # Programs disagree on whether an elevation is a height or a depth.
        mirrored = result * np.append(np.ones(dim - 1), -1)
        tree = KDTree(expected[:, known])
        gap = tree.query(result[usable][:, known])[0].mean()
        mirrored_gap = tree.query(mirrored[usable][:, known])[0].mean()
        if mirrored_gap < gap - margins[:, -1].min():
            result = mirrored
    return np.where(known, result, np.nan)


def _shots_by_number(given: Ints, numbers: list[int]) -> Ints:
    """By the case's own numbers; or by the same numbers shifted, if the data have all of them."""
    distinct, rank = np.unique(given, return_inverse=True)
    if np.array_equal(np.diff(distinct), np.diff(numbers)):
        return rank
    index = {number: position for position, number in enumerate(numbers)}
    return np.array([index.get(number, UNMATCHED) for number in distinct.tolist()])[rank]


def _match(points: Floats, expected: Floats, margins: Floats, numbered: Ints) -> Ints:
    """The row of `expected` at each point. Among equally near ones, only `numbered` decides."""
    known = ~np.isnan(points).all(axis=0)
    ours = np.where(known, expected, 0.0)
    theirs = np.where(known, points, 0.0)
    distances, nearest = KDTree(ours).query(theirs, 2)
    least = distances[:, 0] + 1e-6 * margins.min()
    guess = numbered.clip(0, len(ours) - 1)
    confirmed = (guess == numbered) & (np.linalg.norm(ours[guess] - theirs, axis=1) <= least)
    best = np.where(confirmed, guess, nearest[:, 0])
    is_there = (np.abs(ours[best] - theirs) <= margins).all(axis=1)
    is_clear = confirmed | (known.any() & (distances[:, 1] > least))
    return np.where(is_there & is_clear, best, UNMATCHED)


def _mismatch(point: Floats, expected: Floats, margins: Floats, what: str) -> str:
    known = ~np.isnan(point)
    if not known.any():
        return (
            f"has no coordinates, and its number is not among the case's {len(expected)} {what}; "
            f"give the case the data's {what}"
        )
    nearest = expected[np.linalg.norm((expected - point)[:, known], axis=1).argmin()]
    place = format_point(point).replace("nan", "?")
    if (np.abs(nearest - point) <= margins)[known].all():
        return f"at {place} could be any of several {what}; give the headers depths, or numbers"
    return (
        f"is at {place}, and the nearest of the case's {what} is at {format_point(nearest)}; "
        f"check the units and the origin, or give the case the data's {what}"
    )
