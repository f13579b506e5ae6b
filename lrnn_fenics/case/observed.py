"""Recorded data, matched to a case's shots, receivers and sample times."""

from os import PathLike
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.case.load import Case
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.gathers import Gathers, read_gathers
from lrnn_fenics.formats.segy_headers import AXES_OF
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.linalg.resampling import resample
from lrnn_fenics.problem.sources import Receivers

_UNMATCHED = -1
# The part of the model's size by which coordinates may differ, besides the step of their storage.
_ROUNDING = 1e-5


def read_observed(path: str | PathLike[str] | None, case: Case) -> Observed:
    """Read a SEG-Y file, or a folder as `run` writes it. Not collective.

    Traces are matched by the coordinates that the data give, and where those do not decide, by
    their shot and channel numbers.
    """
    receivers = case.problem.receivers
    if receivers is None:
        raise InputError("the case has no [receivers] to compare the data at; add them")
    if path is None:
        if case.recorded is None:
            raise InputError(
                "there are no observed data; give them with --observed, or as survey.file"
            )
        path = case.recorded.files[0]
    data = read_gathers(Path(path))
    faults = {
        "flagged dead": data.dead,
        "not finite": ~np.isfinite(data.values).all(axis=1),
        "all zero": ~data.values.any(axis=1),
    }
    usable = ~np.any(list(faults.values()), axis=0)
    if not usable.any():
        raise InputError(f"all {len(usable)} traces of {path} are dead, zero or NaN; check it")
    remarks: list[str] = []
    try:
        if case.recorded:
            shots, channels = np.divmod(np.arange(len(usable)), len(receivers.positions))
        else:
            shots, channels = _slots(data, usable, case, receivers, remarks)
        traces = _on_times(data, usable, receivers, case.problem.end, remarks)
    except InputError as error:
        raise InputError(f"{path} does not fit the case: {error}") from error

    live = np.zeros((len(case.shots), len(receivers.positions)), dtype=bool)
    values = np.zeros((len(live), len(traces), live.shape[1]))
    live[shots[usable], channels[usable]] = True
    values[shots[usable], :, channels[usable]] = traces.T
    if not live.all():
        remarks.append(_left_out(live, faults, shots, channels))
    numbers = np.zeros(live.shape, dtype=int)
    numbers[shots[usable], channels[usable]] = data.channels[usable]
    records = np.array([number or 1 for number in case.shots])
    return Observed(values, live, remarks, shots=records, channels=numbers)


def _left_out(live: Flags, faults: dict[str, Flags], shots: Ints, channels: Ints) -> str:
    """How many traces are not `live`, and why. Each counts under its first fault."""
    explained = live.copy()
    counts = {}
    for name, faulty in faults.items():
        before = explained.sum()
        placed = faulty & (channels != _UNMATCHED)
        explained[shots[placed], channels[placed]] = True
        counts[name] = explained.sum() - before
    counts["missing"] = (~explained).sum()
    causes = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    remark = f"{(~live).sum()} of {live.size} observed traces are left out: {causes}"
    lost = (~live.any(axis=1)).sum()
    if lost:
        remark += f"; {lost} of {len(live)} shots have none left"
    return remark


def _slots(
    data: Gathers, usable: Flags, case: Case, receivers: Receivers, remarks: list[str]
) -> tuple[Ints, Ints]:
    """Each trace's index among the case's shots and receivers. Usable ones must have a place."""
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
    lost = usable & (which == _UNMATCHED)
    if lost.any():
        trace = lost.argmax()
        mismatch = _mismatch(sources[trace], origins, margins[trace], "shots")
        raise InputError(f"its shot {data.shots[trace]} {mismatch}")
    channels = np.full(len(which), _UNMATCHED)
    for shot, rows in groups(which):
        if shot == _UNMATCHED:
            continue
        expected = stations.positions[layout[shot]]
        in_order = np.arange(len(rows)) if len(rows) == count else np.full(len(rows), _UNMATCHED)
        numbered = data.channels[rows] - 1 if data.channels[rows].any() else in_order
        channels[rows] = _match(points[rows], expected, margins[rows], numbered)
        rows = rows[usable[rows]]
        lost = channels[rows] == _UNMATCHED
        if lost.any():
            trace = rows[lost][0]
            mismatch = _mismatch(points[trace], expected, margins[trace], "receivers")
            raise InputError(f"{_name(data, trace)} {mismatch}")
        repeats = np.bincount(channels[rows], minlength=1) > 1
        if repeats.any():
            one, other = rows[channels[rows] == repeats.argmax()][:2]
            raise InputError(
                f"{_name(data, one)} and {_name(data, other)} both belong to the receiver at "
                f"{format_point(expected[repeats.argmax()])}; stack or delete repeated traces"
            )
    if np.isnan(points).all():
        if channels.max() + 1 < count:
            raise InputError(
                f"it has {channels.max() + 1} receivers and the case has {count}, and it gives no "
                "coordinates that tell which are missing; give the case the data's receivers"
            )
        remarks.append("the data give no receiver coordinates, and were matched by their numbers")
    return which, channels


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
    return np.array([index.get(number, _UNMATCHED) for number in distinct.tolist()])[rank]


def _match(points: Floats, expected: Floats, margins: Floats, numbered: Ints) -> Ints:
    """The row of `expected` at each point. Among equally near ones, only `numbered` decides."""
    known = ~np.isnan(points[0])
    ours = np.where(known, expected, 0.0)
    theirs = np.where(known, points, 0.0)
    distances, nearest = KDTree(ours).query(theirs, 2)
    least = distances[:, 0] + 1e-6 * margins.min()
    guess = numbered.clip(0, len(ours) - 1)
    confirmed = (guess == numbered) & (np.linalg.norm(ours[guess] - theirs, axis=1) <= least)
    best = np.where(confirmed, guess, nearest[:, 0])
    is_there = (np.abs(ours[best] - theirs) <= margins).all(axis=1)
    is_clear = confirmed | (known.any() & (distances[:, 1] > least))
    return np.where(is_there & is_clear, best, _UNMATCHED)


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


def _on_times(
    data: Gathers, usable: Flags, receivers: Receivers, end: float, remarks: list[str]
) -> Floats:
    """The usable traces at the case's sample times, shape (times, traces)."""
    times = receivers.times(end)
    starts = data.starts[usable]
    values = data.values[usable].T
    last = starts.min() + data.interval * (len(values) - 1)
    if last < times[-1] - 0.5 * min(data.interval, receivers.interval):
        raise InputError(
            f"its traces end at t = {last:g}, and the case's at {times[-1]:g}; set time.end to "
            f"{last:g} or less, and check that both are in seconds"
        )
    if starts.max() >= times[-1]:
        raise InputError(
            f"its traces start at t = {starts.max():g}, and the case's end at {times[-1]:g}; "
            "check the delay in its headers"
        )
    step = receivers.interval / data.interval
    result = np.zeros((len(times), len(starts)))
    for start in np.unique(starts):
        positions = (times - start) / data.interval
        recorded = positions > -1e-6
        together = starts == start
        resampled = resample(values[:, together], positions[recorded], step)
        result[np.ix_(recorded, together)] = resampled
    if abs(step - 1) > 1e-6:
        remarks.append(
            f"the data were resampled from an interval of {data.interval:g} to the case's "
            f"{receivers.interval:g}"
        )
    if starts.max() > 1e-6 * data.interval:
        remarks.append(f"the data start as late as t = {starts.max():g}, and count as 0 until then")
    return result
