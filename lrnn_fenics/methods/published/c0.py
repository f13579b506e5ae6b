"""LRNN-C⁰DG: average fluxes, and u made continuous at collocation points."""

from dataclasses import dataclass

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.integrals import Jet, Region, Trace
from lrnn_fenics.methods.published.method import CollocationMethod, Scales
from lrnn_fenics.methods.published.scheme import Pair, Scheme


@dataclass(frozen=True)
class C0Scheme(Scheme):
    def across_facet(self, facet: Region, near: Trace, far: Trace) -> Pair:
        """∫∫ −{F(u)}·⟦v⟧."""
        return -facet.integral(near.u, near.flux / 2), facet.integral(near.u, far.flux / 2)

    def across_time(self, face: Region, near: Jet, far: Jet, outward: float) -> Pair:
        """∫ {u_t} [v], with [v] = v(t⁻) − v(t⁺)."""
        jump = outward * near.u
        return face.integral(jump, near.t / 2), face.integral(jump, far.t / 2)

    def continuous_in_space(self, near: Trace, far: Trace) -> list[tuple[Floats, Floats]]:
        return [(near.u, -far.u)]

    def continuous_in_time(self, near: Jet, far: Jet) -> list[tuple[Floats, Floats]]:
        return [(near.u, -far.u)]


@dataclass(frozen=True, kw_only=True)
class C0DG(CollocationMethod):
    """The paper's LRNN-C⁰DG scheme, on one rank, with the settings of `CollocationMethod`."""

    name = "c0"

    def scheme(self, scales: Scales) -> C0Scheme:
        return C0Scheme()
