"""Where in a mesh the forcing, the initial data and the boundary data act."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.problem import Problem

_POINTS_PER_AXIS = 3
_TIMES = 23


@dataclass(frozen=True)
class Strengths:
    """For each owned cell, the largest part of its own peak that any of the data reach in it.

    Attributes:
        certain: An upper bound. For data that have no `bounds`, it is 1.
        likely: The same, but that such data are sampled.
    """

    certain: Floats
    likely: Floats


def data_strengths(problem: Problem, geometry: Geometry) -> Strengths:
    """Collective."""
    cells = np.arange(geometry.owned)
    data = problem.data
    conditions = problem.condition_of_facet[geometry.facets[cells]]
    places = [(data.initial_u, cells, 0.0), (data.initial_velocity, cells, 0.0)]
    places.append((data.forcing, cells, problem.end))
    for label, field in enumerate(problem.boundary_fields):
        places.append((field, cells[(conditions == label).any(axis=1)], problem.end))
    likely = np.zeros(geometry.owned)
    is_unbounded = np.full(geometry.owned, problem.plane_wave is not None)
    for field, members, end in places:
        if field.constant == 0:
            continue
        sizes = np.zeros(geometry.owned)
        times = np.linspace(0, end, _TIMES if end else 1)
        with collective(geometry.comm), np.errstate(all="ignore"):
            for part in chunks(members, 2000):
                x = geometry.cell_rule(part, _POINTS_PER_AXIS).points[:, :, None]
                values = field.evaluate(times, x, part[:, None, None], np.ones(geometry.dim))
                values = np.broadcast_to(values, (*x.shape[:2], len(times)))
                sizes[part] = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=(1, 2))
        peak = max(geometry.comm.allgather(sizes.max(initial=0))) or np.finfo(float).tiny
        nodes = geometry.nodes[members]
        low = np.insert(nodes.min(axis=1), 0, 0.0, axis=1)
        high = np.insert(nodes.max(axis=1), 0, end, axis=1)
        if (bounds := field.bounds(low, high)) is None:
            is_unbounded[members] = True
        else:
            sizes[members] = np.minimum(np.abs(bounds).max(axis=0), peak)
        likely = np.maximum(likely, sizes / peak)
    return Strengths(certain=np.where(is_unbounded, 1.0, likely), likely=likely)


def starts_from_rest(problem: Problem, geometry: Geometry) -> bool:
    """Initial data that come from an exact solution may be 0 without saying so. Collective."""
    if not problem.has_initial_data or problem.exact is None:
        return not problem.has_initial_data
    cells = np.arange(geometry.owned)
    fields = problem.data.initial_u, problem.data.initial_velocity
    with collective(geometry.comm):
        points = geometry.cell_rule(cells, _POINTS_PER_AXIS + 1).points
        moves = any(field(0.0, points, cells[:, None]).any() for field in fields)
    return not geometry.comm.allreduce(moves)
