"""Perfectly matched layers: λ on an open side, carried outwards step by step.

A facet is swept along its normal. An edge or vertex where planes meet is swept along all their
normals, which fills the wedge between their layers. The rock goes on as it is at the side.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations_with_replacement, product

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import Leaf, pack
from lrnn_fenics.methods.harmonic.domain.domain import Scene, Side
from lrnn_fenics.methods.harmonic.domain.moduli import (
    FRICTION,
    MASS,
    STIFFNESS,
    VISCOSITY,
    Patch,
    Rock,
    Stencil,
)
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton

_MIDPOINT, _DIFFERENCE = np.array([0.5, 0.5]), np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Sweep:
    """An entity of a cell, and the planes along whose normals it is swept.

    Attributes:
        robin: The cell's Robin facet, if this only carries that condition on along a layer.
    """

    cell: int
    entity: tuple[int, ...]
    planes: tuple[int, ...]
    robin: int | None = None


def find_sweeps(scene: Scene, skeleton: Skeleton) -> list[Sweep]:
    reference = skeleton.reference
    planes: dict[int, set[int]] = {}
    holders: dict[tuple[int, bool], tuple[int, int, int]] = {}
    for cell, facet in scene.facets_with(Side.OPEN, Side.ROBIN):
        is_open = scene.sides[cell, facet] == Side.OPEN
        for index, entity in enumerate(skeleton.entities):
            if set(entity) <= set(reference.facet_vertices[facet]):
                number = int(skeleton.numbers[cell, index])
                holders.setdefault((number, bool(is_open)), (cell, index, facet))
                if is_open:
                    planes.setdefault(number, set()).add(int(scene.planes[cell, facet]))
    sweeps = []
    for (number, is_open), (cell, index, facet) in holders.items():
        entity, met = skeleton.entities[index], tuple(sorted(planes.get(number, ())))
        if met and min(len(entity) - 1, 2) + len(met) == reference.dim - (not is_open):
            sweeps.append(Sweep(cell, entity, met, None if is_open else facet))
    return sweeps


def coefficient_table(s: complex, thicknesses: np.ndarray, dim: int) -> np.ndarray:
    """For sweeps along 1, 2, … normals in turn: each element's coefficients, term by term."""
    tables = []
    for count in range(1, dim + 1):
        sides = thicknesses[_lattice(len(thicknesses), count)]
        pairs = combinations_with_replacement(range(count), 2)
        across = [s**power / (sides[:, a] * sides[:, b]) for a, b in pairs for power in (0, 1)]
        along = [np.full(len(sides), s**power) for power in range(3)]
        tables.append((np.stack(along + across) * sides.prod(axis=1)).T.ravel())
    return np.concatenate(tables)


def term_count(normals: int) -> int:
    return 3 + normals * (normals + 1)


@cache
def _lattice(size: int, count: int) -> Ints:
    return np.array(list(product(range(size), repeat=count)))


