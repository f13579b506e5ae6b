"""The weak form in a cell. With the stiffness a = mξ² and the viscosity b = mη, it is

    ∫ m (s² + γs) u v + (a + sb) ∇u·∇v,

which is three real matrices times 1, s and s². Point sources over a section add
k² ∫ (a + sb) u v, which is two more, times k² and k²s.

Where a is rough, u has kinks that smooth functions cannot follow, and they would be too stiff. But
across the layers the flux is smooth. So that part of it gets functions ψ of its own, as in a mixed
method: with B = ∫ ψ ∂ₙu and G = ∫ ψ ψ / (a + sb), its stiffness is Bᵀ G⁻¹ B, to first order in s.
That averages the rock in series across the layers and in parallel along them, as Backus does.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.integrals import FLUX, VALUES, Integrals
from lrnn_fenics.geometry.product_rule import Patch
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.native import Cholesky
from lrnn_fenics.problem.moduli import FRICTION, MASS, STIFFNESS, VISCOSITY


def term_count(has_strike: bool) -> int:
    return 5 if has_strike else 3


def factors(s: complex, strike_square: complex, has_strike: bool) -> np.ndarray:
    """What multiplies the terms, with k² = `strike_square`."""
    return np.array([1, s, s * s, strike_square, strike_square * s])[: term_count(has_strike)]


@dataclass(frozen=True)
class Layering:
    """How rough rock lies in some cells. It is part of the discretisation, and has no derivative.

    Attributes:
        normals: The mean of n nᵀ, (cells, dim, dim): the part of the flux that ψ carries.
        typical: A stiffness and a viscosity, (2, cells). They hold what ψ misses of ∂ₙu.
        is_viscous: ψ carries the viscous flux too. That doubles the work, and seldom matters.
    """

    normals: Floats
    typical: Floats
    is_viscous: bool


class Form:
    """The form in some cells, or along one of their facets.

    Args:
        rock: The rows of `moduli` at the rule's points, (4, cells, points).
        layering: None where the stiffness is constant.
        has_strike: The terms in k² are wanted.

    Attributes:
        rock: Each row has one column if it is constant in each cell.
    """

    def __init__(
        self,
        integrals: Integrals,
        patch: Patch,
        rock: Floats,
        layering: Layering | None,
        has_strike: bool,
    ) -> None:
        self._integrals = integrals
        self._patch = patch
        self._layering = layering
        self.term_count = term_count(has_strike)
        self.rock = [_compressed(row) for row in rock]

    def mass(self, density: Floats) -> Floats:
        """∫ density · u v, (cells, size, size)."""
        return self._integrals.gram([(self._patch.volumes * density, VALUES, VALUES)])

    def by_density(self, products: Floats) -> Floats:
        """The derivative of Σ products · `mass` by the density, (cells, points)."""
        return self._patch.volumes * self._integrals.pull_back(products, VALUES, VALUES)

    def terms(self) -> Floats:
        """The matrices that `factors` multiply, (cells, terms, size, size)."""
        terms = self._in_parallel(self.rock)
        if self._layering is not None:
            self._add_flux(terms, self._layering)
        return terms

    def changes(self, change: Floats) -> Floats:
        """Those of `terms`, to first order, with a change of the rock (4, cells, points)."""
        terms = self._in_parallel(list(change))
        if self._layering is not None:
            self._add_flux_changes(terms, change, self._layering)
        return terms

    def _in_parallel(self, rock: list[Floats]) -> Floats:
        """The part of the terms that is linear in the rock."""
        mass = self.mass(rock[MASS])
        terms = np.zeros((len(mass), self.term_count, *mass.shape[1:]))
        terms[:, 2] = mass
        if rock[FRICTION].any():
            terms[:, 1] = self.mass(rock[FRICTION])
        for power, modulus in enumerate(rock[STIFFNESS:]):
            if not modulus.any():
                continue
            if self.term_count > 3:
                terms[:, 3 + power] = self.mass(modulus)
            if metric := self._metric_in_parallel(power):
                parts = [(modulus * weight, i, j) for (i, j), weight in metric.items()]
                terms[:, power] += self._integrals.gram(parts)
        return terms

    def sensitivities(self, products: Floats) -> Floats:
        """The derivatives of Σ products · `terms` by the rock, for symmetric products."""
        found = np.zeros((4, len(products), len(self._integrals.rule.weights)))
        found[MASS] = self.by_density(products[:, 2])
        found[FRICTION] = self.by_density(products[:, 1])
        for power, row in enumerate((STIFFNESS, VISCOSITY)):
            if self.term_count > 3:
                found[row] = self.by_density(products[:, 3 + power])
            for (i, j), weight in self._metric_in_parallel(power).items():
                if i <= j:
                    by_factor = self._integrals.pull_back(products[:, power], i, j)
                    multiplicity = 1 if i == j else 2
                    found[row] += multiplicity * weight * by_factor
        if self._layering is not None:
            found[STIFFNESS:] += self._flux_sensitivities(products, self._layering)
        return found

    def _metric_in_parallel(self, power: int) -> dict[tuple[int, int], Floats]:
        """What multiplies the stiffness (0) or viscosity (1), and the slopes along two axes."""
        tensor = np.eye(self._patch.duals.shape[3])[None]
        if self._layering is not None and (power == 0 or self._layering.is_viscous):
            tensor = tensor - self._layering.normals
        return self._metric_of(tensor)

    def _metric_of(self, tensor: Floats) -> dict[tuple[int, int], Floats]:
        duals = self._patch.duals
        metric = duals @ tensor[:, None] @ duals.mT
        floor = 1e-13 * (duals**2).max(initial=0)
        return {
            (i, j): self._patch.volumes * metric[..., i, j]
            for i, j in np.ndindex(metric.shape[2:])
            if np.abs(metric[..., i, j]).max() > floor
        }

    def _flux_matrices(self, layering: Layering) -> tuple[Floats, Floats, Floats | None]:
        """B, (cells, ψ, dim · size); and G₀ and G₁ in G = G₀ − sG₁. The ψ are orthonormal."""
        shares, directions = np.linalg.eigh(layering.normals)
        scaled = directions * np.sqrt(shares.clip(0))[:, None]
        across = self._patch.duals @ scaled[:, None]
        across = across * np.sqrt(self._patch.volumes)[..., None, None]
        moments = [
            self._integrals.gram([(each, FLUX, axis) for axis, each in enumerate(direction)])
            for direction in across.transpose(3, 2, 0, 1)
        ]
        stiffness, viscosity = self.rock[STIFFNESS:]
        compliance = self._integrals.gram([(1 / stiffness, FLUX, FLUX)])
        creep = None
        if layering.is_viscous:
            creep = self._integrals.gram([(viscosity / stiffness**2, FLUX, FLUX)])
        return np.concatenate(moments, axis=2), compliance, creep

    def _add_flux(self, terms: Floats, layering: Layering) -> None:
        moments, compliance, creep = self._flux_matrices(layering)
        metric = self._metric_of(layering.normals)
        slopes = self._integrals.gram([(weight, i, j) for (i, j), weight in metric.items()])
        roots = list(map(Cholesky, compliance))
        halfway = np.array(list(map(Cholesky.forward, roots, moments)))

        def product(left: Floats, right: Floats) -> Floats:
            shape = (len(terms), -1, terms.shape[2])
            return left.reshape(shape).mT @ right.reshape(shape)

        # Without this, the modes that ψ cannot see would be too soft, and ring near a source.
        missed = slopes - product(moments, moments)
        stiffness, viscosity = layering.typical[..., None, None]
        terms[:, 0] += product(halfway, halfway) + stiffness * missed
        if creep is not None:
            fluxes = np.array(list(map(Cholesky.backward, roots, halfway)))
            terms[:, 1] += product(fluxes, creep @ fluxes) + viscosity * missed

    def _add_flux_changes(self, terms: Floats, change: Floats, layering: Layering) -> None:
        if not change[STIFFNESS:].any():
            return
        moments, compliance, creep = self._flux_matrices(layering)
        inverse = np.linalg.inv(compliance)
        fluxes = inverse @ moments
        stiffness, viscosity = self.rock[STIFFNESS:]

        def between_fluxes(matrix: Floats) -> Floats:
            shape = (len(terms), -1, terms.shape[2])
            return fluxes.reshape(shape).mT @ (matrix @ fluxes).reshape(shape)

        stiffer = self._integrals.gram([(change[STIFFNESS] / stiffness**2, FLUX, FLUX)])
        terms[:, 0] += between_fluxes(stiffer)
        if creep is not None:
            viscous = change[VISCOSITY] - 2 * viscosity / stiffness * change[STIFFNESS]
            creeping = self._integrals.gram([(viscous / stiffness**2, FLUX, FLUX)])
            through_fluxes = creep @ inverse @ stiffer
            terms[:, 1] += between_fluxes(creeping + through_fluxes + through_fluxes.mT)

    def _flux_sensitivities(self, products: Floats, layering: Layering) -> Floats:
        moments, compliance, creep = self._flux_matrices(layering)
        inverse = np.linalg.inv(compliance)
        fluxes = inverse @ moments
        stacked = fluxes.reshape(len(fluxes), -1, products.shape[2])
        stiffness, viscosity = self.rock[STIFFNESS:]

        def in_fluxes(power: int) -> Floats:
            return (stacked @ products[:, power]).reshape(fluxes.shape) @ fluxes.mT

        elastic = in_fluxes(0)
        by_creep = np.zeros((len(products), len(self._integrals.rule.weights)))
        if creep is not None:
            viscous = in_fluxes(1)
            elastic += 2 * inverse @ creep @ viscous
            by_creep = self._integrals.pull_back(viscous, FLUX, FLUX)
        by_compliance = -self._integrals.pull_back(elastic, FLUX, FLUX)
        by_stiffness = -by_compliance - 2 * viscosity / stiffness * by_creep
        return np.stack([by_stiffness, by_creep]) / stiffness**2


def _compressed(values: Floats) -> Floats:
    is_constant = not values.strides[1] or (np.ptp(values, axis=1) <= 1e-13 * values[:, 0]).all()
    return values[:, :1] if is_constant else values
