"""From elevations and depths to the last coordinate of a model."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.recorded.records import Records
from lrnn_fenics.case.recorded.settings import Settings
from lrnn_fenics.case.recorded.typed import Typed, overridden
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, distribute
from lrnn_fenics.geometry.surface import Surface
from lrnn_fenics.linalg.arrays import Flags, Floats

# A mesh's surface may miss the true ground by this part of the mesh's height.
_ROUGHNESS = 0.02


@dataclass(frozen=True)
class _Points:
    """Sources or receivers, in the model's unit. Heights count upward, whatever the model's axis.

    Attributes:
        what: "source" or "receivers", as in the case's keys.
        surface: The height of the mesh's surface over each.
        ground: The elevation that the headers measure `burials` from; None for the surface.
    """

    what: str
    places: Floats
    typed: Typed
    surface: Floats
    ground: Floats | None
    burials: Floats

    @property
    def is_free(self) -> Flags:
        """Left to the headers."""
        is_typed = ~np.isnan(self.typed.points[:, -1]) | ~np.isnan(self.typed.depths)
        return ~is_typed & ~np.isnan(self.places[:, 0]) & ~np.isnan(self.burials)

    def heights(self, datum: float) -> Floats:
        return (self.surface if self.ground is None else self.ground - datum) - self.burials


class Levels:
    """Finds the last coordinates in one mesh. It keeps the first datum that it finds."""

    def __init__(self, mesh: MeshArrays, upward: bool, settings: Settings) -> None:
        self._surface = Surface(
            Geometry(
                distribute(MPI.COMM_SELF, mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
            )
        )
        self._span = np.array(mesh.corners)[:, -1]
        self._upward = upward
        self._up = 1.0 if upward else -1.0
        self._vertical = settings.vertical
        self._datum = settings.datum

    def of(
        self,
        records: Records,
        scale: float,
        places: tuple[Floats, Floats],
        typed: tuple[Typed, Typed],
        remarks: list[str],
    ) -> tuple[Floats, Floats]:
        """For the sources of the shots, and the receivers of the traces."""
        both = self._read(records, scale, places, typed)
        step = scale * records.data.resolution[~records.data.dead, 2].max()
        margin = step + 1e-9 * np.ptp(self._span)
        if self._datum is None:
            self._datum = self._fit_datum(both, scale, remarks)
        datum = scale * self._datum
        sources = self._levels(both[0], datum, 0.0, margin, remarks)
        base = sources[records.shots] if typed[1].relative else 0.0
        return sources, self._levels(both[1], datum, base, margin, remarks)

    def _read(
        self,
        records: Records,
        scale: float,
        places: tuple[Floats, Floats],
        typed: tuple[Typed, Typed],
    ) -> list[_Points]:
        data = records.data
        burials = scale * data.burials
        depths = scale * np.nan_to_num([data.sources[:, 2], data.receivers[:, 2]]).T
        grounds = burials - depths
        if self._vertical == "depth":
            burials[:, 1] += np.abs(grounds[:, 1])
            grounds[:, 1] = 0.0
        live = grounds[~data.dead]
        is_given = live.any(axis=0)
        # At sea, elevations are below 0, and a source's depth is from there too.
        is_given[0] |= is_given[1] and live[:, 1].max() <= 0 and burials[:, 0].any()
        if data.down:  # These depths are some model's own coordinates.
            grounds = self._up * data.down * depths
            burials = np.zeros_like(burials)
            is_given[:] = True
        of_shots = records.by_shot(np.column_stack([grounds[:, 0], burials[:, 0]])).T
        of_traces = np.array([grounds[:, 1], np.where(data.dead, np.nan, burials[:, 1])])
        return [
            _Points(
                what=what,
                places=places[side],
                typed=typed[side],
                surface=self._up * self._surface_over(places[side], self._upward),
                ground=values[0] if is_given[side] else None,
                burials=values[1],
            )
            for side, (what, values) in enumerate([("source", of_shots), ("receivers", of_traces)])
        ]

    def _surface_over(self, places: Floats, upward: bool) -> Floats:
        levels = np.full(len(places), np.nan)
        known = ~np.isnan(places[:, 0])
        distinct, index = np.unique(places[known], axis=0, return_inverse=True)
        levels[known] = self._surface.levels(distinct, upward)[index.ravel()]
        # Rounding may leave a point on the very edge with no surface over it.
        return np.where(np.isinf(levels), self._span[int(upward)], levels)

    def _is_outside(self, points: _Points, datum: float) -> Flags:
        heights = points.heights(datum)
        is_above = heights > points.surface + _ROUGHNESS * np.ptp(self._span)
        return points.is_free & (is_above | (heights < (self._up * self._span).min()))

    def _fit_datum(self, both: list[_Points], scale: float, remarks: list[str]) -> float:
        """0, unless that puts most points outside the mesh."""
        sources, receivers = both
        given = [points for points in both if points.ground is not None and points.is_free.any()]
        if sources.ground is None and sources.burials.any() and given:
            is_above = receivers.heights(0.0) > receivers.surface
            if is_above[receivers.is_free].all():
                raise InputError(
                    "the headers put the receivers above the mesh, and give the sources a depth "
                    'but no elevation; set survey.vertical = "depth" if the receivers\' '
                    "elevations are depths, or else survey.datum or receivers.depth"
                )
        if not any(self._is_outside(p, 0.0).sum() > p.is_free.sum() / 2 for p in given):
            return 0.0
        datum = max((p.heights(0.0) + p.burials - p.surface)[p.is_free].max() for p in given)
        remarks.append(
            "the headers' elevations are outside the mesh, so the highest ground is put on its "
            f"surface; to fix or change that, set survey.datum = {datum / scale:.7g}, or put all "
            "points at one depth with source.depth and receivers.depth"
        )
        return float(datum / scale)

    def _levels(
        self, points: _Points, datum: float, base: Floats | float, margin: float, remarks: list[str]
    ) -> Floats:
        noun = points.what.rstrip("s")
        heights = points.heights(datum)
        if (outside := self._is_outside(points, datum)).any():
            first = outside.argmax()
            raise InputError(
                f"the headers put {outside.sum()} of {len(outside)} {noun}s above or below the "
                f"mesh, such as one at {self._up * heights[first]:.6g}, where the surface is at "
                f"{self._up * points.surface[first]:.6g}; check survey.datum, survey.unit and "
                f"mesh.vertical, or give {points.what}.depth"
            )
        excess = np.where(points.is_free, heights - points.surface, 0.0)
        if excess.max() > margin:
            remarks.append(
                f"{(excess > margin).sum()} of {len(excess)} {noun}s lay above the mesh's "
                f"surface, by up to {excess.max():.3g}, and were lowered onto it"
            )
        levels = self._up * np.where(excess > 0, points.surface, heights)
        if points.ground is None and not np.nan_to_num(points.burials).any():
            if points.is_free.any():
                remarks.append(
                    f"the headers give the {noun}s no depth or elevation, so they are put on the "
                    f"mesh's surface; {points.what}.depth puts them below it"
                )
            levels = np.where(points.is_free, levels, np.nan)
        typed = points.typed.points[:, -1] + base
        for upward in (False, True):
            rows = ~np.isnan(points.typed.depths) & (points.typed.upward == upward)
            if rows.any():
                depths = points.typed.depths[rows]
                surface = self._surface_over(points.places[rows], upward)
                typed[rows] = surface - depths if upward else surface + depths
        return overridden(levels[:, None], typed[:, None], margin, f"{noun} depths", remarks)[:, 0]
