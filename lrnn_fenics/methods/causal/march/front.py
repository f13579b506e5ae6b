"""How far the waves can have come. Cells beyond that cost nothing."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.sources import PointSource


class Front:
    """A sphere round each source that grows at the highest speed. Creating it is collective.

    Attributes:
        order: The local cells, the owned ones first and those by their distance from the sources.
    """

    def __init__(
        self, geometry: Geometry, medium: Medium, sources: Sequence[PointSource], level: float
    ) -> None:
        owned = slice(geometry.owned)
        distances = np.zeros(geometry.owned)
        if sources:
            nearest = KDTree([source.position for source in sources]).query(geometry.centres[owned])
            # The numerical field runs ahead of the true one by a cell or so.
            distances = nearest[0] - 2.5 * geometry.radii[owned]
        order = np.argsort(distances, kind="stable")
        self.order: Ints = np.concatenate([order, np.arange(geometry.owned, geometry.count)])
        self._distances: Floats = distances[order]
        largest = [medium.fastest.speed.max(initial=0), medium.fastest.eta.max(initial=0)]
        self._speed, eta = np.max(geometry.comm.allgather(largest), axis=0)
        # Viscosity spreads a front like diffusion.
        self._spread = -2 * eta * np.log(level)
        self._onset = min((source.wavelet.onset(level) for source in sources), default=0.0)

    def reached(self, times: Floats) -> Ints:
        """How many of the cells in `order` can be moving by each time."""
        elapsed = np.maximum(0.0, times - self._onset)
        radius = self._speed * elapsed + np.sqrt(self._spread * elapsed)
        return self._distances.searchsorted(radius, side="right")
