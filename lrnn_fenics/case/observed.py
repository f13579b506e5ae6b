"""Recorded data, matched to a case's shots, receivers and sample times."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.case.load import Case
from lrnn_fenics.case.matching import match_typed
from lrnn_fenics.case.recorded.components import natural_codes
from lrnn_fenics.case.recorded.matching import UNMATCHED, match_placed
from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.gathers import Gathers, find_files, read_headers
from lrnn_fenics.formats.gathers.reader import Names
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups, label_rows
from lrnn_fenics.linalg.resampling import resample
from lrnn_fenics.problem.sources import Receivers


def read_observed(path: Names | None, case: Case) -> Observed:
    """Read SEG-Y, Seismic Unix or SEG-2, or a folder as `run` writes it. Not collective.

    Traces are matched by the coordinates or offsets that the data give, and where those do not
    decide, by their shot and channel numbers.

    Args:
        path: A file or a pattern, or a list of them; None for the case's own `survey.file`.
            If the case has a `[survey]`, other files are put in its model in the same way.
    """
    receivers = case.problem.receivers
    if receivers is None:
        raise InputError("the case has no [receivers] to compare the data at; add them")
    data = None if path is None else read_headers(files := find_files(path))
    if data is None and case.recorded is None:
        raise InputError("there are no observed data; give them with --observed, or as survey.file")
    name = "survey.file"
    if data is not None:
        name = f"{files[0]}" + (f" with {len(files) - 1} more files" if files[1:] else "")
    remarks: list[str] = []
    try:
        data, shots, columns = _matched(data, case, receivers, remarks)
        return _observed(data, shots, columns, case, receivers, remarks)
    except InputError as error:
        raise type(error)(f"{name} does not fit the case: {error}") from error


def _matched(
    data: Gathers | None, case: Case, receivers: Receivers, remarks: list[str]
) -> tuple[Gathers, Ints, Ints]:
    """The traces to use, with the index of each among the case's shots and receivers."""
    # What `run` wrote is in the model's coordinates already.
    if data is not None and (case.recorded is None or data.down):
        data = _without_other_components(data, case, remarks)
        return data, *match_typed(data, _usable(_faults(data)), case, receivers, remarks)
    assert case.recorded is not None
    placed = ours = case.recorded.placed
    shots = ours.records.shots
    columns = ours.records.columns
    if (shots.max() + 1, columns.max() + 1) != (len(case.shots), len(receivers.positions)):
        raise InputError("its shots or receivers were changed after it was loaded; load it again")
    if data is not None:
        placed = case.recorded.projection.place(data, remarks)
        shots, columns = match_placed(placed, ours)
    records = placed.records
    has_place = ~np.isnan(placed.receivers[:, 0]) | records.data.dead
    kept = has_place & (columns != UNMATCHED)
    if not has_place.all():
        remarks.append(
            f"{(~has_place).sum()} traces have no position in their headers, such as "
            f"{records.name(has_place.argmin())}, and count as missing"
        )
    numbered = replace(records.data, shots=records.numbers[records.shots])
    return numbered[kept], shots[kept], columns[kept]


def _without_other_components(data: Gathers, case: Case, remarks: list[str]) -> Gathers:
    codes = natural_codes(data, case.problem.field == "pressure")
    others = ~np.isin(data.kinds, codes) & ~data.dead
    if others.any():
        remarks.append(
            f"{others.sum()} traces with the codes {np.unique(data.kinds[others]).tolist()} hold "
            "other components, and are not used"
        )
    return data[~others]


def _faults(data: Gathers) -> dict[str, Flags]:
    return {
        "flagged dead": data.dead,
        "not finite": ~np.isfinite(data.values).all(axis=1),
        "all zero": ~data.values.any(axis=1),
    }


def _usable(faults: dict[str, Flags]) -> Flags:
    usable = ~np.any(list(faults.values()), axis=0)
    if not usable.any():
        raise InputError(f"all its {len(usable)} traces are dead, zero, NaN or muted; check it")
    return usable


