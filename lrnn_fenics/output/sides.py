"""The boundary conditions of a problem, as shapes that a picture can show."""

from itertools import chain, combinations

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Robin
from lrnn_fenics.problem.problem import Problem


def outer_facets(problem: Problem, geometry: Geometry) -> dict[str, Floats]:
    """The vertices (facets, vertices, dim) of the sides with each kind of condition. Collective."""
    labels = problem.condition_of_facet[geometry.facets[: geometry.owned]]
    vertices = geometry.nodes[: geometry.owned][:, geometry.reference.facet_vertices]
    mine = [(_kind(c), vertices[labels == i]) for i, c in enumerate(problem.conditions)]
    parts = [part for part in chain(*geometry.comm.allgather(mine)) if len(part[1])]
    return {name: np.concatenate([v for kind, v in parts if kind == name]) for name, _ in parts}


def _kind(condition: Condition) -> str:
    if isinstance(condition, Robin):
        return "Neumann" if condition.kappa.constant == 0 else "Robin"
    return "Absorbing" if isinstance(condition, Absorbing) else "Dirichlet"


def cut(facets: Floats, axis: int, level: float) -> Floats:
    """The segments (n, 2, 2) in which 3-D facets meet a plane, without the plane's own axis."""
    heights = facets[..., axis] - level
    is_cut = (heights > 0).any(axis=1) & (heights <= 0).any(axis=1)
    corners = np.delete(facets[is_cut], axis, axis=2)
    heights = heights[is_cut]
    first, second = np.array(list(combinations(range(facets.shape[1]), 2))).T
    crosses = (heights[:, first] > 0) != (heights[:, second] > 0)
    shares = heights[:, first] / np.where(crosses, heights[:, first] - heights[:, second], 1)
    points = corners[:, first] + shares[..., None] * (corners[:, second] - corners[:, first])
    # A facet's crossings lie on one line, so that any oblique direction puts them in order.
    along = np.where(crosses, points @ [1, np.pi], np.nan)
    ends = np.column_stack([np.nanargmin(along, axis=1), np.nanargmax(along, axis=1)])
    return np.take_along_axis(points, ends[..., None], axis=1)
