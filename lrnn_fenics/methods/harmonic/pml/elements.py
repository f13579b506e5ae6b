"""Terms on the sides: Robin's, the first-order absorbing one, and perfectly matched layers.

A layer is λ on an open side, carried outwards element by element. A facet is extruded along its
normal. An edge or vertex where planes meet is extruded along all their normals, which fills the
wedge between their layers. The rock goes on as it is at the side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement, product

import numpy as np

from lrnn_fenics.features.integrals import DenseIntegrals
from lrnn_fenics.geometry.entities import Entity, entities_of
from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, outer_product
from lrnn_fenics.linalg.frontal import Leaf, pack
from lrnn_fenics.methods.harmonic.cells.assembly import layering_of, rule_on
from lrnn_fenics.methods.harmonic.cells.form import Form, Layering
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

_MIDPOINT = np.array([0.5, 0.5])
_DIFFERENCE = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Extrusion:
    """An entity on a facet of a cell, and the planes along whose normals it is carried.

    A facet that is not OPEN has no planes, but its condition may be carried on along a layer.
    """

    cell: int
    facet: int
    kind: SideKind
    entity: Entity
    planes: tuple[int, ...]


def find_extrusions(domain: Domain) -> list[Extrusion]:
    reference = domain.whole.geometry.reference
    entities = entities_of(reference.cell_type)
    planes: dict[int, set[int]] = {}
    holders: dict[tuple[int, SideKind], tuple[int, int, Entity]] = {}
    for cell, facet in domain.facets_with(SideKind.OPEN, SideKind.ROBIN, SideKind.IMPEDANCE):
        kind = SideKind(domain.sides.kinds[cell, facet])
        for index, entity in enumerate(entities):
            if set(entity) <= set(reference.facet_vertices[facet]):
                number = int(domain.whole.entities[cell, index])
                holders.setdefault((number, kind), (cell, facet, entity))
                if kind == SideKind.OPEN:
                    planes.setdefault(number, set()).add(int(domain.sides.planes[cell, facet]))
    found = []
    for (number, kind), (cell, facet, entity) in holders.items():
        met = () if kind == SideKind.IMPEDANCE else tuple(sorted(planes.get(number, ())))
        entity_dim = min(len(entity) - 1, 2)
        extruded_dim = reference.dim if kind == SideKind.OPEN else reference.dim - 1
        if entity_dim + len(met) == extruded_dim:
            found.append(Extrusion(cell, facet, kind, entity, planes=met))
    return found


def coefficient_table(factors: np.ndarray, thicknesses: np.ndarray, dim: int) -> np.ndarray:
    """For 0, 1, … normals in turn: each element's coefficients. It starts with the `factors`."""
    tables = []
    for count in range(dim + 1):
        sides = thicknesses[_lattice(len(thicknesses), count)]
        pairs = combinations_with_replacement(range(count), 2)
        across = [factor / (sides[:, a] * sides[:, b]) for a, b in pairs for factor in factors[:2]]
        along = [np.full(len(sides), factor) for factor in factors]
        tables.append((np.stack(along + across) * sides.prod(axis=1)).T.ravel())
    return np.concatenate(tables)


@cache
def _lattice(size: int, count: int) -> Ints:
    return np.array(list(product(range(size), repeat=count)), dtype=int)


