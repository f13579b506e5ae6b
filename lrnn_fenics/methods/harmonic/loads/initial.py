"""Initial data, as loads. With A(s) = A₀ + sA₁ + s²A₂, they are (A₁ + sA₂) u₀ + A₂ v₀."""

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.native import Cholesky
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.cells.assembly import assemble, kinds
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.distributed import moments
from lrnn_fenics.methods.harmonic.pml.elements import SideForm, find_extrusions
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.system import Functionals
from lrnn_fenics.problem.fields import Field

INITIAL_ROWS = 3
"""The loads that 1 and s multiply; and A₀u₀, which only makes each cell's reduction keep u₀."""

# Cells in which the data stay below this part of the accuracy are left at rest.
_NEGLIGIBLE = 1e-5
# Mass matrices of high degree are nearly singular.
_SHIFT = 1e-14


def initial_functionals(
    domain: Domain, discretisation: Discretisation, fields: tuple[Field, Field]
) -> Functionals:
    """The `INITIAL_ROWS` loads of u₀ and v₀, in owned cells that are not at rest. Collective."""
    comm = domain.whole.comm
    skeleton = discretisation.skeleton

    def sample(points: Floats, cells: Ints) -> Floats:
        return np.column_stack([field(0.0, points, cells) for field in fields])

    with collective(comm):
        sampled = list(moments(domain, discretisation, sample))
    peaks = np.max([np.zeros(2)] + [sizes for _, _, sizes in sampled], axis=0)
    comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
    floor = _NEGLIGIBLE * discretisation.accuracy * peaks
    given = {cell: columns for cell, columns, _ in sampled}
    moving = [cell for cell, _, sizes in sampled if (sizes > floor).any()]
    on_facets = _on_facets(domain, discretisation, {cell: given[cell][:, 0] for cell in moving})
    touched = [cell for cell in given if on_facets[skeleton.dofs[cell]].any()]
    members = kinds(domain, discretisation, np.union1d(moving, touched).astype(int))
    found: Functionals = {}

    def add_loads(first: int, terms: Floats, _: list[Floats]) -> None:
        inner = skeleton.layout(first).element.inner
        of_u, of_velocity = np.transpose([given[cell] for cell in members[first]])
        u = np.zeros_like(of_u)
        u[inner:] = np.transpose([on_facets[skeleton.dofs[cell]] for cell in members[first]])
        if inner:
            u[:inner] = _project(terms[2, :inner, :inner], (of_u - terms[2] @ u)[:inner])
        elastic, viscous, inertial = terms @ u
        loads = np.stack([viscous + of_velocity, inertial, elastic], axis=2)
        for index, cell in enumerate(members[first]):
            found[cell] = np.arange(INITIAL_ROWS), loads[:, index]

    with collective(comm):
        assemble(domain, discretisation, members, add_loads)
        for side in find_extrusions(domain):
            if not side.planes and side.cell in found:
                layout = skeleton.layout(side.cell)
                damping = SideForm(domain, discretisation, side).along()[1]
                rows = layout.element.inner + layout.on_entity(side.entity)
                trace = on_facets[skeleton.dofs_on(side.cell, side.entity)]
                _, loads = found[side.cell]
                loads[rows, 0] += damping @ trace
    return dict(sorted(found.items()))


def _on_facets(domain: Domain, discretisation: Discretisation, given: dict[int, Floats]) -> Floats:
    """λ at t = 0: the mean of the cells' own projections, from their moments. Collective."""
    skeleton = discretisation.skeleton
    members = kinds(domain, discretisation, np.array(list(given), dtype=int))

    def project(first: int, terms: Floats, _: list[Floats]) -> Floats:
        states = _project(terms[2], np.transpose([given[cell] for cell in members[first]]))
        return states[skeleton.layout(first).element.inner :].T

    sums = np.zeros(skeleton.size)
    with collective(domain.whole.comm):
        for first, traces in assemble(domain, discretisation, members, project).items():
            np.add.at(sums, np.array([skeleton.dofs[cell] for cell in members[first]]), traces)
    return domain.whole.comm.allreduce(sums) / np.bincount(np.concatenate(skeleton.dofs))


def _project(mass: Floats, columns: Floats) -> Floats:
    factor = Cholesky(mass, _SHIFT)
    return factor.backward(factor.forward(columns))
