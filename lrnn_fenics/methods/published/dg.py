"""LRNN-DG: interior penalties in space and in time."""

from dataclasses import dataclass

from lrnn_fenics.errors import require_number
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.integrals import Jet, Region, Trace
from lrnn_fenics.methods.published.method import PublishedMethod, Scales
from lrnn_fenics.methods.published.scheme import Pair, Scheme
from lrnn_fenics.methods.published.tuning import SPACE_PENALTY, TIME_PENALTY


@dataclass(frozen=True)
class DGScheme(Scheme):
    time_penalty: float
    penalty: float

    def across_facet(self, facet: Region, near: Trace, far: Trace) -> Pair:
        """∫∫ −{F(u)}·⟦v⟧ − {ξ²∇v}·⟦u⟧ + β₂ {ξ²} ⟦u⟧·⟦v⟧."""
        stiffness = (near.rock.speed**2 + far.rock.speed**2) / 2
        against_jump = self.penalty * stiffness * near.u - near.rock.speed**2 * near.n / 2
        return (
            -facet.integral(near.u, near.flux / 2) + facet.integral(against_jump, near.u),
            facet.integral(near.u, far.flux / 2) - facet.integral(against_jump, far.u),
        )

    def across_time(self, face: Region, near: Jet, far: Jet, outward: float) -> Pair:
        """∫ {u_t} [v] + {v_t} [u] − β₁ [u] [v], with [u] = u(t⁻) − u(t⁺)."""
        against_jump = outward * near.t / 2 - self.time_penalty * near.u
        return (
            face.integral(outward * near.u, near.t / 2) + face.integral(against_jump, near.u),
            face.integral(outward * near.u, far.t / 2) - face.integral(against_jump, far.u),
        )

    def initial(self, face: Region, v: Jet, u: Jet) -> Floats:
        """∫ −u v_t − β₁ u v."""
        return face.integral(-v.t - self.time_penalty * v.u, u.u)

    def dirichlet(self, facet: Region, v: Trace, u: Floats) -> Floats:
        """∫∫ ξ² (β₂ v − ∂v/∂n) u."""
        return facet.integral(self.penalty * v.u - v.n, u, v.rock.speed**2)


@dataclass(frozen=True, kw_only=True)
class DG(PublishedMethod):
    """The paper's LRNN-DG scheme, on one rank. Besides the settings of `PublishedMethod`:

    Args:
        penalty: β₂, as it stands in the form: it is not divided by the cell size.
        time_penalty: β₁. If only `penalty` is given, it is the same, as in the paper.
    """

    penalty: float | None = None
    time_penalty: float | None = None

    name = "dg"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("penalty", "time_penalty"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)

    def scheme(self, scales: Scales) -> DGScheme:
        return DGScheme(
            time_penalty=self.time_penalty or self.penalty or TIME_PENALTY / scales.duration,
            penalty=self.penalty or SPACE_PENALTY / scales.cell_side,
        )
