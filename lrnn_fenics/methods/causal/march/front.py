"""How far the waves can have come. Cells beyond that cost nothing."""

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.causal import tuning


class Front:
    """Spheres round all that drives the field, which grow at the highest speed.

    Creating it is collective.

    Attributes:
        order: The local cells, the owned ones first and those by their distance from the spheres.
        spreads: Whether any cell is at rest to begin with.
        follows_data: Whether it spreads from other data than point sources.
    """

    def __init__(self, analysis: Analysis) -> None:
        geometry = analysis.geometry
        owned = slice(geometry.owned)
        arrivals = analysis.arrivals
        self.spreads = arrivals.driven is not None
        nodes = geometry.nodes[owned][analysis.is_driven & self.spreads]
        driven = np.vstack(geometry.comm.allgather(nodes)).reshape(-1, geometry.dim)
        starts = np.vstack([driven, arrivals.sources])
        distances = np.zeros(geometry.owned)
        if len(starts) and self.spreads:
            nearest = KDTree(starts).query(geometry.centres[owned])[0]
            distances = nearest - tuning.FRONT_MARGIN * geometry.radii[owned]
        order = np.argsort(distances, kind="stable")
        self.order: Ints = np.concatenate([order, np.arange(geometry.owned, geometry.count)])
        self._distances: Floats = distances[order]
        self._reach = analysis.reach
        self._onset = 0.0 if len(driven) else arrivals.onset
        self.follows_data = bool(len(driven))

    def reached(self, times: Floats) -> Ints:
        """How many of the cells in `order` can be moving by each time."""
        radii = self._reach(np.maximum(0.0, times - self._onset))
        return self._distances.searchsorted(radii, side="right")
