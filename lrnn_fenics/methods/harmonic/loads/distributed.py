"""The loads of the forcing and of the boundary data."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.cells.assembly import batches
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.boundary import Boundary
from lrnn_fenics.methods.harmonic.loads.data import Datum
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.system import Functionals, System
from lrnn_fenics.problem.moduli import MASS, STIFFNESS


def moments(
    domain: Domain, discretisation: Discretisation, data: Callable[[Floats, Ints], Floats]
) -> Iterator[tuple[int, Floats, Floats]]:
    """For each owned cell: itself, ∫ m f v for each f of the data, and the largest |f| in it.

    Args:
        data: The values (n, k), at points (n, dim) in local cells (n,).
    """
    for batch in batches(domain, discretisation, domain.mine.tolist()):
        rule = batch.shared.rule
        positions = rule.positions(batch.cells)
        masses = domain.moduli(batch.cells, positions)[MASS]
        weights = rule.weights * rule.on(batch.cells).volumes * masses
        for cell, points, row in zip(batch.cells.tolist(), positions, weights, strict=True):
            values = data(points, np.full(len(points), domain.whole.local[cell]))
            found = batch.shared.values.T @ (row[:, None] * values)
            layout = discretisation.skeleton.layout(cell)
            yield cell, layout.restrict(found), np.abs(values).max(axis=0)


def forcing_functionals(
    domain: Domain, discretisation: Discretisation, forcing: Datum | None
) -> Functionals:
    """∫ m f v for each pattern, in the owned cells where f is not negligible."""
    if forcing is None or not len(forcing.instants):
        return {}
    return {
        cell: (np.arange(len(sizes)), columns)
        for cell, columns, sizes in moments(domain, discretisation, forcing.patterns)
        if sizes.max() > 1e-13 * forcing.size
    }


def boundary_loads(system: System, data: Sequence[Datum]) -> list[sparse.csr_array]:
    """For each datum, its patterns' loads that 1 multiplies, then those that s does. Collective."""
    if not data:
        return []
    domain = system.domain
    whole = domain.whole
    given = [(cell, facet) for datum in data for cell, facet in np.asarray(datum.facets).tolist()]
    facets = sorted({*given, *domain.facets_with(SideKind.FIXED)})
    boundary = Boundary(domain, system.discretisation.skeleton, facets)
    loads = []
    for datum in data:
        has_it = np.zeros(domain.sides.kinds.shape, dtype=bool)
        has_it[tuple(np.asarray(datum.facets).T)] = True
        rows = has_it[boundary.cells, boundary.facets] & (whole.local[boundary.cells] >= 0)
        values = np.zeros((len(rows), 2, len(datum.instants)))
        with collective(whole.comm):
            if rows.any():
                cells = boundary.cells[rows]
                points = boundary.points[rows]
                patterns = datum.patterns(points, whole.local[cells], boundary.normals[rows])
                factors = _factors(domain, cells, boundary.facets[rows], points)
                values[rows] = factors.T[..., None] * patterns[:, None]
        values = whole.comm.allreduce(values)
        loads.append(boundary.loads(values.reshape(len(values), -1), system.size))
    return loads


def _factors(domain: Domain, cells: Ints, facets: Ints, points: Floats) -> Floats:
    """What 1 and s multiply data by. Robin's are slopes, and absorbing ones are fluxes."""
    kinds = domain.sides.kinds[cells, facets]
    inside = domain.whole.geometry.just_inside(cells, points[:, None])
    rock = domain.moduli(cells, inside)[..., 0]
    conditions = [kinds == SideKind.FIXED, np.isin(kinds, (SideKind.IMPEDANCE, SideKind.OPEN))]
    first = np.array([[1.0], [0.0]])
    return np.select(conditions, [first, first * rock[MASS]], default=rock[STIFFNESS:])
