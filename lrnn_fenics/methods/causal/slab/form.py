"""The weak form, term by term. docs/method.md derives it.

u stands for trial functions and w for test functions. Each term is a matrix (cells, w, u).
Every integral has the weight m of the cell that w lives on: the regions' weights include it.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.integrals import Jet, Region, Trace, kappa
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Robin
from lrnn_fenics.problem.material import Coefficients


def energy_product(at: Region, rock: Coefficients, w: Jet, u: Jet, factor: Floats) -> Floats:
    """∫ u_t w_t + ξ² ∇u·∇w at one instant."""
    return at.integral(w.t, u.t, factor) + at.dot(w.grad, u.grad, factor * rock.speed**2)


def mean_product(at: Region, w: Jet, u: Jet) -> Floats:
    """|K| τ⁻² mean(u) mean(w), which fixes the constant that the energy does not see."""
    one = np.ones((1, at.weights.shape[1], 1, 1))
    scale = at.weights.sum(axis=1)[:, None, None] * at.duration**2
    return at.integral(w.u, one) * at.integral(one, u.u) / scale


def robin_product(condition: Robin, at: Region, rock: Coefficients, w: Jet, u: Jet) -> Floats:
    """∫ κ ξ² u w on a Robin side at one instant: that side's share of the energy."""
    return at.integral(w.u, u.u, kappa(condition, at) * rock.speed**2)


def cell_terms(inside: Region, rock: Coefficients, phi: Jet, energy_gain: Floats) -> Floats:
    """∫∫ (u_tt + γu_t) w_t + F(u)·∇w_t.

    The symmetric part of the undamped terms is half the `energy_gain` over the slab. Putting that
    in keeps the energy identity exact whatever the quadrature.
    """
    undamped = inside.integral(phi.t, phi.tt) + inside.dot(phi.grad_t, phi.grad, rock.speed**2)
    terms = (undamped - undamped.mT + energy_gain) / 2 + inside.integral(phi.t, phi.t, rock.gamma)
    if rock.eta.any():
        terms += inside.dot(phi.grad_t, phi.grad_t, rock.eta)
    return terms


def by_parts(facet: Region, w: Trace, u: Trace) -> Floats:
    """∫∫ F(u)·n w_t. Taken from the cell terms on all facets, it leaves ∫∫ (Lu) w_t.

    That is zero for features that solve the equation, so they need neither term.
    """
    return facet.integral(w.t, u.flux)


@dataclass(frozen=True)
class Fluxes:
    """The facet terms that remain after `by_parts`. Each vanishes for the exact solution."""

    penalties: Floats
    """One for each local cell."""
    duration: float
    field: str

    def impedance(self, side: Trace) -> Floats:
        """|ξ² + iωη|^½ at a frequency typical of the slab, times the penalty."""
        rock = side.rock
        penalty = self.penalties[side.cells, None, None, None]
        return penalty * np.sqrt(np.hypot(rock.speed**2, 6 * rock.eta / self.duration))

    def entering(self, w: Trace) -> Floats:
        """The test function of the wave that enters a cell."""
        return w.flux + self.impedance(w) * w.t

    def mismatch(self, u: Trace, beyond: Trace) -> tuple[Floats, Floats]:
        """The two sides' parts of (⟦mF(u)⟧ + m′Z′⟦u_t⟧) / (mZ + m′Z′); primes mark the far side."""
        contrast = beyond.rock.weight(self.field) / u.rock.weight(self.field)
        near = self.impedance(u)
        far = contrast * self.impedance(beyond)
        return (
            (u.flux + far * u.t) / (near + far),
            (contrast * beyond.flux - far * beyond.t) / (near + far),
        )

    def boundary_test(self, condition: Condition, w: Trace) -> Floats:
        return self.entering(w) if isinstance(condition, Dirichlet) else w.t

    def boundary_mismatch(self, condition: Condition, facet: Region, u: Trace) -> Floats:
        """What the condition prescribes: this should equal `boundary_data`."""
        match condition:
            case Dirichlet():
                return u.t
            case Absorbing():
                return u.flux + u.rock.speed * u.t
            case Robin():
                return u.flux + kappa(condition, facet) * (u.rock.speed**2 * u.u + u.rock.eta * u.t)


def boundary_data(
    condition: Condition, facet: Region, normals: Floats, rock: Coefficients, slabs: Ints
) -> Floats:
    """∂_t g on Dirichlet sides, ξ² g + η ∂_t g on Robin sides, and g on absorbing ones."""
    if isinstance(condition, Absorbing):
        return facet.sample(condition.value, slabs, normals)
    rate = facet.sample_rate(condition.value, slabs, normals)
    if isinstance(condition, Dirichlet):
        return rate
    return rock.speed**2 * facet.sample(condition.value, slabs, normals) + rock.eta * rate
