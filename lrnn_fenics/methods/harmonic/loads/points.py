"""Sources and receivers, as functionals of the cells' spaces."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lrnn_fenics.features.element import Element
from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton
from lrnn_fenics.methods.harmonic.system import Functionals
from lrnn_fenics.problem.moduli import STIFFNESS


@dataclass(frozen=True)
class Points:
    """Positions (n, dim), with a reference coordinate and a weight in each cell that holds one.

    Attributes:
        direction: They read the derivative along this vector, and not u.
    """

    positions: Floats
    location: Location
    coordinates: Floats
    weights: Floats
    direction: Floats | None = None

    @classmethod
    def at(cls, whole: WholeMesh, positions: Floats, stiffness: Floats | None = None) -> "Points":
        """Cells share a point equally, or by their `stiffness`, as they share a source's flux."""
        location = search(whole.geometry, positions)
        coordinates = whole.geometry.pull_back(location.cells, positions[location.points])
        weights = location.shares if stiffness is None else stiffness[location.cells]
        weights = weights / np.bincount(location.points, weights)[location.points]
        return cls(positions, location, coordinates, weights)

    def __len__(self) -> int:
        return len(self.positions)

    def by_cell(self) -> "Points":
        """A point of its own for each pair of a point and a cell."""
        count = len(self.weights)
        location = Location(
            points=np.arange(count),
            cells=self.location.cells,
            shares=np.ones(count),
            found=np.ones(count, dtype=bool),
        )
        positions = self.positions[self.location.points]
        return replace(self, positions=positions, location=location, weights=np.ones(count))

    def in_cells(self, points: Ints) -> tuple[Ints, Ints]:
        """For each cell that holds one of these: its place among them, and its point `by_cell`."""
        count = len(self.weights)
        holds = sparse.csr_array((np.ones(count), (self.location.points, np.arange(count))))
        return holds[points].nonzero()

    def functionals(self, domain: Domain, skeleton: Skeleton) -> Functionals:
        """u at the points, in those of their cells that are active and this rank's."""
        cells = self.location.cells
        by_element: dict[Element, list[int]] = {}
        for pair in np.flatnonzero(np.isin(cells, domain.mine)).tolist():
            by_element.setdefault(skeleton.layout(cells[pair]).element, []).append(pair)
        found = {}
        for element, pairs in by_element.items():
            values = self._readings(domain, element, pairs).T
            values *= self.weights[pairs]
            for cell, members in groups(cells[pairs]):
                numbers = self.location.points[pairs][members]
                found[cell] = numbers, skeleton.layout(cell).restrict(values[:, members])
        return found

    def _readings(self, domain: Domain, element: Element, pairs: list[int]) -> Floats:
        coordinates = self.coordinates[pairs]
        if self.direction is None:
            return element.values(coordinates)
        directions = np.empty_like(coordinates)
        for cell, members in groups(self.location.cells[pairs]):
            _, jacobians = domain.whole.geometry.map(np.array([cell]), coordinates[members])
            directions[members] = np.linalg.solve(jacobians[0], self.direction)
        return np.einsum("anf,na->nf", element.tabulate(coordinates)[1:], directions)

    def probes(self, whole: WholeMesh) -> Floats:
        """Where the rock is sampled, for each pair of a point and a cell."""
        positions = self.positions[self.location.points, None]
        return whole.geometry.just_inside(self.location.cells, positions)[:, 0]

    def rock(self, domain: Domain) -> Floats:
        """The rows of `moduli`, (4, n), averaged over the cells that meet. Collective."""
        return self.location.average(domain.whole.comm, self._own_rock(domain))

    def stiffness_in_series(self, domain: Domain) -> tuple[Floats, Floats]:
        """What turns their slopes into a flux, which has no jump across an interface. Collective.

        With the derivatives of its logarithm, by the stiffness at each of the `probes`.
        """
        stiffness = domain.whole.comm.allreduce(self._own_rock(domain)[STIFFNESS])
        points = self.location.points
        in_series = 1 / np.bincount(points, self.weights / stiffness)
        return in_series, in_series[points] * self.weights / stiffness**2

    def _own_rock(self, domain: Domain) -> Floats:
        """At the `probes` in this rank's cells, and 0 at the others."""
        whole = domain.whole
        cells = self.location.cells
        mine = whole.local[cells] >= 0
        values = np.zeros((4, len(cells)))
        with collective(whole.comm):
            values[:, mine] = domain.moduli(cells[mine], self.probes(whole)[mine, None])[..., 0]
        return values
