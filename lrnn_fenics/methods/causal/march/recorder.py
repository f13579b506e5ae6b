"""Recording fields at points as the slabs go by."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from lrnn_fenics.features.base import VALUE
from lrnn_fenics.features.field import local_times
from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.linalg.blocks import Layout
from lrnn_fenics.methods.integrals import Sampler


class Recorder:
    """Creating it is collective. Points outside the mesh record nothing.

    Attributes:
        values: (fields, times, points), this rank's share so far.
    """

    def __init__(
        self, points: Floats, times: Floats, sampler: Sampler, layout: Layout, fields: int
    ) -> None:
        self.times = times
        self._comm = sampler.geometry.comm
        spaces = sampler.spaces
        self._duration = spaces.duration
        self.location = search(sampler.geometry, points)
        slabs = round(sampler.problem.end / self._duration)
        self._bounds = interval_of(times, self._duration, slabs).searchsorted(np.arange(slabs + 1))
        self.values = np.zeros((fields, len(times), len(points)))

        # The basis at each point as a Chebyshev series in time, so one table serves all slabs.
        cells = self.location.cells
        self._degree = 2 * sampler.time_points + 4
        nodes = chebyshev.chebpts1(self._degree + 1)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, self._degree))
        self._entries = layout.entries(cells, spaces.widths[cells].max(initial=0))
        self._series = np.zeros((len(cells), len(nodes), self._entries.shape[1]))
        self._points = points[self.location.points]
        for rows in chunks(np.arange(len(cells)), 64):
            (table,) = spaces.tabulate(cells[rows], nodes, self._points[rows, None], [VALUE])
            self._series[rows, :, : table.shape[-1]] = to_series @ table[:, 0]

    def add(self, slab: int, weights: Floats) -> None:
        """Record a slab from the first of its weights (fields, entries)."""
        rows = slice(*self._bounds[slab : slab + 2])
        times = local_times(self.times[rows], self._duration, slab)
        series = self._series @ weights[: len(self.values), self._entries].transpose(1, 2, 0)
        self._deposit(self.values[:, rows], chebyshev.chebvander(times, self._degree) @ series)

    def traces(self, field: int, near_fields: Sequence[GreenPatch] = ()) -> Floats:
        """Values (times, points), whole on every rank. Collective."""
        values = self.values[[field]]
        for near_field in near_fields:
            exact = near_field.sample(self.times, self.location.cells, self._points)
            self._deposit(values, exact.T[..., None])
        return self._comm.allreduce(values[0])

    def _deposit(self, target: Floats, values: Floats) -> None:
        """Add values (located pairs, times, fields) to target (fields, times, points)."""
        np.add.at(target.T, self.location.points, values * self.location.shares[:, None, None])
