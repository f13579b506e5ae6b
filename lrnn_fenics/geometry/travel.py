"""Lower bounds on the time that waves take through a mesh, from arrays."""

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lrnn_fenics.linalg.arrays import Floats, Ints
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
        centres, self._speeds = centres[self._order], speeds[self._order]
        self._tree, self._graph = KDTree(centres), None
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

    def between(self, starts: Floats, targets: Floats) -> Floats:
        """The least time from any of `starts` (m, dim) to each of `targets` (n, dim)."""
        straight = KDTree(starts).query(targets)[0] / self._speeds.max()
        if self._graph is None:
            return straight
        (before, first), (after, last) = self._tree.query(starts), self._tree.query(targets)
        times = dijkstra(self._graph, directed=False, indices=np.unique(first), min_only=True)
        curved = np.nan_to_num(times[last], posinf=0) / _DETOUR
        ends = (before / self._speeds[first]).max() + after / self._speeds[last]
        return np.maximum(straight, curved - ends)

    def echoes(self, sources: Floats, facets: Floats, receivers: Floats) -> Floats:
        """The least time from any source, by way of each point of `facets`, to any receiver."""
        return self.between(sources, facets) + self.between(receivers, facets)
