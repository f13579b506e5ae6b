"""How each point source enters: as its exact near field where that is known, or as a delta."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.green import NearField, laplace_series
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import facet_centres
from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.problem.boundaries import Dirichlet, Robin
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource


@dataclass(frozen=True)
class Delta:
    """A source that is tested pointwise. The field is wrong in the `disturbed` cells."""

    source: PointSource
    location: Location
    disturbed: Flags


class SourcePlanner:
    def __init__(self, problem: Problem, geometry: Geometry, medium: Medium) -> None:
        self._problem, self._geometry, self._medium = problem, geometry, medium

    def plan(self, source: PointSource, tolerance: float) -> NearField | Delta:
        """Collective."""
        geometry, comm = self._geometry, self._geometry.comm
        location = search(geometry, source.position[None])
        distances = np.linalg.norm(geometry.centres - source.position, axis=1) / geometry.radii
        if geometry.dim == 1:  # There the field is smooth right up to the source.
            distances = np.where(distances < 1 + 1e-6, 0, np.inf)
        rocks = np.concatenate(comm.allgather(self._medium.rock(location.cells)))
        alike = self._medium.uniform & (self._medium.rock(slice(None)) == rocks[0]).all(axis=1)
        densities = self._medium.slowest.density
        alike &= densities == np.concatenate(comm.allgather(densities[location.cells]))[0]
        size = max(comm.allgather(geometry.radii[location.cells].max(initial=0)))
        obstructed = ~alike & (distances < tuning.CLEARANCE)
        patch = alike & (distances < tuning.PATCH + max(0, np.log10(1e-3 / tolerance)) / 2)
        images = self._images(source.position, patch, size)
        if comm.allreduce(bool(obstructed.any())) or images is None:
            return Delta(source, location, distances < tuning.DISTURBED[geometry.dim])
        series = laplace_series(source, self._problem.end, tolerance / 100)
        return NearField(patch, *images, rocks[0], *series, core=1e-6 * size)

    def _images(self, position: Floats, patch: Flags, size: float) -> tuple[Floats, Floats] | None:
        """The source with its mirror images, and their signs; None if a near side has no mirror."""
        problem, geometry = self._problem, self._geometry
        conditions = problem.condition_of_facet[geometry.facets[: geometry.owned]]
        sides: list[tuple[float, Floats, Floats, float]] = []
        for index, condition in enumerate(problem.conditions):
            is_neumann = isinstance(condition, Robin) and condition.kappa.constant == 0
            sign = -1.0 if isinstance(condition, Dirichlet) else float(is_neumann)
            marked = (conditions == index) & patch[: geometry.owned, None]
            if geometry.comm.allreduce(bool(marked.any())):
                for centre, normal in zip(*facet_centres(geometry, marked), strict=True):
                    distance = np.linalg.norm(centre - position) / size
                    sides.append((round(float(distance), 9), centre, normal, sign))

        positions, signs = position[None], np.ones(1)
        mirrors: list[tuple[Floats, float, float]] = []
        # The order must not depend on the partition.
        for distance, centre, normal, sign in sorted(sides, key=lambda s: (s[0], *s[1])):
            depth = float((centre - position) @ normal)
            if any(n @ normal > 1 - 1e-12 and abs(d - depth) < 1e-8 * size and s == sign
                   for n, d, s in mirrors):  # fmt: skip
                continue
            image = position + 2 * depth * normal
            on_side = abs(depth) < 1e-7 * size
            outside = on_side or (depth > 0 and not search(geometry, image[None]).found[0])
            if sign and outside and all(abs(n @ normal) < 1e-9 for n, _, _ in mirrors):
                mirrors.append((normal, depth, sign))
                positions = np.vstack([positions, positions + 2 * depth * normal])
                signs = np.concatenate([signs, sign * signs])
            elif on_side if geometry.dim == 1 else distance < tuning.CLEARANCE - 0.3:
                return None
        return positions, signs
