"""The damping layer along absorbing sides."""

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.problem import Problem

# A wave that crosses the layer at right angles loses a factor exp(−strength); by default:
_STRENGTH = 1.4


class Padding(Absorbing):
    """The outside of rock that was added to a model, with a layer of a chosen strength or none.

    Attributes:
        is_cut_short: It is thinner than the job needs, because more would be too large.
    """

    def __init__(self, layer: float, strength: float, is_cut_short: bool) -> None:
        super().__init__(layer=layer)
        self.strength = strength
        self.is_cut_short = is_cut_short


def strength_of(side: Absorbing) -> float:
    return side.strength if isinstance(side, Padding) else _STRENGTH


def rate_over_speed(depths: Floats, thickness: float, strength: float) -> Floats:
    """σ / ξ at these depths behind a layer's inner face."""
    return 4 * strength / thickness * np.clip(depths / thickness, 0, None) ** 3


class DampingLayer:
    """The rate σ(x) at which amplitudes decay. It acts like 2σ added to γ. Collective."""

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self._sides: list[tuple[Absorbing, Floats, Floats]] = []
        for index, condition in enumerate(problem.conditions):
            if isinstance(condition, Absorbing) and condition.layer > 0:
                marked = problem.condition_of_facet[geometry.facets[: geometry.owned]] == index
                points, normals = facet_centres(geometry, marked)
                self._sides += [(condition, *side) for side in _sides(points, normals)]

    def __bool__(self) -> bool:
        return bool(self._sides)

    def rate(self, x: Floats, speed: Floats) -> Floats:
        """σ at points (..., dim) where the wave speed is `speed` (...)."""
        total = np.zeros(x.shape[:-1])
        for side, points, normals in self._sides:
            nearest = KDTree(points).query(x)[1] if len(points) > 1 else 0
            distance = np.abs(((points[nearest] - x) * normals[nearest]).sum(axis=-1))
            if len(points) > 1:  # Far along a facet's plane is not near the facet.
                reach = KDTree(points).query(points, 2)[0][:, 1]
                far = np.linalg.norm(points[nearest] - x, axis=-1) - reach[nearest]
                distance = np.maximum(distance, far)
            total += rate_over_speed(side.layer - distance, side.layer, strength_of(side))
        return total * speed


def facet_centres(geometry: Geometry, marked: np.ndarray) -> tuple[Floats, Floats]:
    """Centres and normals of the marked (owned cells, facets), from all ranks. Collective."""
    rules = [
        geometry.facet_rule(np.flatnonzero(marked[:, facet]), facet, 1)
        for facet in range(marked.shape[1])
    ]
    local = np.concatenate([np.stack([r.points[:, 0], r.normals[:, 0]], axis=1) for r in rules])
    everywhere = np.concatenate(geometry.comm.allgather(local))
    return everywhere[:, 0], everywhere[:, 1]


def _sides(points: Floats, normals: Floats) -> list[tuple[Floats, Floats]]:
    """One facet for each face of a box, whose rates add smoothly in corners; else all as one."""
    if not len(points):
        return []
    _, first, plane = np.unique(
        np.round(normals, 6) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    heights = ((points - points[first][plane]) * normals).sum(axis=1)
    size = np.ptp(points, axis=0).max()
    if len(first) <= 2 * points.shape[1] and np.abs(heights).max() <= 1e-6 * size:
        return [(points[[i]], normals[[i]]) for i in first]
    return [(points, normals)]
