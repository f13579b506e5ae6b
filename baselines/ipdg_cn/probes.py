"""What a march records as it goes: the traces, or without receivers a sample of the field."""

from dataclasses import dataclass

import numpy as np

from ipdg_cn.space import Space
from ipdg_cn.tuning import FIELD_CELLS, FIELD_TIMES
from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.geometry.nodal_field import between_steps
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, Ints, groups


@dataclass(frozen=True)
class Probes:
    """At each of `times`, `table` (cells, values, nodes) is applied to u in the owned `cells`."""

    cells: Ints
    table: Floats
    times: Floats
    location: Location | None = None

    @classmethod
    def at_points(cls, space: Space, points: Floats, times: Floats) -> "Probes":
        """Collective."""
        location = search(space.geometry, points)
        table = space.values_at(location.cells, points[location.points])
        return cls(location.cells, table[:, None], times, location)

    @classmethod
    def over_field(cls, space: Space, end: float) -> "Probes":
        """The squares of these values add up to a multiple of the field's squared norm."""
        stride = 1 + space.geometry.comm.allreduce(space.geometry.owned) // FIELD_CELLS
        cells = np.random.default_rng(0).permutation(space.geometry.owned)[::stride]
        table = np.sqrt(space.volumes[cells, None, None]) * space.tails[0]
        return cls(cells, table, end * (np.arange(FIELD_TIMES) + 0.5) / FIELD_TIMES)


class ProbeRecord:
    """The probes' readings in one march.

    Attributes:
        values: Shape (times, cells, values).
        tails: The mean square over each cell of u's parts of each degree and above, summed over
            the times; shape (degree + 1, cells).
    """

    def __init__(self, probes: Probes, space: Space, step: float, steps: int) -> None:
        self.probes = probes
        self._tails = space.tails
        self._step = step
        self._comm = space.geometry.comm
        self.dofs = space.dofs[probes.cells].ravel()
        self.rows_of_step = dict(groups(interval_of(probes.times, step, steps)))
        self.values = np.empty((len(probes.times), *probes.table.shape[:2]))
        self.tails = np.zeros((space.degree + 1, len(probes.cells)))

    def add(self, step: int, before: Floats, after: Floats) -> None:
        """From u and u_t on `dofs` at the two ends of a step that is in `rows_of_step`."""
        rows = self.rows_of_step[step]
        table = self.probes.table
        u = between_steps(before, after, self.probes.times[rows] / self._step - step, self._step)
        u = u.reshape(len(rows), len(table), table.shape[2])
        self.values[rows] = (table @ u[..., None])[..., 0]
        self.tails += ((u[:, None] @ self._tails.mT) ** 2).sum(axis=(0, 3))

    def at_points(self, values: Floats) -> Floats:
        """From (..., cells) to (..., points), for probes at points. Collective."""
        assert self.probes.location is not None
        return self.probes.location.average(self._comm, values)

    def traces(self) -> Floats:
        """Shape (times, points). Collective."""
        return self.at_points(self.values[..., 0])
