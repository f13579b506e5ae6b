"""The loads of a wave U that comes in through sides with a PML.

Inside, the unknown is the whole field u, and in the PML only u − U. So the sides are loaded with
U's flux, and with the PML's matrix times U's values on them. Unlike other loads, that is no fixed
pattern times a signal.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.linalg.frontal import Factors, Leaf, Plan
from lrnn_fenics.linalg.leaf_matrix import LeafMatrix
from lrnn_fenics.methods.harmonic.loads.boundary import Boundary
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.methods.inflow.layered import LayeredWave


class Incoming(Protocol):
    reach: Ints
    """The unknowns that it loads."""

    def load(self, s: complex, strengths: np.ndarray) -> np.ndarray:
        """On all unknowns, besides the data's own loads. Threads may call it side by side."""


class PlaneWaveLoad:
    """U is known. Its strength is the last of the data's."""

    def __init__(self, system: System, wave: LayeredWave) -> None:
        domain = system.domain
        outline = domain.outline
        at = outline.cells, outline.facets
        absorbs = np.isin(domain.sides.kinds[at], (SideKind.OPEN, SideKind.IMPEDANCE))
        facets = np.transpose(at)[absorbs & wave.reaches(outline.centres)]
        self._system = system
        self._wave = wave
        self._boundary = Boundary(domain, system.discretisation.skeleton, facets.tolist())
        self._outside = _outside(system, self._boundary.dofs)
        self.reach = self._outside.reach

    def load(self, s: complex, strengths: np.ndarray) -> np.ndarray:
        system = self._system
        boundary = self._boundary
        values, fluxes = self._wave.at(s, boundary.points, boundary.normals)
        on_sides = np.zeros(system.size, dtype=complex)
        on_sides[boundary.dofs] = boundary.nearest(values)
        load = self._outside.times(system.coefficients(s), on_sides * ~system.fixed)
        load[boundary.dofs] += boundary.moments(fluxes)
        return strengths[-1] * load


class OneSideLoad:
    """U is the wave that the value g sends into a half-space, of which the PML is the mirror image.

    With the PML's matrix P and the first-order condition's Z, (P + Z) U = g, and the load is 2PU.

    Args:
        data_loads: Those of g, a row for each of the data's strengths.
    """

    def __init__(self, system: System, data_loads: sparse.csr_array, plane: int) -> None:
        extrusions = system.extrusions
        beyond = [index for index, each in enumerate(extrusions) if plane in each.planes]
        # Beyond the mesh the plane goes on, through the layers of the sides that it meets.
        on_plane = [
            replace(each, kind=SideKind.IMPEDANCE, planes=_without(plane, each.planes))
            for each in extrusions
            if plane in each.planes and each.kind == SideKind.OPEN
        ]
        first_order = system.leaves_beside(on_plane)
        leaves = [*(system.side_leaves[index] for index in beyond), *first_order]
        dofs = np.unique(np.concatenate([[-1], *(leaf.dofs.ravel() for leaf in leaves)]))
        renumbered = [
            Leaf(leaf.terms, dofs.searchsorted(leaf.dofs) - 1, leaf.coefficients) for leaf in leaves
        ]
        homes = [each.cell for each in (*(extrusions[index] for index in beyond), *on_plane)]
        geometry = system.domain.whole.geometry
        widths = np.ptp(geometry.nodes[homes], axis=1)
        self._system = system
        self._data_loads = data_loads
        self._dofs = dofs[1:]
        self._plan = Plan(renumbered, geometry.centres[homes], widths, system.fixed[self._dofs])
        self._route = self._plan.route(sparse.csr_array(np.ones((1, len(self._dofs)))))
        self._first_order = LeafMatrix(first_order, np.ones(system.size, dtype=bool))
        self.reach = self._first_order.reach

    def load(self, s: complex, strengths: np.ndarray) -> np.ndarray:
        coefficients = self._system.coefficients(s)
        value = strengths @ self._data_loads
        factors = Factors(self._plan)
        factors.factorise(coefficients)
        solved = factors.solve(self._route, sparse.coo_array(value[None, self._dofs]))
        wave = np.zeros(len(value), dtype=complex)
        wave[self._dofs] = solved[self._route.rows, 0]
        return value - 2 * self._first_order.times(coefficients, wave)


class InLayersLoad:
    """U is solved for first, in the layers alone, with the first-order condition.

    Args:
        layered: That system, in the same spaces.
        data_loads: Its loads, a row for each of the data's strengths.
    """

    def __init__(self, system: System, layered: System, data_loads: sparse.csr_array) -> None:
        self._system = system
        self._layered = layered
        self._data_loads = data_loads
        self._shared = system.discretisation.skeleton.size
        self._route = layered.plan.route(sparse.csr_array(abs(data_loads).sum(axis=0)[None]))
        self._outside = _outside(system, np.arange(self._shared))
        self._layered_outside = _outside(layered, np.arange(layered.size))
        self.reach = self._outside.reach

    def load(self, s: complex, strengths: np.ndarray) -> np.ndarray:
        coefficients = self._layered.coefficients(s)
        loads = sparse.coo_array((strengths @ self._data_loads)[None])
        with self._layered.factorised(coefficients, None) as factors:
            wave = factors.solve(self._route, loads)[self._route.rows, 0]
        on_sides = np.zeros(self._system.size, dtype=complex)
        on_sides[: self._shared] = wave[: self._shared]
        load = self._outside.times(self._system.coefficients(s), on_sides)
        # U's flux is the value, which is among the data's own loads, less this.
        load[: self._shared] -= self._layered_outside.times(coefficients, wave)[: self._shared]
        return load


def _without(plane: int, planes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(each for each in planes if each != plane)


def _outside(system: System, dofs: Ints) -> LeafMatrix:
    """The terms that stand for the rock beyond the sides, as they act on these unknowns."""
    pairs = zip(system.side_leaves, system.extrusions, strict=True)
    leaves = [leaf for leaf, each in pairs if each.planes or each.kind == SideKind.IMPEDANCE]
    return LeafMatrix(leaves, np.isin(np.arange(system.size), dofs))
