"""Which echoes of the open sides can arrive in time, and the layers that they call for."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.geometry.travel import Arrivals
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.pml.steps import PmlSteps, choose_steps
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.problem.moduli import MASS, STIFFNESS
from lrnn_fenics.problem.spectrum import Spectrum


@dataclass(frozen=True)
class OpenSides:
    """Arrays over the facets of the domain's outline.

    Attributes:
        paths: The shortest way from a source, by the facet's plane, to a receiver.
        can_arrive: Whether its echo can, within the record.
        leaks: The centres of the absorbing facets that have no exact layer, and whose echo can.
        margin: They are to be this part of what the accuracy would allow.
        is_needed: Whether an echo of any open side could show, in a trace or in the kept field.
    """

    is_open: Flags
    paths: Floats
    can_arrive: Flags
    leaks: Floats
    margin: float
    is_needed: bool

    @classmethod
    def of(
        cls,
        domain: Domain,
        arrivals: Arrivals | None,
        last_kept: float,
        ends: list[Floats],
        margin: float,
    ) -> "OpenSides":
        """Without `arrivals`, any echo may arrive.

        `ends` has the sources' and the receivers' positions, unless those may be anywhere.
        """
        outline = domain.outline
        at = outline.cells, outline.facets
        normals, index = np.unique(outline.normals.round(9), axis=0, return_inverse=True)
        heights = np.vecdot(outline.centres, outline.normals)
        paths = np.zeros(len(index))
        for points in filter(len, ends):
            reach = np.array([(points @ normal).max() for normal in normals])
            paths += (heights - reach[index]).clip(0)
        is_open = domain.sides.kinds[at] == SideKind.OPEN
        can_arrive = np.ones(len(paths), dtype=bool)
        is_needed = bool(is_open.any())
        if arrivals is not None:
            points = domain.whole.geometry.facet_points(*at)
            can_arrive = arrivals.can_echo(points).any(axis=1)
            firsts = arrivals.first(points[is_open].reshape(-1, points.shape[2]))
            is_needed = bool(can_arrive[is_open].any() or (firsts < last_kept).any())
        is_leaky = domain.sides.lacks_layer[at] | (is_open & outline.is_curved(domain.whole))
        leaks = outline.centres[is_leaky & can_arrive]
        return cls(is_open, paths, can_arrive, leaks, margin, is_needed)

    def steps(self, domain: Domain, spectrum: Spectrum, discretisation: Discretisation) -> PmlSteps:
        """Where no echo can arrive in time, any will do."""
        geometry = domain.whole.geometry
        cells = domain.outline.cells[self.is_open]
        if not len(cells):
            return PmlSteps(np.ones(1), np.zeros(1), domain.slowest[:, 0])
        rocks = np.hstack([domain.slowest[:, cells], domain.fastest[:, cells]])
        order = np.argsort(rocks[STIFFNESS] / rocks[MASS], kind="stable")
        rocks = rocks[:, order[[0, len(order) // 2, -1]]]
        if not self.is_needed:
            return PmlSteps(np.ones(1), np.zeros(1), rocks[:, 1])
        degrees = discretisation.skeleton.degrees[cells].max(axis=1) + 1
        return choose_steps(
            rocks=rocks,
            spectrum=spectrum,
            end=domain.problem.end,
            accuracy=discretisation.accuracy * self.margin,
            clearance=self.paths[self.is_open].min(),
            finest=(degrees / geometry.radii[cells]).max() * (geometry.dim > 1),
        )
