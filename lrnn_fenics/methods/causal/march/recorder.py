"""Recording traces as the slabs go by."""

import numpy as np
from numpy.polynomial import chebyshev

from lrnn_fenics.features.base import VALUE
from lrnn_fenics.features.field import local_times
from lrnn_fenics.features.green import NearField
from lrnn_fenics.geometry.locate import locate
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.linalg.blocks import Layout
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.methods.solution import Traces
from lrnn_fenics.problem.sources import Receivers


class Recorder:
    """Creating it is collective.

    Attributes:
        values: (shots, times, receivers), this rank's share so far.
    """

    def __init__(
        self, receivers: Receivers, sampler: Sampler, layout: Layout, shots: int, slabs: int
    ) -> None:
        self._receivers, self._comm = receivers, sampler.geometry.comm
        spaces, self._duration = sampler.spaces, sampler.spaces.duration
        self.location = locate(sampler.geometry, receivers.positions, "receiver")
        self._times = receivers.times(sampler.problem.end)
        self._bounds = interval_of(self._times, self._duration, slabs).searchsorted(
            np.arange(slabs + 1)
        )
        self.values = np.zeros((shots, len(self._times), len(receivers.positions)))

        # The basis at each receiver as a Chebyshev series in time, so one table serves all slabs.
        cells, self._degree = self.location.cells, 2 * sampler.time_points + 4
        nodes = chebyshev.chebpts1(self._degree + 1)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, self._degree))
        self._entries = layout.entries(cells, spaces.widths[cells].max(initial=0))
        self._series = np.zeros((len(cells), len(nodes), self._entries.shape[1]))
        self._points = receivers.positions[self.location.points]
        for rows in chunks(np.arange(len(cells)), 64):
            (table,) = spaces.tabulate(cells[rows], nodes, self._points[rows, None], [VALUE])
            self._series[rows, :, : table.shape[-1]] = to_series @ table[:, 0]

    def add(self, slab: int, weights: Floats) -> None:
        """Record a slab from its weights (shots, entries)."""
        rows = slice(*self._bounds[slab : slab + 2])
        times = local_times(self._times[rows], self._duration, slab)
        series = self._series @ weights[:, self._entries].transpose(1, 2, 0)
        self._deposit(self.values[:, rows], chebyshev.chebvander(times, self._degree) @ series)

    def traces(self, shot: int, near_fields: list[NearField]) -> Traces:
        """Collective."""
        values = self.values[[shot]]
        for near_field in near_fields:
            exact = near_field.sample(self._times, self.location.cells, self._points)
            self._deposit(values, exact.T[..., None])
        return Traces(self._times, self._receivers.positions, self._comm.allreduce(values[0]))

    def _deposit(self, target: Floats, values: Floats) -> None:
        """Add values (located pairs, times, shots) to target (shots, times, receivers)."""
        np.add.at(target.T, self.location.points, values * self.location.shares[:, None, None])
