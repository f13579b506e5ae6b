"""The terms that the three schemes have in common. u is the trial and v the test function."""

from dataclasses import dataclass
from typing import ClassVar

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.integrals import Jet, Region, Trace, kappa
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Robin
from lrnn_fenics.problem.material import Coefficients

type Pair = tuple[Floats, Floats | None]
"""A block for the test function's own cell, and one for the cell beyond if that takes part."""


@dataclass(frozen=True)
class Scheme:
    """The equation times v, integrated by parts. A scheme says how cells meet."""

    collocates_flux: ClassVar[bool] = False
    """If so, a source between two cells in 1-D is a jump of the flux there, and not a load."""

    def cell(self, inside: Region, rock: Coefficients, phi: Jet) -> Floats:
        """∫∫ −u_t v_t + γ u_t v + ξ² ∇u·∇v + η ∇u_t·∇v."""
        return (
            -inside.integral(phi.t, phi.t)
            + inside.integral(phi.u, phi.t, rock.gamma)
            + inside.dot(phi.grad, phi.grad, rock.speed**2)
            + inside.dot(phi.grad, phi.grad_t, rock.eta)
        )

    def across_facet(self, facet: Region, near: Trace, far: Trace) -> Pair:
        """An interior facet, tested on the near side. Each trace has its own outward normal."""
        raise NotImplementedError

    def across_time(self, face: Region, near: Jet, far: Jet, outward: float) -> Pair:
        """The face between two slabs; `outward` is 1 if the near slab is the earlier, else −1."""
        raise NotImplementedError

    def initial(self, face: Region, v: Jet, u: Jet) -> Floats | float:
        """Terms in u − u₀ at t = 0. They are evaluated for u, and for u₀ as the load."""
        return 0.0

    def initial_velocity(self, face: Region, v: Jet, data: Jet) -> Floats:
        """The load ∫ w₀ v. The paper prints it with a minus sign."""
        return face.integral(v.u, data.t)

    def final(self, face: Region, phi: Jet) -> Floats:
        """∫ u_t v at the end time."""
        return face.integral(phi.u, phi.t)

    def dirichlet(self, facet: Region, v: Trace, u: Floats) -> Floats | float:
        """Terms in u − g on a Dirichlet side. They are evaluated for u, and for g as the load."""
        return 0.0

    def boundary(self, condition: Condition, facet: Region, phi: Trace) -> Floats:
        """−∫∫ F(u)·n v, with what the condition says about it put in."""
        rock = phi.rock
        match condition:
            case Dirichlet():
                return -facet.integral(phi.u, phi.flux) + self.dirichlet(facet, phi, phi.u)
            case Absorbing():
                return facet.integral(phi.u, phi.t, rock.speed)
            case Robin():
                elastic = facet.integral(phi.u, phi.u, rock.speed**2 * kappa(condition, facet))
                return elastic - facet.integral(phi.u, phi.nt, rock.eta)

    def boundary_load(
        self, condition: Condition, facet: Region, v: Trace, g: Floats
    ) -> Floats | float:
        if isinstance(condition, Dirichlet):
            return self.dirichlet(facet, v, g)
        return facet.integral(v.u, g, v.rock.speed**2 if isinstance(condition, Robin) else 1.0)

    def continuous_in_space(self, near: Trace, far: Trace) -> list[tuple[Floats, Floats]]:
        """Tables that must add up to zero at the collocation points of an interior facet."""
        return []

    def kinked_in_space(self, near: Trace, far: Trace) -> tuple[list[tuple[Floats, Floats]], float]:
        """The same on a source, and what the last pair adds up to for a source of unit strength."""
        raise NotImplementedError

    def continuous_in_time(self, near: Jet, far: Jet) -> list[tuple[Floats, Floats]]:
        """The same between two slabs."""
        return []
