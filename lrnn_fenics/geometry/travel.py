"""Lower bounds on the time that waves take through a mesh, from arrays."""

from copy import copy
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.problem.material import Coefficients

# Paths from cell to cell are longer than rays, by no more than this.
_DETOUR = 1.1


def front_speeds(rock: Coefficients, omega: float) -> Floats:
    """The speed of waves up to an angular frequency. Viscosity makes high ones faster than ξ."""
    if omega <= 0:
        return rock.speed
    return np.maximum(rock.speed, omega / rock.wavenumber(1j * omega).imag)


class TravelTimes:
    """Creating it is collective; every rank then holds the whole mesh's cells.

    Args:
        centres: Those of this rank's owned cells, (cells, dim).
        speeds: The highest speed in each.
    """

    def __init__(self, comm: MPI.Comm, centres: Floats, speeds: Floats) -> None:
        centres, speeds = (np.concatenate(comm.allgather(part)) for part in (centres, speeds))
        self._order = np.lexsort(centres.T)  # So that ties do not depend on the partition.
        centres = centres[self._order]
        self._speeds = speeds[self._order]
        self._tree = KDTree(centres)
        self._graph = None
        if speeds.max() > _DETOUR * speeds.min():
            count = len(centres)
            near = self._tree.query(centres, min(count, 5 ** centres.shape[1]))
            lengths, others = (array.reshape(count, -1) for array in near)
            times = 2 * lengths / (self._speeds[:, None] + self._speeds[others])
            rows = np.repeat(np.arange(count), others.shape[1])
            self._graph = coo_array((times.ravel(), (rows, others.ravel())), (count,) * 2).tocsr()

    def nearest_cells(self, points: Floats) -> Ints:
        """Numbered through all ranks' owned cells, in the order of the ranks."""
        return self._order[self._tree.query(points)[1]]

    def in_straight_lines(self) -> "TravelTimes":
        """A looser bound, at the highest speed, which holds however thin the cells are."""
        other = copy(self)
        other._graph = None
        return other

    def between(self, starts: Floats, targets: Floats) -> Floats:
        """The least time from any of `starts` (m, dim) to each of `targets` (n, dim)."""
        straight = KDTree(starts).query(targets)[0] / self._speeds.max()
        if self._graph is None:
            return straight
        before, first = self._tree.query(starts)
        after, last = self._tree.query(targets)
        times = dijkstra(self._graph, directed=False, indices=np.unique(first), min_only=True)
        curved = np.nan_to_num(times[last], posinf=0) / _DETOUR
        ends = (before / self._speeds[first]).max() + after / self._speeds[last]
        return np.maximum(straight, curved - ends)


@dataclass(frozen=True)
class Arrivals:
    """Lower bounds on when waves reach any points, and on when they can be recorded from there.

    Attributes:
        sources: Their positions, (m, dim). None of them fires before `onset`.
        driven: Points on the cells in which other data act; None if those may act anywhere.
        receivers: Their positions; None if the field counts everywhere.
    """

    travel: TravelTimes
    sources: Floats
    onset: float
    driven: Floats | None
    receivers: Floats | None
    end: float

    def first(self, points: Floats) -> Floats:
        """The time before which each point is at rest."""
        if self.driven is None:
            return np.zeros(len(points))
        times = np.full(len(points), np.inf)
        if len(self.sources):
            times = self.onset + self.travel.between(self.sources, points)
        if len(self.driven):
            times = np.minimum(times, self.travel.between(self.driven, points))
        return times

    def way_back(self, points: Floats) -> Floats:
        """The time from each point to the nearest receiver."""
        if self.receivers is None:
            return np.zeros(len(points))
        return self.travel.between(self.receivers, points)

    def can_echo(self, points: Floats) -> Flags:
        """Whether what each point (..., dim) sends back can be recorded in time."""
        flat = points.reshape(-1, points.shape[-1])
        return (self.first(flat) + self.way_back(flat) < self.end).reshape(points.shape[:-1])
