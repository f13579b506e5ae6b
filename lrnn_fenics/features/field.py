"""A wave field given by output weights on slabs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.arrays import Floats, Ints, chunks, groups
from lrnn_fenics.errors import InputError
from lrnn_fenics.features.base import VALUE
from lrnn_fenics.features.green import NearField
from lrnn_fenics.features.spaces import LocalSpaces

_TABLE_ENTRIES = 2e6


def slab_of(times: Floats, duration: float, slabs: int) -> Ints:
    """The slab that holds each time. A time between two slabs belongs to the earlier one."""
    return np.clip(np.ceil(times / duration - 1e-9).astype(int) - 1, 0, slabs - 1)


def local_times(times: Floats, duration: float, slab: int) -> Floats:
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
    near_fields: Sequence[NearField] = ()

    def spaces_on(self, slab: int) -> LocalSpaces:
        return self.spaces[slab % len(self.spaces)]

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in the owned `cells` (n,)."""
        values = np.zeros((len(times), len(cells)))
        duration = self.spaces[0].duration
        for slab, columns in groups(slab_of(times, duration, self.slabs)):
            if slab not in self.weights:
                raise InputError(
                    f"the field at t = {times[columns[0]]:g} was not kept; "
                    "add that time to `keep`, or leave `keep` out"
                )
            spaces, local = self.spaces_on(slab), local_times(times[columns], duration, slab)
            for label, members in groups(spaces.basis_of_cell[cells]):
                size = _TABLE_ENTRIES / (len(local) * spaces.bases[label].features.width)
                for rows in chunks(members, size):
                    (table,) = spaces.tabulate(cells[rows], local, points[rows, None], [VALUE])
                    weights = self.weights[slab][cells[rows], : table.shape[-1], None]
                    values[np.ix_(columns, rows)] = (table[:, 0] @ weights)[..., 0].T
        for near_field in self.near_fields:
            values += near_field.sample(times, cells, points)
        return values
