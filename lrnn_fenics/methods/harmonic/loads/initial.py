"""Initial data, as loads. With A(s) = A₀ + sA₁ + s²A₂, they are (A₁ + sA₂) u₀ + A₂ v₀."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.native import Cholesky
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.cells.blocks import BlockMaker, Cell
from lrnn_fenics.methods.harmonic.cells.form import stable_penalty
from lrnn_fenics.methods.harmonic.cells.integrals import Tables
from lrnn_fenics.methods.harmonic.domain.domain import Scene
from lrnn_fenics.methods.harmonic.domain.moduli import MASS
from lrnn_fenics.methods.harmonic.spaces.degrees import Design
from lrnn_fenics.methods.harmonic.system import Functionals
from lrnn_fenics.problem.fields import Field

INITIAL_ROWS = 3
"""The loads that 1 and s multiply; and A₀u₀, which only makes each cell's reduction keep u₀."""

# Cells in which the data stay below this part of the accuracy are left at rest.
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class _Operators:
    """What cells of one kind share."""

    cell: Cell
    terms: Floats
    weights: Floats
    mass: Cholesky
    to_facets: Floats

    @classmethod
    def of(cls, maker: BlockMaker, number: int) -> "_Operators":
        cell = maker.cell(number)
        terms = maker.terms(number, cell, stable_penalty(cell.tables, cell.rock, cell.faces))
        inside, jumps = cell.tables.space.size, np.zeros(terms.shape[1:])
        for face in cell.faces:
            squares = face.jump.T @ (face.patch.weights[:, None] * face.jump)
            jumps[np.ix_(face.columns, face.columns)] += squares
        to_facets = -np.linalg.lstsq(jumps[inside:, inside:], jumps[inside:, :inside], 1e-12)[0]
        mass = Cholesky(terms[2, :inside, :inside], cell.tables.shift)
        return cls(cell, terms, cell.patch.weights * cell.rock.mean[MASS], mass, to_facets)

    def project(self, values: Floats) -> Floats:
        moments = self.cell.tables.moments(self.weights[:, None] * values)
        return self.mass.backward(self.mass.forward(moments))


def initial_functionals(
    scene: Scene, design: Design, tables: Mapping[int, Tables], fields: tuple[Field, Field]
) -> Functionals:
    """The `INITIAL_ROWS` loads of u₀ and v₀, in owned cells that are not at rest. Collective."""
    whole, skeleton, maker = scene.whole, design.skeleton, BlockMaker(scene, design, tables)
    samples, peaks = {}, np.zeros(2)
    with collective(whole.comm):
        for cell, table in tables.items():
            points = table.stencil.on(cell).points
            local = np.full(len(points), whole.local[cell])
            samples[cell] = np.column_stack([field(0.0, points, local) for field in fields])
            peaks = np.maximum(peaks, np.abs(samples[cell]).max(axis=0))
    whole.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)

    # λ must be continuous, or viscosity would not feel a jump of u₀ between two cells.
    sums, states = np.zeros((2, skeleton.size)), {}
    shared: dict[Hashable, _Operators] = {}
    with collective(whole.comm):
        for cell, values in samples.items():
            sums[1, skeleton.dofs[cell]] += 1
            if (np.abs(values) > _NEGLIGIBLE * design.accuracy * peaks).any():
                states[cell] = (operators := _operators(maker, shared, cell)).project(values)
                sums[0, skeleton.dofs[cell]] += operators.to_facets @ states[cell][:, 0]
    whole.comm.Allreduce(MPI.IN_PLACE, sums)
    on_facets, found = sums[0] / sums[1].clip(1), {}
    with collective(whole.comm):
        for cell, table in tables.items():
            if cell in states or on_facets[skeleton.dofs[cell]].any():
                u, v = states.get(cell, np.zeros((table.space.size, 2))).T
                terms = _operators(maker, shared, cell).terms
                elastic, viscous, inertial = terms @ np.append(u, on_facets[skeleton.dofs[cell]])
                loads = [viscous + terms[2, :, : len(v)] @ v, inertial, elastic]
                found[cell] = np.arange(INITIAL_ROWS), np.column_stack(loads)
    return found


def _operators(maker: BlockMaker, shared: dict[Hashable, _Operators], cell: int) -> _Operators:
    """Only the latest few are kept, since each cell of rough rock has large ones of its own."""
    kind = maker.kind(cell)
    shared[kind] = shared.pop(kind) if kind in shared else _Operators.of(maker, cell)
    if len(shared) > 32:
        del shared[next(iter(shared))]
    return shared[kind]
