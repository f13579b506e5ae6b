"""Sources and receivers, as functionals of the cells' spaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, groups
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.cells.integrals import Tables
from lrnn_fenics.methods.harmonic.domain.domain import Scene
from lrnn_fenics.methods.harmonic.system import Functionals


@dataclass(frozen=True)
class Points:
    """Positions (n, dim), with a reference coordinate and a weight in each cell that holds one."""

    positions: Floats
    location: Location
    coordinates: Floats
    weights: Floats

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

    def functionals(self, tables: Mapping[int, Tables]) -> Functionals:
        """u at the points, in those of their cells that have `tables`."""
        location, found = self.location, {}
        for cell, pairs in groups(location.cells):
            if cell in tables:
                values = tables[cell].space.tabulate(self.coordinates[pairs], slopes=False)[0]
                found[cell] = location.points[pairs], values.T * self.weights[pairs]
        return found

    def probes(self, whole: WholeMesh) -> Floats:
        """Where the rock is sampled, for each pair of a point and a cell."""
        location = self.location
        return whole.geometry.just_inside(location.cells, self.positions[location.points, None])[
            :, 0
        ]

    def rock(self, scene: Scene) -> Floats:
        """The rows of `moduli`, (4, n), averaged over the cells that meet. Collective."""
        location, whole, probes = self.location, scene.whole, self.probes(scene.whole)
        values = np.zeros((4, len(probes)))
        with collective(whole.comm):
            for cell, pairs in groups(location.cells):
                if whole.local[cell] >= 0:
                    values[:, pairs] = scene.rock_at(cell, probes[pairs])
        return location.average(whole.comm, values)
