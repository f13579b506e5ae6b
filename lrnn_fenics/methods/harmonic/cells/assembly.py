"""The cells' matrices. Cells with one element and one rule are integrated together."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.features.element import Element
from lrnn_fenics.features.integrals import DenseIntegrals, Integrals, TensorIntegrals
from lrnn_fenics.geometry.entities import Entity, axes_of, is_cube
from lrnn_fenics.geometry.product_rule import ProductRule, composite_gauss
from lrnn_fenics.geometry.sampling import SAMPLES_AT_ONCE
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.cells.form import Form, Layering
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.problem.moduli import STIFFNESS

# Entries of one matrix for each cell of a batch. More would leave the processor's cache.
_ENTRIES_AT_ONCE = 3e5


def rule_on(
    domain: Domain, discretisation: Discretisation, cell: int, entity: Entity
) -> ProductRule:
    """It follows the cell's functions, and its rock."""
    element = discretisation.skeleton.layout(cell).element
    degrees = element.effective_degrees
    lines = []
    axes = axes_of(entity) if is_cube(element.cell_type) else range(len(entity) - 1)
    for axis in axes:
        pieces = 1 if domain.rock.uniform[cell] else int(domain.rock.pieces[cell, axis])
        points = max(degrees[axis] + 2, discretisation.quadrature or 0)
        if not domain.whole.geometry.is_affine[cell]:
            points += 2
        if pieces > 1:
            # A polynomial's zeros crowd at the ends, so the outer pieces hold more than a share.
            points = max(int(np.ceil(points / np.sqrt(pieces))), discretisation.fewest_points[cell])
        lines.append(composite_gauss(pieces, points))
    return domain.rule(entity, tuple(lines))


def layering_of(domain: Domain, discretisation: Discretisation, cells: Ints) -> Layering | None:
    if not domain.rock.layering[cells].any():
        return None
    return Layering(
        normals=domain.rock.layering[cells],
        typical=domain.slowest[STIFFNESS:, cells],
        is_viscous=discretisation.has_viscous_layers,
    )


class CellRule:
    """An element with a rule on the whole cell."""

    def __init__(self, element: Element, rule: ProductRule) -> None:
        self.element = element
        self.rule = rule

    @cached_property
    def integrals(self) -> Integrals:
        element = self.element
        if is_cube(element.cell_type) and len(element.degrees) > 1:
            return TensorIntegrals(self.rule, element)
        return DenseIntegrals(self.rule, element.tabulate, max(element.effective_degrees))

    @cached_property
    def values(self) -> Floats:
        return self.element.values(self.rule.points)


@dataclass(frozen=True)
class Batch:
    cells: Ints
    shared: CellRule

    def form(self, domain: Domain, discretisation: Discretisation, positions: Floats) -> Form:
        return Form(
            integrals=self.shared.integrals,
            patch=self.shared.rule.on(self.cells),
            rock=domain.moduli(self.cells, positions),
            layering=layering_of(domain, discretisation, self.cells),
            has_strike=domain.problem.is_spherical,
        )


def batches(domain: Domain, discretisation: Discretisation, cells: Iterable[int]) -> list[Batch]:
    """The largest elements come first, so that threads finish together."""
    rock = domain.rock
    pieces = np.where(rock.uniform[:, None], 0, rock.pieces)
    is_affine = domain.whole.geometry.is_affine
    traits = np.c_[pieces, discretisation.fewest_points, rock.is_layered, is_affine].tolist()
    alike: dict[tuple[Element, tuple[int, ...]], list[int]] = {}
    for cell in cells:
        element = discretisation.skeleton.layout(cell).element
        alike.setdefault((element, tuple(traits[cell])), []).append(cell)
    whole_cell = tuple(range(domain.whole.vertices.shape[1]))
    found = []
    for (element, _), members in alike.items():
        shared = CellRule(element, rule_on(domain, discretisation, members[0], whole_cell))
        size = min(SAMPLES_AT_ONCE / np.prod(shared.rule.shape), _ENTRIES_AT_ONCE / element.size**2)
        found += [Batch(part, shared) for part in chunks(np.array(members), size)]
    return sorted(found, key=lambda batch: -batch.shared.element.size)


def kinds(
    domain: Domain, discretisation: Discretisation, cells: Ints, apart: Collection[int] = ()
) -> dict[int, list[int]]:
    """The cells that have the same matrices, under the first of them. Those `apart` stand alone."""
    found: dict[Hashable, list[int]] = {}
    for cell in cells.tolist():
        key = cell if cell in apart else kind_of(domain, discretisation, cell)
        found.setdefault(key, []).append(cell)
    return {members[0]: members for members in found.values()}


def kind_of(domain: Domain, discretisation: Discretisation, cell: int) -> Hashable:
    if not domain.rock.uniform[cell]:
        return cell
    rock = tuple(f"{value:.12g}" for value in domain.slowest[:, cell])
    return rock, domain.whole.geometry.shapes[cell], discretisation.skeleton.layout_of[cell]


def assemble[R](
    domain: Domain,
    discretisation: Discretisation,
    cells: Iterable[int],
    use: Callable[[int, Floats, list[Floats]], R],
) -> dict[int, R]:
    """What `use` makes of each cell. Threads call it side by side.

    It gets the cell, the terms over its unknowns, and the rows of `moduli` in it.
    """

    def of_batch(batch: Batch) -> list[tuple[int, R]]:
        form = batch.form(domain, discretisation, batch.shared.rule.positions(batch.cells))
        terms = form.terms()
        inner = batch.shared.element.inner
        layouts = [discretisation.skeleton.layout(cell) for cell in batch.cells]
        # λ has at most as many functions as the cell has on its boundary.
        on_boundary = terms.shape[2] - inner
        couplings = np.zeros((len(layouts), 1, on_boundary, on_boundary))
        for padded, layout in zip(couplings[:, 0], layouts, strict=True):
            padded[:, : len(layout.orders)] = layout.coupling
        terms[..., inner:] = terms[..., inner:] @ couplings
        terms[..., inner:, :] = couplings.mT @ terms[..., inner:, :]
        found = []
        for index, cell in enumerate(batch.cells.tolist()):
            size = inner + len(layouts[index].orders)
            rock = [row[index] for row in form.rock]
            found.append((cell, use(cell, terms[index, :, :size, :size], rock)))
        return found

    results = threaded(of_batch, batches(domain, discretisation, cells))
    return {cell: result for part in results for cell, result in part}