@dataclass(frozen=True)
class Base:
    """A swept entity: λ's `values` (n, functions) and `slopes` (n, axes, functions) there."""

    stencil: Stencil
    patch: Patch
    rock: Rock
    values: Floats
    slopes: Floats
    kappa: Floats | None
    normals: Floats

    @classmethod
    def of(cls, scene: Scene, skeleton: Skeleton, sweep: Sweep, stencil: Stencil) -> "Base":
        cell, entity, patch = sweep.cell, sweep.entity, stencil.on(sweep.cell)
        values = skeleton.tabulate(cell, entity, stencil.points)
        slopes = np.zeros((0, *values.shape))
        if len(stencil.axes):
            slopes = skeleton.tabulate_slopes(cell, entity, stencil.points, stencil.axes)
        kappa = None if sweep.robin is None else scene.kappa(cell, sweep.robin, patch.points)
        rock, normals = (
            Rock.sample(scene.rock_at, stencil, cell, patch),
            scene.normals[list(sweep.planes)],
        )
        return cls(stencil, patch, rock, values, slopes.swapaxes(0, 1), kappa, normals)

    def _across(self) -> tuple[Floats, list[Floats]]:
        """The midpoint rule across one element: for u v, and for each pair of derivatives."""
        count, metric = len(self.normals), self.normals @ self.normals.T
        volume, inverse = np.sqrt(np.linalg.det(metric)), np.linalg.inv(metric)
        value, *slopes = (
            reduce(np.kron, [_DIFFERENCE if axis == a else _MIDPOINT for axis in range(count)])
            for a in range(-1, count)
        )
        pairs = []
        for a, b in combinations_with_replacement(range(count), 2):
            pair = volume * inverse[a, b] * np.outer(slopes[a], slopes[b])
            pairs.append(pair if a == b else pair + pair.T)
        return volume * np.outer(value, value), pairs

    def terms(self) -> Floats:
        """One element's matrices, in the order of `coefficient_table`."""
        (middle, pairs), weights = self._across(), self.patch.weights * self.rock.mean
        if self.kappa is not None:
            along = [*self._masses(self.kappa * weights[STIFFNESS:]), 0 * self._masses(weights)[0]]
            masses = np.zeros((4, *along[0].shape))
        else:
            masses, flat = self._masses(weights), self.slopes.reshape(-1, self.values.shape[1])
            stiffness, viscosity = (
                flat.T @ (self.rock.conductance(row, self.patch) @ self.slopes).reshape(flat.shape)
                for row in (STIFFNESS, VISCOSITY)
            )
            along = [stiffness, viscosity + masses[FRICTION], masses[MASS]]
        across = [np.kron(pair, mass) for pair in pairs for mass in masses[STIFFNESS:]]
        return pack([np.kron(middle, term) for term in along] + across)

    def _masses(self, weights: Floats) -> Floats:
        return self.values.T @ (weights[..., None] * self.values)

    def sensitivities(self, products: Floats) -> Floats:
        """The derivatives of Σ products · terms by the rock's samples."""
        (middle, pairs), count = self._across(), self.values.shape[1]
        blocks = products.reshape(len(products), len(middle), count, len(middle), count)
        along = np.einsum("ab,taibj->tij", middle, blocks[:3])
        by_pair = blocks[3:].reshape(len(pairs), 2, *blocks.shape[1:])
        across = np.einsum("pab,ptaibj->tij", np.array(pairs), by_pair)
        by_conductance = self.slopes @ along[:2, None] @ self.slopes.mT
        rows = np.stack([along[2], along[1], *across])
        if self.kappa is not None:
            rows, by_conductance = np.stack([*(0 * across), *along[:2]]), 0 * by_conductance
        by_mean = self.patch.weights * np.vecdot(self.values @ rows, self.values)
        by_mean *= 1 if self.kappa is None else self.kappa
        return self.rock.pull_back(self.patch, by_mean, by_conductance)


def layer_leaves(
    skeleton: Skeleton,
    sweeps: list[Sweep],
    terms: Mapping[int, Floats],
    steps: int,
    fixed: Flags,
    first_coefficient: int,
) -> tuple[list[Leaf], int]:
    """A leaf for each sweep, and the number of new unknowns, which follow those of λ.

    Args:
        terms: Those of each sweep, by its position.
    """
    dim, radix = skeleton.reference.dim, 1 + steps * (1 + max(max(s.planes) for s in sweeps))
    keys, starts = (
        [],
        first_coefficient
        + np.cumsum([0, *(steps**count * term_count(count) for count in range(1, dim))]),
    )
    for sweep in sweeps:
        count, base = len(sweep.planes), skeleton.dofs[sweep.cell]
        base = base[skeleton.on_entity(sweep.cell, sweep.entity)]
        nodes = _lattice(steps, count)[:, None] + _lattice(2, count)
        # An unknown is named by its function of λ, and by how far it is along which normals.
        codes = np.sort(np.where(nodes > 0, np.array(sweep.planes) * steps + nodes, 0))[..., ::-1]
        place = (codes @ radix ** np.arange(count))[..., None]
        is_zero = (nodes == steps).any(axis=2)[..., None] | (fixed[base] & (place > 0))
        keys.append(np.where(is_zero, -1, base + skeleton.size * place).reshape(len(nodes), -1))
    names = np.unique(np.concatenate([key[key >= skeleton.size] for key in keys]))
    leaves = []
    for position, (sweep, key) in enumerate(zip(sweeps, keys, strict=True)):
        dofs = np.where(key < skeleton.size, key, skeleton.size + names.searchsorted(key))
        count = len(sweep.planes)
        leaves.append(
            Leaf(terms[position], dofs, starts[count - 1] + term_count(count) * np.arange(len(key)))
        )
    return leaves, len(names)