def _observed(
    data: Gathers, shots: Ints, columns: Ints, case: Case, receivers: Receivers, remarks: list[str]
) -> Observed:
    remarks += data.remarks
    faults = _faults(data)
    times = receivers.times(case.problem.end)
    traces, is_known = _on_times(data, _usable(faults), times, receivers.interval, remarks)
    faults["muted or not recorded in the case's time"] = ~is_known.any(axis=1)
    usable = _usable(faults)

    live = np.zeros((len(case.shots), len(receivers.positions)), dtype=bool)
    live[shots[usable], columns[usable]] = True
    values = np.zeros((len(live), len(times), live.shape[1]))
    values[shots[usable], :, columns[usable]] = traces[usable]
    known = None
    if not is_known[usable].all():
        known = np.ones(values.shape, dtype=bool)
        known[shots[usable], :, columns[usable]] = is_known[usable]
    if not live.all():
        remarks.append(_left_out(live, faults, shots, columns))

    placed = columns != UNMATCHED
    channels = np.zeros(live.shape, dtype=int)
    numbers = np.array([number or 1 for number in case.shots])
    for rows in (placed, usable):  # A dead trace may share its place with a live one.
        given = np.where(data.channels > 0, data.channels, columns + 1)
        channels[shots[rows], columns[rows]] = given[rows]
    theirs = numbers.copy()
    theirs[shots[usable]] = data.shots[usable]
    if theirs.all() and len(np.unique(theirs)) == len(theirs):
        numbers = theirs
    return Observed(values, live, remarks, known=known, shots=numbers, channels=channels)


def _left_out(live: Flags, faults: dict[str, Flags], shots: Ints, channels: Ints) -> str:
    """How many traces are not `live`, and why. Each counts under its first fault."""
    explained = live.copy()
    counts = {}
    for name, faulty in faults.items():
        before = explained.sum()
        placed = faulty & (channels != UNMATCHED)
        explained[shots[placed], channels[placed]] = True
        counts[name] = explained.sum() - before
    counts["missing"] = (~explained).sum()
    causes = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    remark = f"{(~live).sum()} of {live.size} observed traces are left out: {causes}"
    lost = (~live.any(axis=1)).sum()
    if lost:
        remark += f"; {lost} of {len(live)} shots have none left"
    return remark


def _on_times(
    data: Gathers, usable: Flags, times: Floats, interval: float, remarks: list[str]
) -> tuple[Floats, Flags]:
    """The usable traces at the case's times, (traces, times), and which samples are known."""
    starts = data.starts[usable]
    ends = data.ends[usable]
    slack = 0.5 * min(data.intervals[usable].min(), interval)
    if ends.max() < times[-1] - slack:
        raise InputError(
            f"its traces end at t = {ends.max():g}, and the case's at {times[-1]:g}; set time.end "
            f"to {ends.max():g} or less, and check that both are in seconds"
        )
    if starts.min() >= times[-1]:
        raise InputError(
            f"its traces start at t = {starts.min():g}, and the case's end at {times[-1]:g}; "
            "check the delay in its headers"
        )
    traces = np.zeros((len(data), len(times)))
    known = np.zeros(traces.shape, dtype=bool)
    alike = label_rows(starts, data.intervals[usable], data.counts[usable])
    for _, members in groups(alike):
        rows = np.flatnonzero(usable)[members]
        own = data.intervals[rows[0]]
        positions = (times - data.starts[rows[0]]) / own
        recorded = (positions > -1e-6) & (times <= ends[members[0]] + slack)
        if recorded.any():
            values = data.values[rows, : data.counts[rows[0]]].T
            traces[np.ix_(rows, recorded)] = resample(values, positions[recorded], interval / own).T
            known[np.ix_(rows, recorded)] = True
    others = [own for own in np.unique(data.intervals[usable]) if abs(interval / own - 1) > 1e-6]
    if others:
        remarks.append(
            f"the data were resampled from an interval of {others[0]:g} to the case's {interval:g}"
        )
    if not known[usable, 0].all():
        remarks.append(
            f"the data start as late as t = {starts.max():g}; time before a trace's start is "
            "left out"
        )
    if ends.min() < times[-1] - slack:
        remarks.append(
            f"the data end as early as t = {ends.min():g}; time after a trace's end is left out"
        )
    rounding = 1e-6 * interval
    muted = (
        known & (times >= data.mutes[:, :1] - rounding) & (times <= data.mutes[:, 1:] + rounding)
    )
    if muted.any():
        remarks.append(
            f"the headers mark parts of {muted.any(axis=1).sum()} traces as muted, up to "
            f"t = {times[muted.any(axis=0)][-1]:g}; those samples are left out"
        )
    traces[muted] = 0.0
    return traces, known & ~muted
