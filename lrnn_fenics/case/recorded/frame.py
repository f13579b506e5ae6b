"""Laying a model on the map, where the case does not say how."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lrnn_fenics.case.recorded.plan import Frame, header_plan
from lrnn_fenics.case.recorded.records import Records
from lrnn_fenics.case.recorded.settings import Settings
from lrnn_fenics.case.recorded.typed import Typed
from lrnn_fenics.linalg.arrays import Flags, Floats

_EAST = np.array([1.0, 0.0])
# A line within 2.5° of one of the map's axes may have been measured along it.
_PARALLEL = 0.999


def fit_frame(
    records: Records,
    chosen: Flags,
    settings: Settings,
    scale: float,
    span: Floats,
    typed: tuple[Typed, Typed],
    remarks: list[str],
) -> Frame:
    """From all shots if they fit in the mesh, so that choosing some does not move them.

    Args:
        span: The mesh's lowest and highest horizontal coordinates, shape (2, axes).
        typed: The places of the chosen sources, and of their receivers.
    """
    axes = span.shape[1]
    if settings.start is not None and settings.direction is not None:
        return Frame(settings.start, settings.direction, scale, axes)
    some = records.only(chosen)
    if not len(_on_map(some)):
        start = np.zeros(2) if settings.start is None else settings.start
        return Frame(start, _EAST, scale, axes)
    options = (
        (each, *option)
        for each in (records, some)
        for option in _options(each, some, settings, scale, span, typed)
    )
    # If none fits, the last is the one to blame.
    for each, frame, how in options:  # noqa: B007
        if _fits(each, frame, span, typed if each is some else None):
            break
    if how:
        towards = frame.start + frame.direction * (span[1, 0] - span[0, 0]) / scale
        bearing = np.degrees(np.arctan2(*frame.direction)) % 360
        remarks.append(
            f"x runs on a bearing of {bearing:.1f}°, {how}; to fix or change that, set "
            f"survey.start = {_shown(frame.start)} and survey.towards = {_shown(towards)}"
        )
    return frame


def _options(
    records: Records,
    some: Records,
    settings: Settings,
    scale: float,
    span: Floats,
    typed: tuple[Typed, Typed],
) -> Iterator[tuple[Frame, str]]:
    """Frames from the plainest on, and how each was found."""
    axes = span.shape[1]
    points = _on_map(records)
    centre = points.mean(axis=0)
    fitted = _direction(records, points)
    directions = [fitted] if axes == 1 else [_EAST, fitted]
    if settings.start is not None:
        for direction in (*directions, -fitted):
            yield Frame(settings.start, direction, scale, axes), "as fitted to the headers"
        return
    if axes == 2:
        yield Frame(np.zeros(2), _EAST, scale, axes), ""
    elif np.abs(fitted).max() > _PARALLEL:
        axis = np.eye(2)[np.abs(fitted).argmax()]
        yield Frame(centre * (1 - axis), axis, scale, axes), "" if axis[0] else "along the map's y"
    meetings = [
        _meeting(some, Frame(centre, d, scale, axes), typed) for d in (*directions, -fitted)
    ]
    if found := [meeting for meeting in meetings if meeting]:
        frame, _ = min(found, key=lambda meeting: meeting[1])
        yield frame, "as fitted to the headers, and laid on the case's own positions"
        return
    for direction in directions:
        frame = Frame(centre, direction, scale, axes)
        low, high = _bounds(records, frame, None)
        middle = "as fitted to the headers, with the spread in the middle of the mesh"
        yield _shifted(frame, span.mean(axis=0) - (low + high) / 2), middle


def _on_map(records: Records) -> Floats:
    points = np.vstack([records.data.sources, records.data.receivers])[:, :2]
    return points[~np.isnan(points[:, 0])]


def _direction(records: Records, points: Floats) -> Floats:
    """That of least squares: the way that the shots go, or else from the source to its spread."""
    if not np.ptp(points[:, 1]):
        return _EAST
    centred = points - points.mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    sources = records.by_shot(records.data.sources[:, :2]) @ direction
    stations = records.data.receivers[:, :2] @ direction
    known = sources[~np.isnan(sources)]
    ways = [
        *(known[-1:] - known[:1]),
        np.nansum(stations - sources[records.shots]),
        direction[np.abs(direction).argmax()],
    ]
    return direction * np.sign(next(way for way in ways if way))


def _meeting(
    records: Records, frame: Frame, typed: tuple[Typed, Typed]
) -> tuple[Frame, float] | None:
    """The frame shifted onto the typed positions, if there are any, and by how much it misses."""
    for theirs, ours in zip(header_plan(records, frame), typed, strict=True):
        gaps = ours.points[:, : frame.axes] - theirs
        gaps = gaps[~np.isnan(gaps[:, 0])]
        # A position for one shot among several corrects that shot, and says nothing of the rest.
        if 2 * len(gaps) > len(theirs) and not ours.relative:
            shift = np.median(gaps, axis=0)
            return _shifted(frame, shift), float(np.abs(gaps - shift).mean())
    return None


def _shifted(frame: Frame, shift: Floats) -> Frame:
    """One in which all points have `shift` added."""
    return replace(frame, start=frame.start - frame.turn[:, : frame.axes] @ shift / frame.scale)


def _bounds(records: Records, frame: Frame, typed: tuple[Typed, Typed] | None) -> Floats:
    """Of the points that the headers place, but for those that the case overrides."""
    points = np.vstack(header_plan(records, frame))
    if typed:
        points = points[np.isnan(np.concatenate([each.points[:, 0] for each in typed]))]
    points = points[~np.isnan(points[:, 0])]
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def _fits(records: Records, frame: Frame, span: Floats, typed: tuple[Typed, Typed] | None) -> bool:
    low, high = _bounds(records, frame, typed)
    if np.isinf(low).any():
        low, high = _bounds(records, frame, None)
    slack = frame.step(records) + 1e-9 * np.ptp(span, axis=0)
    return bool((low >= span[0] - slack).all() and (high <= span[1] + slack).all())


def _shown(point: Floats) -> str:
    return "[" + ", ".join(f"{round(x, 6) + 0.0:.11g}" for x in point) + "]"
