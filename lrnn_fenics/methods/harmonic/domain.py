"""A problem's rock and sides, on the whole mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from lrnn_fenics.geometry.entities import Entity
from lrnn_fenics.geometry.product_rule import Line, ProductRule
from lrnn_fenics.geometry.sampling import RockSamples, sample_thoroughly
from lrnn_fenics.geometry.sides import Outline, SideKind, Sides
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.boundaries import Robin
from lrnn_fenics.problem.material import Material
from lrnn_fenics.problem.moduli import moduli
from lrnn_fenics.problem.problem import INTERIOR, Problem


@dataclass(frozen=True)
class Domain:
    """What the cells' matrices depend on, besides the spaces.

    Attributes:
        active: The cells that take part.
    """

    problem: Problem
    whole: WholeMesh
    outline: Outline
    sides: Sides
    rock: RockSamples
    active: Flags

    @classmethod
    def of(cls, analysis: Analysis, splits: int) -> "Domain":
        """With each cell cut into `splits` along each axis. Collective."""
        problem = analysis.problem
        geometry = analysis.geometry
        whole = WholeMesh(geometry, splits)
        outline = Outline.of(whole)
        conditions = whole.on_facets(analysis.conditions, inside=INTERIOR)
        all_are_open = analysis.inflow.takes_a_pml
        return cls(
            problem=problem,
            whole=whole,
            outline=outline,
            sides=Sides.of(whole, outline, problem.conditions, conditions, all_are_open),
            rock=sample_thoroughly(problem, whole),
            active=np.ones(whole.geometry.count, dtype=bool),
        )

    def with_rock_of(self, problem: Problem) -> "Domain":
        """The samples stay, so that the same spaces and quadrature serve the other rock."""
        rock = replace(self.rock, uniform=np.zeros_like(self.active))
        return replace(self, problem=problem, rock=rock)

    def filled_with(self, material: Material) -> "Domain":
        """With the first-order condition on the sides that have a value. Collective."""
        problem = replace(self.problem, material=material)
        given = problem.conditions
        return replace(
            self,
            problem=problem,
            sides=Sides.of(self.whole, self.outline, given, self.sides.conditions, False),
            rock=sample_thoroughly(problem, self.whole),
        )

    @property
    def mine(self) -> Ints:
        return np.flatnonzero(self.active & (self.whole.local >= 0))

    @cached_property
    def slowest(self) -> Floats:
        """The rows of `moduli` at each cell's slowest point, (4, cells)."""
        return moduli(self.rock.slowest, self.problem.field)

    @cached_property
    def fastest(self) -> Floats:
        return moduli(self.rock.fastest, self.problem.field)

    @cached_property
    def rule(self) -> Callable[[Entity, tuple[Line, ...]], ProductRule]:
        """It makes each rule once."""
        return cache(partial(ProductRule, self.whole.geometry))

    def moduli(self, cells: Ints, points: Floats) -> Floats:
        """(4, cells, n), at points (cells, n, dim) in cells that this rank owns."""
        if self.rock.uniform[cells].all():
            return np.broadcast_to(self.slowest[:, cells, None], (4, *points.shape[:2]))
        return moduli(
            self.problem.coefficients(points, self.whole.local[cells]), self.problem.field
        )

    def kappa(self, cell: int, facet: int, points: Floats) -> Floats:
        """Robin's κ, at points (n, dim) on a facet of a cell that this rank owns."""
        condition = self.problem.conditions[self.sides.conditions[cell, facet]]
        assert isinstance(condition, Robin)
        return condition.kappa(0.0, points, self.whole.local[[cell]])

    def facets_with(self, *kinds: SideKind) -> list[tuple[int, int]]:
        found = np.argwhere(np.isin(self.sides.kinds, kinds) & self.active[:, None])
        return [(cell, facet) for cell, facet in found.tolist()]
