"""A case's shots, receivers and times, from the headers of its gathers."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.recorded.frequency import signal_frequency
from lrnn_fenics.case.recorded.geometry import Placed, Projection
from lrnn_fenics.case.recorded.records import Records
from lrnn_fenics.case.recorded.settings import Settings
from lrnn_fenics.case.recorded.typed import TypedSurvey
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.survey import Survey
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.gathers import read_headers
from lrnn_fenics.geometry.mesh_arrays import MeshArrays
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.sources import PlacedReceivers, PointSource, Receivers, StandIn

# The stand-in wavelet is measured on about this many traces, from all over the survey.
_SAMPLED_TRACES = 300
# A Ricker wavelet with fewer samples in a period is aliased.
_SAMPLES_PER_PERIOD = 5


@dataclass(frozen=True)
class Recorded:
    """What a case keeps of its `[survey]`, to read the samples later.

    Attributes:
        placed: The traces of `survey.file`.
        projection: Puts other files in the model in the same way.
    """

    placed: Placed
    projection: Projection
    end: float
    has_wavelet: bool


def read_recorded(
    document: Section, time: Section, mesh: MeshArrays, stated: bool | None, remarks: list[str]
) -> tuple[Survey, Recorded]:
    """`mesh` need only have the model's outline. `stated` is whether `mesh.vertical` is height."""
    settings = Settings.read(document)
    typed = TypedSurvey(document, mesh.dim, stated)
    projection = Projection(settings, typed, mesh)
    with settings.section.blame("file"):
        data = read_headers(settings.files)
    placed = projection.place(data, remarks)
    records = placed.records
    live = records.data[~records.data.dead]
    interval = live.interval
    if "interval" in typed.receivers:
        interval = typed.receivers.number("interval", above=0)
    end = _end(time, float(live.ends.max()), min(interval, live.interval))
    wavelets, amplitudes = typed.signals(placed.numbers, placed.chosen)
    has_wavelet = bool(wavelets)
    if not has_wavelet:
        wavelets = [_stand_in(records, interval, remarks)] * len(amplitudes)
    if len(amplitudes) > 1 and not np.ptp(placed.sources, axis=0).any():
        remarks.append(
            f"all {len(amplitudes)} shots are at {format_point(placed.sources[0])}; if the "
            "source moved, give its positions in [[source]]"
        )
    positions = _padded(placed)
    is_fixed = bool((positions == positions[0]).all())
    origins = placed.sources if is_fixed else _told_apart(placed.sources, mesh)
    shots = [
        [PointSource(origin, wavelet, amplitude)]
        for origin, wavelet, amplitude in zip(origins, wavelets, amplitudes, strict=True)
    ]
    if is_fixed:
        receivers = Receivers(positions[0], interval)
    else:
        receivers = PlacedReceivers(shots, positions, interval)
    survey = Survey(
        shots=dict(zip(records.numbers.tolist(), shots, strict=True)),
        receivers=receivers,
        from_points=True,
        source_depths=[],
        receiver_depth=None,
        upward=typed.upward,
    )
    return survey, Recorded(placed, projection, end, has_wavelet)


def _end(time: Section, last: float, interval: float) -> float:
    if last <= 0:
        raise InputError(
            f"the traces of the [survey] end at t = {last:g}, before the shot; correct their "
            "delay with survey.delay"
        )
    if "end" not in time:
        return last
    end = time.number("end", above=0)
    # A record of 1,000 samples of 1 ms is said to last a second.
    if end > last + 1.001 * interval:
        raise time.error("end", f"is after the traces' last sample; give {last:g} or less")
    return min(end, last)


def _stand_in(records: Records, interval: float, remarks: list[str]) -> StandIn:
    data = records.data
    rows = np.flatnonzero(~data.dead)
    rows = rows[data.intervals[rows] == np.sort(data.intervals[rows])[len(rows) // 2]]
    # An even stride might meet the same channel in every shot.
    sample = data[np.sort(np.random.default_rng(0).permutation(rows)[:_SAMPLED_TRACES])]
    values = sample.values
    values = values[np.isfinite(values).all(axis=1) & values.any(axis=1)]
    if not len(values):
        raise InputError(
            f"all {len(sample)} traces that were tried are zero or NaN; check survey.file"
        )
    frequency = signal_frequency(values, sample.interval)
    frequency = min(frequency, 1 / (_SAMPLES_PER_PERIOD * interval))
    remarks.append(
        f"the case gives no wavelet, so a Ricker wavelet of frequency {frequency:.3g}, where the "
        "data's signal lies, stands in for it; a [[source]] entry can give one"
    )
    return StandIn(frequency)


def _padded(placed: Placed) -> Floats:
    """Shape (shots, columns, dim). A missing trace borrows a position that is in use anyway."""
    records = placed.records
    shape = (len(placed.sources), records.columns.max() + 1, placed.sources.shape[1])
    positions = np.full(shape, np.nan)
    positions[records.shots, records.columns] = placed.receivers
    missing = np.isnan(positions[..., 0])
    firsts = positions[missing.argmin(axis=0), np.arange(shape[1])]
    distances = np.linalg.norm(positions - placed.sources[:, None], axis=2)
    if ((positions == firsts).all(axis=2) | missing).all():  # The spread never moves.
        positions[:] = firsts
        distances[:] = np.linalg.norm(firsts - placed.sources[:, None], axis=2).min(axis=0)
    furthest = positions[np.arange(shape[0]), np.nan_to_num(distances, nan=-1).argmax(axis=1)]
    furthest[np.isnan(furthest[:, 0])] = placed.receivers[np.nanargmax(placed.receivers[:, 0])]
    return np.where(np.isnan(positions), furthest[:, None], positions)


def _told_apart(origins: Floats, mesh: MeshArrays) -> Floats:
    """Moving receivers know a shot by its position, so repeats get ones that differ by rounding."""
    low, high = mesh.corners
    nudge = 8 * np.spacing(max(abs(low[0]), abs(high[0])))
    origins = origins.copy()
    taken = set()
    for origin in origins:
        inward = nudge if origin[0] < (low[0] + high[0]) / 2 else -nudge
        while tuple(origin) in taken:
            origin[0] += inward
        taken.add(tuple(origin))
    return origins
