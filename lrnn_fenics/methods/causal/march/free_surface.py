"""Along a free surface a wave and its mirror image nearly cancel, but their errors do not."""

from collections.abc import Iterable

import numpy as np

from lrnn_fenics.features.green import NearField
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.methods.causal.slab.sources import Delta
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.problem import Problem

_BESIDE_A_SHALLOW_SOURCE, _FAINTEST = 2.5, 30.0


def faintness(problem: Problem, geometry: Geometry, sources: Iterable[NearField | Delta]) -> float:
    """How many times weaker a trace can be than the field around it. Collective.

    Under a side where u = 0, the field grows in proportion to the depth.
    """
    free = [isinstance(c, Dirichlet) and c.value.constant == 0 for c in problem.conditions]
    if problem.receivers is None or not any(free):
        return 1.0
    positions, reference = problem.receivers.positions, geometry.reference
    location = search(geometry, positions)
    depths = reference.heights(geometry.pull_back(location.cells, positions[location.points]))
    depths /= reference.heights(reference.vertices.mean(axis=0, keepdims=True))
    at_surface = np.append(free, False)[problem.condition_of_facet[geometry.facets[location.cells]]]
    # A receiver on the surface itself is silent, and has had its warning.
    shallowest = min(geometry.comm.allgather(depths[at_surface & (depths > 1e-7)].min(initial=1)))
    mirrored = any(isinstance(s, NearField) and (s.signs < 0).any() for s in sources)
    return float(np.clip(1 / shallowest, _BESIDE_A_SHALLOW_SOURCE if mirrored else 1, _FAINTEST))
