"""The part of a point source's field that is too sharp for any smooth space.

That part is local, and depends smoothly on κ². So it is measured where the answer is known: on the
same cells, filled with uniform rock, at a few real values of κ². Interpolation carries the
difference from Green's function to each s. Being a polynomial in s, the result acts at once.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.features.harmonic_field import Singularity, decaying_green
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic.boundary import Boundary
from lrnn_fenics.methods.harmonic.points import Points
from lrnn_fenics.methods.harmonic.rock import STIFFNESS, VISCOSITY, wavenumber_squared
from lrnn_fenics.methods.harmonic.scene import Scene, Side
from lrnn_fenics.methods.harmonic.system import System

_MIRRORS = (Side.FIXED, Side.NEUMANN)
# The values of κ², over the square of the highest wavenumber that the source's cell resolves.
_LOWEST, _HIGHEST = 0.06, 0.4


@dataclass(frozen=True)
class _Zone:
    """The uniform stand-in, and its response to each source at each rate of decay."""

    system: System
    rows: Ints
    responses: list[Floats]


class NearField:
    """Creating it is collective.

    Args:
        pairs: Rows of a source and a listener at which the correction may be wanted.
        everywhere: It will be wanted at any point.

    Attributes:
        kept: Which of `pairs` are near enough to need it.
        differences: For those, (rates, pairs).
    """

    def __init__(
        self, system: System, sources: Points, listeners: Points, pairs: Ints, everywhere: bool
    ) -> None:
        scene, design, geometry = system.scene, system.design, system.scene.whole.geometry
        self._sources, cells = sources, sources.location.cells
        sharpest = (design.degrees[cells] / geometry.radii[cells]).min(initial=np.inf)
        count = int(np.clip(np.ceil(-np.log10(design.accuracy)), 3, 7))
        spacing = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        self.rates = sharpest * np.sqrt(_LOWEST + (_HIGHEST - _LOWEST) * spacing)
        # Interpolation magnifies what is cut off at this distance.
        self._reach = (np.log(1 / design.accuracy) + count) / self.rates[0]
        gaps = sources.positions[pairs[:, 0]] - listeners.positions[pairs[:, 1]]
        self.kept = np.flatnonzero(np.linalg.norm(gaps, axis=1) < self._reach)
        self.differences, pairs = np.zeros((count, len(self.kept))), pairs[self.kept]
        self._used = np.arange(len(sources)) if everywhere else np.unique(pairs[:, 0])
        self._zone: _Zone | None = None
        if not len(self._used):
            return
        distances = KDTree(sources.positions[self._used]).query(geometry.centres)[0]
        uniform = _stand_in(scene, distances < self._reach + geometry.radii)
        tables = {cell: system.maker.tables[cell] for cell in uniform.mine.tolist()}
        emitted, heard = sources.functionals(tables), listeners.functionals(tables)
        design = replace(design, frequency=self.rates[-1], cut=design.cut / 3)
        needs_basis = uniform.active | everywhere
        zone = System(uniform, design, system.steps, tables, [emitted], needs_basis)
        deltas, readings = (
            zone.rows(emitted, len(sources))[self._used],
            zone.rows(heard, len(listeners)),
        )
        facets = uniform.facets_with(*_MIRRORS)
        boundary = Boundary(uniform, design.skeleton, facets) if facets else None
        self._images = [
            _images(uniform, boundary, sources.positions[i], self._reach) for i in self._used
        ]
        self._core = 1e-6 * geometry.radii[cells].min()
        column = self._used.searchsorted(pairs[:, 0])
        readings = readings[pairs[:, 1]]
        edge = (
            self._green(boundary.points, boundary.normals, boundary.is_fixed) if boundary else None
        )

        def solve(index: int) -> tuple[Floats, Ints, Floats]:
            loads = deltas if boundary is None else deltas + boundary.loads(edge[index], zone.size)  # type: ignore[index]
            route = zone.plan.route(loads, None if everywhere else readings.indices)
            rate = self.rates[index]
            x = zone.factorised(zone.coefficients(rate, rate), lambda f: f.solve(route, loads)).real
            entries = route.compact(readings).tocoo()
            values = np.bincount(
                entries.row, entries.data * x[entries.col, column[entries.row]], len(pairs)
            )
            return values, route.rows, x.copy() if everywhere else x[:0].copy()

        results = spread(scene.whole.comm, solve, range(count))
        for source in range(len(self._used)):
            mine = np.flatnonzero(column == source)
            points = listeners.positions[pairs[mine, 1]]
            self.differences[:, mine] = decaying_green(
                *self._images[source], self.rates, points, self._core
            )[0]
        self.differences -= np.array([values for values, _, _ in results])
        zone.release()
        if everywhere:
            self._zone = _Zone(zone, results[0][1], [x for _, _, x in results])

    def _green(self, points: Floats, normals: Floats, is_fixed: np.ndarray) -> Floats:
        """Each source's exact field where it is fixed, else its slope: (rates, points, sources)."""
        data = np.zeros((len(self.rates), len(points), len(self._used)))
        for source, (images, signs) in enumerate(self._images):
            near = np.flatnonzero(np.linalg.norm(points - images[0], axis=1) < 1.3 * self._reach)
            values, slopes = decaying_green(images, signs, self.rates, points[near], self._core)
            data[:, near, source] = np.where(
                is_fixed[near], values, np.vecdot(slopes, normals[near])
            )
        return data

    def weights(self, rock: Floats, s: np.ndarray) -> np.ndarray:
        """What a unit load at each source makes of each rate's difference, (s, rates, sources)."""
        s, nodes = s[:, None], self.rates**2
        square = wavenumber_squared(rock, s)
        factors = [
            np.prod([(square - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        ]
        return np.stack(factors, axis=1) / (rock[STIFFNESS] + s * rock[VISCOSITY])[:, None]

    def singularity(self, source: int, amplitudes: Floats) -> Singularity:
        """A source's correction to the field, from the amplitudes (rates, k) of its differences."""
        assert self._zone is not None
        zone, whole = self._zone, self._zone.system.scene.whole
        distances = np.linalg.norm(whole.geometry.centres - self._sources.positions[source], axis=1)
        smooth = {}
        for cell, block in zone.system.blocks.items():
            if distances[cell] < self._reach + whole.geometry.radii[cell]:
                assert block.basis is not None
                rows, size = (
                    zone.rows[zone.system.dofs[cell]],
                    zone.system.maker.tables[cell].space.size,
                )
                responses = np.column_stack([x[rows, source] for x in zone.responses])
                smooth[int(whole.local[cell])] = block.basis[:size] @ responses
        return Singularity(
            *self._images[source], self.rates, amplitudes, self._reach, self._core, smooth
        )


def _stand_in(scene: Scene, active: np.ndarray) -> Scene:
    sides = np.where(np.isin(scene.sides, (Side.ROBIN, Side.IMPEDANCE)), Side.NEUMANN, scene.sides)
    unit = np.tile([[1.0], [0.0], [1.0], [0.0]], len(active))
    return replace(scene, sides=sides, active=active, uniform=np.ones_like(active), slowest=unit)


def _images(
    scene: Scene, boundary: Boundary | None, position: Floats, reach: float
) -> tuple[Floats, Floats]:
    """A source and its mirror images in the nearest sides, and their signs.

    They only keep the data on those sides smooth: with those data, any images are exact.
    """
    images, signs = position[None], np.ones(1)
    if boundary is None:
        return images, signs
    distances = np.linalg.norm(boundary.points - position, axis=1)
    while distances.min() < reach:
        nearest = distances.argmin()
        normal = boundary.normals[nearest]
        shift = 2 * ((boundary.points[nearest] - position) @ normal) * normal
        is_on_it = np.linalg.norm(shift) < 1e-7 * reach
        if not is_on_it and search(scene.whole.geometry, images + shift).found.any():
            break
        images = np.vstack([images, images + shift])
        signs = np.concatenate([signs, -signs if boundary.is_fixed[nearest] else signs])
        distances[np.abs(boundary.normals @ normal) > 1e-6] = np.inf
    return images, signs
