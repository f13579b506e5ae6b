"""Where the traces of recorded files lie in a model."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.case.recorded.frame import fit_frame
from lrnn_fenics.case.recorded.levels import Levels
from lrnn_fenics.case.recorded.offsets import check_offsets
from lrnn_fenics.case.recorded.plan import Frame, final_plan
from lrnn_fenics.case.recorded.records import Records, sort_traces
from lrnn_fenics.case.recorded.settings import Settings
from lrnn_fenics.case.recorded.typed import Typed, TypedSurvey
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.gathers import Gathers
from lrnn_fenics.geometry.mesh_arrays import MeshArrays
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints

# The part of the mesh's width by which a point may overhang it, besides the headers' resolution.
_OVERHANG = 1e-3


@dataclass(frozen=True)
class Placed:
    """The chosen shots, in the model's coordinates.

    Attributes:
        sources: For each shot.
        receivers: For each trace; NaN if it has no place.
        step: The coarsest resolution of its headers.
        numbers: Those of all the data's shots, of which `chosen` are in `records`.
    """

    records: Records
    sources: Floats
    receivers: Floats
    step: float
    numbers: Ints
    chosen: Flags


class Projection:
    """Puts gathers in one mesh. The first that it is given fix the line and the datum for all."""

    def __init__(self, settings: Settings, typed: TypedSurvey, mesh: MeshArrays) -> None:
        self._settings = settings
        self._typed = typed
        self._span = np.array(mesh.corners)[:, : max(1, mesh.dim - 1)]
        self._levels = Levels(mesh, bool(typed.upward), settings) if mesh.dim > 1 else None
        self._frame: Frame | None = None
        if settings.vertical == "y" and mesh.dim != 2:
            raise settings.section.error("vertical", "is only for a 2-D mesh; delete it")

    def place(self, data: Gathers, remarks: list[str]) -> Placed:
        settings = self._settings
        scale = settings.scale(data, remarks)
        everything = sort_traces(self._in_standard_form(data), settings, remarks)
        chosen = settings.chosen(everything.numbers)
        sources = self._typed.source_places(everything.numbers, chosen)
        typed = (sources, self._typed.receiver_places(everything.only(chosen)))
        everything = self._with_origin(everything, typed, remarks)
        records = everything.only(chosen)
        if self._frame is None:
            self._frame = fit_frame(everything, chosen, settings, scale, self._span, typed, remarks)
        # Other files may have the same map in another unit.
        start = self._frame.start * (self._frame.scale / scale)
        frame = replace(self._frame, start=start, scale=scale)
        origins, stations = final_plan(records, frame, *typed, remarks)
        step = scale * float(records.data.resolution[~records.data.dead].max())
        origins, stations = self._inside(records, origins, stations, frame.step(records), remarks)
        if self._levels:
            levels = self._levels.of(records, scale, (origins, stations), typed, remarks)
            origins = np.column_stack([origins, levels[0]])
            stations = np.column_stack([stations, levels[1]])
        stations[np.isnan(stations).any(axis=1)] = np.nan
        if np.isnan(typed[1].points).all() or not np.isnan(records.data.receivers[:, 0]).all():
            check_offsets(records.data, (stations - origins[records.shots]) / scale, remarks)
        return Placed(records, origins, stations, step, everything.numbers, chosen)

    def _in_standard_form(self, data: Gathers) -> Gathers:
        sources = data.sources.copy()
        receivers = data.receivers.copy()
        if self._settings.vertical == "y":
            for points in (sources, receivers):
                points[:, 2] = points[:, 1]
                points[:, 1] = np.nan
            resolution = data.resolution[:, [0, 1, 1]]
            data = replace(data, down=1, resolution=resolution)
        # A well may be at 0, which reads as no coordinates at all.
        is_lost = np.isnan(receivers[:, :2]).all() and np.isnan(data.offsets).all()
        if is_lost and len(np.unique(receivers[~data.dead, 2])) > 1:
            receivers[:, 0] = np.nan if np.isnan(sources[:, :2]).all() else 0.0
        return replace(data, sources=sources, receivers=receivers)

    def _with_origin(
        self, records: Records, typed: tuple[Typed, Typed], remarks: list[str]
    ) -> Records:
        """A lone shot that nothing else places is at the map's origin."""
        data = records.data
        is_placed = not np.isnan(data.sources[:, 0]).all() or not np.isnan(typed[0].points).all()
        has_stations = not np.isnan(data.receivers[:, 0]).all()
        has_offsets = not np.isnan(data.offsets).all()
        if is_placed or len(records.numbers) > 1 or has_stations == has_offsets:
            return records
        remarks.append(
            "the headers give the source no coordinates, so it is taken to be at their origin; "
            "source.position puts it elsewhere"
        )
        sources = data.sources.copy()
        sources[:, :2] = 0.0
        return replace(records, data=replace(data, sources=sources))

    def _inside(
        self, records: Records, origins: Floats, stations: Floats, step: float, remarks: list[str]
    ) -> tuple[Floats, Floats]:
        low, high = self._span
        points = np.vstack([origins, stations])
        inside = points.clip(low, high)
        gaps = np.nan_to_num(np.abs(points - inside)).max(axis=1)
        if gaps.max() > step + _OVERHANG * (high - low).max():
            worst = gaps.argmax()
            is_source = worst < len(origins)
            name = f"shot {records.numbers[worst]}" if is_source else None
            raise InputError(
                f"{name or records.name(worst - len(origins))} is at {format_point(points[worst])}"
                f", beside the mesh: the survey spans {format_point(np.nanmin(points, axis=0))} "
                f"to {format_point(np.nanmax(points, axis=0))}, and the mesh {format_point(low)} "
                f"to {format_point(high)}; check survey.start, survey.towards and survey.unit, "
                "widen the mesh, or choose survey.shots"
            )
        if gaps.max() > 1e-9 * (high - low).max():
            remarks.append(
                f"{np.count_nonzero(gaps)} points lay up to {gaps.max():.2g} beside the mesh, and "
                "were moved onto its side"
            )
        return inside[: len(origins)], inside[len(origins) :]
