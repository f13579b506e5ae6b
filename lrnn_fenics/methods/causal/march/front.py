"""How far the waves can have come. Cells beyond that cost nothing."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.sources import PointSource


class Front:
    """Spheres round all that drives the field, which grow at the highest speed.

    Creating it is collective.

    Args:
        driven: The owned cells in which data other than the point sources act.
        level: The part of a wave's peak below which it does not count.

    Attributes:
        order: The local cells, the owned ones first and those by their distance from the spheres.
        spreads: Whether any cell is at rest to begin with.
    """

    def __init__(
        self,
        geometry: Geometry,
        fastest: Coefficients,
        sources: Sequence[PointSource],
        driven: Flags,
        level: float,
    ) -> None:
        comm, owned = geometry.comm, slice(geometry.owned)
        self.spreads = bool(comm.allreduce(not driven.all()))
        nodes = np.vstack(comm.allgather(geometry.nodes[owned][driven & self.spreads]))
        starts = np.vstack([nodes.reshape(-1, geometry.dim), *(s.position for s in sources)])
        distances = np.zeros(geometry.owned)
        if len(starts) and self.spreads:
            nearest = KDTree(starts).query(geometry.centres[owned])[0]
            distances = nearest - tuning.FRONT_MARGIN * geometry.radii[owned]
        order = np.argsort(distances, kind="stable")
        self.order: Ints = np.concatenate([order, np.arange(geometry.owned, geometry.count)])
        self._distances: Floats = distances[order]
        largest = [fastest.speed.max(initial=0), fastest.eta.max(initial=0)]
        self._speed, eta = np.max(geometry.comm.allgather(largest), axis=0)
        # Viscosity spreads a front like diffusion.
        self._spread = -2 * eta * np.log(level)
        onsets = [source.wavelet.onset(level) for source in sources]
        self._onset = 0.0 if len(nodes) else min(onsets, default=0.0)

    def reached(self, times: Floats) -> Ints:
        """How many of the cells in `order` can be moving by each time."""
        elapsed = np.maximum(0.0, times - self._onset)
        radius = self._speed * elapsed + np.sqrt(self._spread * elapsed)
        return self._distances.searchsorted(radius, side="right")
