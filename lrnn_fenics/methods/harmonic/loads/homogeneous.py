"""A system's cells near its sources, filled with uniform rock, where Green's function is known."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.features.harmonic_field import Singularity, decaying_green
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.boundary import Boundary
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.material import Coefficients


class HomogeneousProblem:
    """The errors that the spaces make in β²G − ΔG = δ. Creating it is collective.

    Args:
        pairs: Rows of a source and a receiver.
        rates: The values of β.
        reach: The distance at which G has died away.
        everywhere: The errors will be wanted at any point.

    Attributes:
        errors: G less its discrete counterpart, (rates, pairs).
        images: For each source, itself and its mirror images in the sides, and their signs.
        core: G is held constant within this distance.
    """

    def __init__(
        self,
        original: System,
        sources: Points,
        receivers: Points,
        pairs: Ints,
        rates: Floats,
        reach: float,
        everywhere: bool,
    ) -> None:
        geometry = original.domain.whole.geometry
        skeleton = original.discretisation.skeleton
        self._rates = rates
        self._reach = reach
        self.core = 1e-6 * geometry.radii[sources.location.cells].min()
        distances = KDTree(sources.positions).query(geometry.centres)[0]
        domain = _homogeneous(original.domain, distances < reach + geometry.radii)
        emitted = sources.functionals(domain, skeleton)
        self._system = system = System(
            domain=domain,
            discretisation=replace(original.discretisation, frequency=rates.max()),
            steps=original.steps,
            loads=[emitted],
            needs_basis=domain.active,
            progress=Progress(),
        )
        loads = [system.rows(emitted, len(sources))] * len(rates)
        at_receivers = system.rows(receivers.functionals(domain, skeleton), len(receivers))
        readings = at_receivers[pairs[:, 1]]

        facets = domain.facets_with(SideKind.FIXED, SideKind.NEUMANN)
        boundary = Boundary(domain, skeleton, facets) if facets else None
        self.images = [_images(domain, boundary, each, reach) for each in sources.positions]
        if boundary is not None:
            loads = [loads[0] + boundary.loads(data, system.size) for data in self._data(boundary)]

        def solve(index: int) -> tuple[Floats, Floats | None]:
            route = system.plan.route(loads[index], None if everywhere else readings.indices)
            coefficients = system.coefficients(rates[index], kappa=rates[index])
            with system.factorised(coefficients, route) as factors:
                x = factors.solve(route, loads[index]).real
            entries = route.compact(readings).tocoo()
            terms = entries.data * x[entries.col, pairs[entries.row, 0]]
            values = np.bincount(entries.row, terms, len(pairs))
            return values, (x[route.rows] if everywhere else None)

        solved = spread(domain.whole.comm, solve, range(len(rates)))
        values, self._responses = zip(*solved, strict=True)
        system.release()
        self.errors = -np.array(values, dtype=float)
        for source, members in groups(pairs[:, 0]):
            points = receivers.positions[pairs[members, 1]]
            images, signs = self.images[source]
            exact, slopes = decaying_green(images, signs, rates, points, self.core)
            direction = receivers.direction
            self.errors[:, members] += exact if direction is None else slopes @ direction

    def _data(self, boundary: Boundary) -> Floats:
        """The exact field on fixed sides, and its slope on others: (rates, points, sources)."""
        data = np.zeros((len(self._rates), len(boundary.points), len(self.images)))
        for source, (images, signs) in enumerate(self.images):
            distances = np.linalg.norm(boundary.points - images[0], axis=1)
            near = np.flatnonzero(distances < 1.3 * self._reach)
            points = boundary.points[near]
            normals = boundary.normals[near]
            values, slopes = decaying_green(images, signs, self._rates, points, self.core)
            data[:, near, source] = np.where(
                boundary.is_fixed[near], values, np.vecdot(slopes, normals)
            )
        return data

    def singularity(self, source: int, amplitudes: Floats) -> Singularity:
        """A source's errors at any point, each times its row of `amplitudes` (rates, k)."""
        system = self._system
        whole = system.domain.whole
        images, signs = self.images[source]
        distances = np.linalg.norm(whole.geometry.centres - images[0], axis=1)
        near = np.flatnonzero(distances < self._reach + whole.geometry.radii)
        pieces = whole.owned.reshape(-1, len(whole.pieces))

        def weights(cell: int) -> Floats:
            if cell not in system.blocks:
                size = system.discretisation.skeleton.layout(cell).element.size
                return np.zeros((size, len(self._rates)))
            responses = np.column_stack([x[system.dofs[cell], source] for x in self._responses])
            return system.to_weights(cell) @ responses

        local_cells = set(whole.local[np.intersect1d(near, system.domain.mine)].tolist())
        smooth = {
            local: np.vstack([weights(cell) for cell in pieces[local].tolist()])
            for local in local_cells
        }
        return Singularity(
            positions=images,
            signs=signs,
            rates=self._rates,
            amplitudes=amplitudes,
            reach=self._reach,
            core=self.core,
            smooth=smooth,
        )


def _homogeneous(domain: Domain, is_near: Flags) -> Domain:
    is_lossy = np.isin(domain.sides.kinds, (SideKind.ROBIN, SideKind.IMPEDANCE))
    kinds = np.where(is_lossy, SideKind.NEUMANN, domain.sides.kinds)
    ones = np.ones(len(is_near))
    unit = Coefficients(speed=ones, gamma=0 * ones, eta=0 * ones, density=ones)
    rock = replace(
        domain.rock, uniform=np.ones_like(is_near), slowest=unit, layering=0 * domain.rock.layering
    )
    return replace(
        domain,
        sides=replace(domain.sides, kinds=kinds),
        rock=rock,
        active=domain.active & is_near,
    )


def _images(
    domain: Domain, boundary: Boundary | None, position: Floats, reach: float
) -> tuple[Floats, Floats]:
    """A source and its mirror images in the nearest sides, and their signs.

    They only keep the data on those sides smooth: with those data, any images are exact.
    """
    images = position[None]
    signs = np.ones(1)
    if boundary is None:
        return images, signs
    distances = np.linalg.norm(boundary.points - position, axis=1)
    while distances.min() < reach:
        nearest = distances.argmin()
        normal = boundary.normals[nearest]
        shift = 2 * ((boundary.points[nearest] - position) @ normal) * normal
        is_on_it = np.linalg.norm(shift) < 1e-7 * reach
        if not is_on_it and search(domain.whole.geometry, images + shift).found.any():
            break
        images = np.vstack([images, images + shift])
        signs = np.concatenate([signs, -signs if boundary.is_fixed[nearest] else signs])
        distances[np.abs(boundary.normals @ normal) > 1e-6] = np.inf
    return images, signs
