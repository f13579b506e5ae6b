"""A wave field given by output weights on slabs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import not_kept
from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.features.spaces import LocalSpaces
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups
from lrnn_fenics.machine.threads import threaded

_TABLE_ENTRIES = 5e5
_TIMES_AT_ONCE = 32


def local_times(times: Floats, duration: float, slab: Ints | int) -> Floats:
    return 2 * (times / duration - slab) - 1


@dataclass(frozen=True)
class NetworkField:
    """u = Σ weights · basis on each cell and slab, plus the sources' near fields.

    Attributes:
        spaces: One for all slabs, or one for each.
        weights: For each slab that was kept, (owned cells, largest width), padded with zeros.
    """

    slabs: int
    spaces: Sequence[LocalSpaces]
    weights: Mapping[int, Floats]
    near_fields: Sequence[GreenPatch] = ()

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in the owned `cells` (n,)."""
        values = np.zeros((len(times), len(cells)))
        slabs = interval_of(times, self.spaces[0].duration, self.slabs)
        kept = np.isin(slabs, list(self.weights))
        if not kept.all():
            raise not_kept(times[~kept][0])
        pieces = []
        for draw, instants in groups(slabs % len(self.spaces)):
            spaces = self.spaces[draw]
            for label, members in groups(spaces.basis_of_cell[cells]):
                members = members[np.argsort(cells[members], kind="stable")]
                for columns in chunks(instants, _TIMES_AT_ONCE):
                    size = _TABLE_ENTRIES / (len(columns) * spaces.bases[label].features.width)
                    pieces += [(spaces, columns, rows) for rows in chunks(members, size)]

        def fill(piece: tuple[LocalSpaces, Ints, Ints]) -> None:
            spaces, columns, rows = piece
            distinct, index = np.unique(cells[rows], return_inverse=True)
            weights = np.stack([self.weights[slab][distinct] for slab in slabs[columns]], axis=1)
            local = local_times(times[columns], spaces.duration, slabs[columns])
            u = spaces.values(distinct, weights, index, times=local, points=points[rows])
            values[np.ix_(columns, rows)] = u.T

        threaded(fill, pieces)
        for near_field in self.near_fields:
            values += near_field.sample(times, cells, points)
        return values