class SideForm:
    """The form in one element of an extrusion, over λ's functions on its entity.

    Attributes:
        positions: Where it samples the rock, (n, dim).
    """

    def __init__(self, domain: Domain, discretisation: Discretisation, at: Extrusion) -> None:
        cells = np.array([at.cell])
        layout = discretisation.skeleton.layout(at.cell)
        rule = rule_on(domain, discretisation, at.cell, at.entity)
        degree = max(layout.element.effective_degrees)
        self.positions = rule.positions(cells)[0]
        self._kind = at.kind
        self._normals = domain.sides.normals[list(at.planes)]
        self._kappa = np.zeros(1)
        if at.kind == SideKind.ROBIN:
            self._kappa = domain.kappa(at.cell, at.facet, self.positions)
        patch = rule.on(cells)
        self._form = Form(
            integrals=DenseIntegrals(rule, partial(layout.trace, at.entity), degree),
            patch=patch,
            rock=domain.moduli(cells, self.positions[None]),
            layering=_along(layering_of(domain, discretisation, cells), patch.duals[0, 0]),
            has_strike=domain.problem.is_spherical,
        )

    def along(self) -> Floats:
        """The terms on the entity itself, which the form's `factors` multiply."""
        form = self._form
        if self._kind == SideKind.OPEN:
            return form.terms()[0]
        return self._of_condition(
            form.rock[STIFFNESS:], np.sqrt(form.rock[MASS] * form.rock[STIFFNESS])
        )

    def _of_condition(self, moduli: Sequence[Floats], impedance: Floats) -> Floats:
        """Robin's terms or the absorbing one. `moduli` are the stiffness and the viscosity."""
        densities = [self._kappa * modulus for modulus in moduli]
        densities += [0 * impedance] * (self._form.term_count - 2)
        if self._kind == SideKind.IMPEDANCE:
            densities[1] = impedance
        return np.vstack([self._form.mass(density) for density in densities])

    def _across(self) -> tuple[Floats, Floats]:
        """The midpoint rule across one element: for u v, and for each pair of derivatives."""
        count = len(self._normals)
        metric = self._normals @ self._normals.T
        volume = np.sqrt(np.linalg.det(metric))
        inverse = np.linalg.inv(metric)
        value = outer_product([_MIDPOINT] * count)
        slopes = [
            outer_product([_DIFFERENCE if axis == along else _MIDPOINT for axis in range(count)])
            for along in range(count)
        ]
        pairs = np.zeros((count * (count + 1) // 2, len(value), len(value)))
        if self._kind == SideKind.OPEN:  # The other terms have no derivatives.
            for index, (a, b) in enumerate(combinations_with_replacement(range(count), 2)):
                pair = volume * inverse[a, b] * np.outer(slopes[a], slopes[b])
                pairs[index] = pair if a == b else pair + pair.T
        return volume * np.outer(value, value), pairs

    def terms(self) -> Floats:
        """Packed, in the order of `coefficient_table`."""
        return pack(self._extruded(self.along(), self._form.rock[STIFFNESS:]))

    def changes(self, change: Floats) -> Floats:
        """Those of `terms`, unpacked and to first order, with a change of the rock (4, 1, n)."""
        form = self._form
        moduli = list(change[STIFFNESS:])
        if self._kind == SideKind.OPEN:
            return self._extruded(form.changes(change)[0], moduli)
        ratio = np.sqrt(form.rock[MASS] / form.rock[STIFFNESS])
        impedance = (change[MASS] / ratio + change[STIFFNESS] * ratio) / 2
        return self._extruded(self._of_condition(moduli, impedance), moduli)

    def _extruded(self, along: Floats, moduli: Sequence[Floats]) -> Floats:
        middle, pairs = self._across()
        masses = np.vstack([self._form.mass(modulus) for modulus in moduli])
        size = len(middle) * masses.shape[1]
        along = np.einsum("ab,tij->taibj", middle, along).reshape(-1, size, size)
        across = np.einsum("pab,tij->ptaibj", pairs, masses).reshape(-1, size, size)
        return np.vstack([along, across])

    def sensitivities(self, products: Floats) -> Floats:
        """The derivatives of Σ products · `terms` by the rows of `moduli`, (4, n)."""
        form = self._form
        middle, pairs = self._across()
        count = form.term_count
        size = products.shape[1] // len(middle)
        shape = (len(middle), size, len(middle), size)
        along = np.einsum("ab,taibj->tij", middle, products[:count].reshape(count, *shape))
        found = np.zeros((4, len(self.positions)))
        if self._kind == SideKind.OPEN:
            across = np.einsum("pab,ptaibj->tij", pairs, products[count:].reshape(-1, 2, *shape))
            found += form.sensitivities(along[None])[:, 0]
            found[STIFFNESS:] += form.by_density(across)
        elif self._kind == SideKind.ROBIN:
            found[STIFFNESS:] = self._kappa * form.by_density(along[:2])
        else:
            ratio = np.sqrt(form.rock[MASS] / form.rock[STIFFNESS])
            by_impedance = form.by_density(along[1:2])
            found[[MASS, STIFFNESS]] = by_impedance / 2 * np.vstack([1 / ratio, ratio])
        return found


def _along(layering: Layering | None, duals: Floats) -> Layering | None:
    """A cell's layering, as it shows on an entity with these `duals` (axes, dim)."""
    if layering is None or not len(duals):
        return None
    tangential = np.linalg.pinv(duals) @ duals
    seen = tangential @ (layering.normals + 1e-6 * np.eye(len(tangential))) @ tangential
    return replace(layering, normals=seen / np.trace(seen[0]))


def side_leaves(
    skeleton: Skeleton,
    extrusions: list[Extrusion],
    terms: Sequence[Floats],
    steps: int,
    fixed: Flags,
    along: int,
) -> tuple[list[Leaf], int]:
    """A leaf for each extrusion, and the number of new unknowns, which follow those of λ.

    Args:
        terms: Those of each extrusion.
        steps: The elements across a layer.
        along: The terms of the form itself.
    """
    last_plane = max((plane for each in extrusions for plane in each.planes), default=0)
    radix = 1 + steps * (1 + last_plane)
    keys = []
    for each in extrusions:
        count = len(each.planes)
        base = skeleton.dofs_on(each.cell, each.entity)
        nodes = _lattice(steps, count)[:, None] + _lattice(2, count)
        # An unknown is named by its function of λ, and by how far it is along which normals.
        codes = np.where(nodes > 0, np.array(each.planes, dtype=int) * steps + nodes, 0)
        place = (np.sort(codes)[..., ::-1] @ radix ** np.arange(count))[..., None]
        is_zero = (nodes == steps).any(axis=2)[..., None] | (fixed[base] & (place > 0))
        keys.append(np.where(is_zero, -1, base + skeleton.size * place).reshape(len(nodes), -1))
    new_keys = [key[key >= skeleton.size] for key in keys]
    names = np.unique(np.concatenate([np.zeros(0, int), *new_keys]))
    term_counts = [along + count * (count + 1) for count in range(4)]
    starts = np.cumsum([0, *(steps**count * term_counts[count] for count in range(3))])
    leaves = []
    for position, (each, key) in enumerate(zip(extrusions, keys, strict=True)):
        count = len(each.planes)
        dofs = np.where(key < skeleton.size, key, skeleton.size + names.searchsorted(key))
        coefficients = starts[count] + term_counts[count] * np.arange(len(key))
        leaves.append(Leaf(terms[position], dofs, coefficients))
    return leaves, len(names)
