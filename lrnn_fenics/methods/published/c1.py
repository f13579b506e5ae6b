"""LRNN-C¹DG: each cell on its own, with u and its flux made continuous at collocation points."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.integrals import Jet, Region, Trace
from lrnn_fenics.methods.published.method import CollocationMethod, Scales
from lrnn_fenics.methods.published.scheme import Pair, Scheme


@dataclass(frozen=True)
class C1Scheme(Scheme):
    """`length` is that of the domain. It weights slopes alike in all units of length."""

    length: float

    collocates_flux = True

    def across_facet(self, facet: Region, near: Trace, far: Trace) -> Pair:
        """∫∫ −F(u)·n v, from the near side alone."""
        return -facet.integral(near.u, near.flux), None

    def across_time(self, face: Region, near: Jet, far: Jet, outward: float) -> Pair:
        """±∫ u_t v, from the near side alone."""
        return face.integral(outward * near.u, near.t), None

    def continuous_in_space(self, near: Trace, far: Trace) -> list[tuple[Floats, Floats]]:
        """u and ∂u/∂n, as in the paper; but where the rock jumps, F(u)·n is what is continuous."""
        a = near.rock
        b = far.rock
        same_speed = np.isclose(a.speed, b.speed, rtol=1e-7, atol=0)
        same = same_speed & np.isclose(a.eta, b.eta, rtol=1e-7, atol=0)
        stiffness = (a.speed**2 + b.speed**2) / 2
        inner = np.where(same, near.n, near.flux / stiffness)
        outer = np.where(same, far.n, far.flux / stiffness)
        return [(near.u, -far.u), (self.length * inner, self.length * outer)]

    def kinked_in_space(self, near: Trace, far: Trace) -> tuple[list[tuple[Floats, Floats]], float]:
        """u is continuous, and F(u)·n jumps by the source's strength."""
        scale = 2 * self.length / float(np.mean(near.rock.speed**2 + far.rock.speed**2))
        return [(near.u, -far.u), (scale * near.flux, scale * far.flux)], scale

    def continuous_in_time(self, near: Jet, far: Jet) -> list[tuple[Floats, Floats]]:
        return [(near.u, -far.u), (near.t, -far.t)]


@dataclass(frozen=True, kw_only=True)
class C1DG(CollocationMethod):
    """The paper's LRNN-C¹DG scheme, on one rank, with the settings of `CollocationMethod`."""

    name = "c1"

    def scheme(self, scales: Scales) -> C1Scheme:
        return C1Scheme(scales.length)
