"""Each cell's reduced matrices, computed once for each kind of cell."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lrnn_fenics.errors import SolveError, format_point
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.frontal import pack
from lrnn_fenics.linalg.native import add_block
from lrnn_fenics.machine.forks import can_fork, forked
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cells import form
from lrnn_fenics.methods.harmonic.cells.integrals import FacetTable, Tables
from lrnn_fenics.methods.harmonic.cells.reduction import reduce_interior
from lrnn_fenics.methods.harmonic.domain.domain import Scene, Side
from lrnn_fenics.methods.harmonic.domain.moduli import (
    FRICTION,
    MASS,
    STIFFNESS,
    VISCOSITY,
    Patch,
    Rock,
    wavenumber_squared,
)
from lrnn_fenics.methods.harmonic.progress import cell_work
from lrnn_fenics.methods.harmonic.spaces.degrees import Design

# More loads than this in a cell are mixed into this many, which span nearly the same.
_MOST_LOADS = 64
# Seconds of work that repay starting child processes.
_WORTH_A_FORK = 1.0


@dataclass(frozen=True)
class Block:
    """A cell's matrices, and the choices that they were made with.

    Attributes:
        terms: Packed, over `modes` inner unknowns and then those of λ.
        basis: The cell's unknowns from those, if it is still needed.
        normals: Across the rock's layering, in the cell and then on each facet.
    """

    terms: Floats
    modes: int
    basis: Floats | None
    penalty: float
    normals: list[Floats | None]


@dataclass(frozen=True)
class Cell:
    """All that the form needs of one cell."""

    tables: Tables
    patch: Patch
    rock: Rock
    faces: list[form.Face]


class BlockMaker:
    """For the cells of a scene that this rank owns, which have these `tables`."""

    def __init__(self, scene: Scene, design: Design, tables: Mapping[int, Tables]) -> None:
        self._scene, self._design, self.tables = scene, design, tables
        self._shapes = scene.whole.geometry.shapes
        self._is_common = np.bincount(self._shapes)[self._shapes] > 8
        self._remembered: dict[Hashable, object] = {}
        self._first_of_shape = np.unique(self._shapes, return_index=True)[1][self._shapes]

    def blocks(
        self, loads: Mapping[int, Floats], needs_basis: np.ndarray, anchors: Mapping[int, Block]
    ) -> dict[int, Block]:
        """A block for each cell. Cells of one kind share theirs.

        Args:
            loads: For some cells, columns whose responses the reduction must keep.
            anchors: Earlier blocks, whose choices are to be kept.
        """
        kinds: dict[Hashable, list[int]] = {}
        for cell in self.tables:
            is_special = cell in loads or cell in anchors
            kinds.setdefault(cell if is_special else self.kind(cell), []).append(cell)

        def make(cells: list[int]) -> Block:
            block = self._block(cells[0], loads.get(cells[0]), anchors.get(cells[0]))
            if not in_children:
                self._scene.progress.advance(work[cells[0]])
            return block if needs_basis[cells].any() else replace(block, basis=None)

        work = {cells[0]: cell_work(self.tables[cells[0]].space.size) for cells in kinds.values()}
        in_children = sum(work.values()) > _WORTH_A_FORK and can_fork()
        made = (forked if in_children else threaded)(make, list(kinds.values()))
        blocks: dict[int, Block] = {}
        for cells, block in zip(kinds.values(), made, strict=True):
            blocks |= dict.fromkeys(cells, block)
            self._scene.progress.advance(work[cells[0]] if in_children else 0.0)
        return blocks

    def kind(self, cell: int) -> Hashable:
        scene = self._scene
        if not scene.uniform[cell] or (scene.sides[cell] == Side.ROBIN).any():
            return cell
        rock = tuple(f"{value:.12g}" for value in scene.slowest[:, cell])
        absorbs = (scene.sides[cell] == Side.IMPEDANCE).tobytes()
        signature = self._design.skeleton.signature(cell)
        return rock, self._shapes[cell], id(self.tables[cell]), signature, absorbs

    def _shared[T](self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._remembered:
            self._remembered[key] = make()
        return cast(T, self._remembered[key])

    def _frame(self, cell: int) -> tuple[Patch, list[tuple[Patch, Floats, Floats, Floats]]]:
        """The cell's patch and face tables, but for where their points lie."""
        tables, normals = self.tables[cell], self._design.skeleton.reference.normals
        # The first cell of the shape stands for all, so it does not matter which thread asks first.
        first = self._first_of_shape[cell]

        def make() -> tuple[Patch, list[tuple[Patch, Floats, Floats, Floats]]]:
            faces = zip(tables.facets, normals, strict=True)
            found = [form.face_tables(f, f.stencil.on(first), normal) for f, normal in faces]
            return tables.stencil.on(first), found

        return self._shared((id(tables), first), make) if self._is_common[cell] else make()

    def _hats(self, cell: int, facet: FacetTable) -> tuple[Ints, Floats]:
        """The unknowns that reach a facet, and λ's functions there."""
        skeleton, tables = self._design.skeleton, self.tables[cell]

        def make() -> Floats:
            hats = skeleton.tabulate(cell, facet.entity, facet.stencil.points)
            return tables.seen_from_inside(facet, hats)

        hats = self._shared((id(facet), skeleton.signature(cell, facet.entity)), make)
        outer = tables.space.size + skeleton.on_entity(cell, facet.entity)
        return np.concatenate([facet.columns, outer]), hats

    def cell(self, cell: int, anchor: Block | None = None) -> Cell:
        scene, tables, (patch, frames) = self._scene, self.tables[cell], self._frame(cell)
        samples = scene.rock_at(cell, tables.probe_map @ scene.whole.geometry.nodes[cell])
        patches = [patch, *(frame[0] for frame in frames)]
        parts = zip(tables.stencils, patches, tables.split(samples), strict=True)
        rocks = [Rock.of(*part) for part in parts]
        if anchor is not None:
            rocks = [replace(r, normals=n) for r, n in zip(rocks, anchor.normals, strict=True)]
        faces = []
        for index, (facet, frame) in enumerate(zip(tables.facets, frames, strict=True)):
            side, kappa = scene.sides[cell, index], np.zeros(1)
            if side == Side.ROBIN:
                kappa = scene.kappa(cell, index, facet.stencil.on(cell).points)
            absorbs = side == Side.IMPEDANCE
            faces.append(
                form.Face(*frame, rocks[1 + index], *self._hats(cell, facet), kappa, absorbs)
            )
        return Cell(tables, patch, rocks[0], faces)

    def _block(self, number: int, loads: Floats | None, anchor: Block | None) -> Block:
        cell = self.cell(number, anchor)
        penalty = (
            anchor.penalty if anchor else form.stable_penalty(cell.tables, cell.rock, cell.faces)
        )
        for _ in range(6):
            terms = self.terms(number, cell, penalty)
            try:
                if anchor is not None and anchor.basis is not None:
                    basis, reduced = anchor.basis, list(anchor.basis.T @ (terms @ anchor.basis))
                else:
                    basis, reduced = self._reduce(number, cell, terms, loads)
                break
            except np.linalg.LinAlgError:  # A distorted cell has a larger trace constant.
                penalty *= 4
        else:
            centre = format_point(self._scene.whole.geometry.centres[number])
            raise SolveError(f"the cell at {centre} is too distorted; mend the mesh there")
        modes = basis.shape[1] - (len(basis) - cell.tables.space.size)
        normals = [cell.rock.normals, *(face.rock.normals for face in cell.faces)]
        return Block(pack(reduced), modes, basis, penalty, normals)

    def terms(self, number: int, cell: Cell, penalty: float) -> Floats:
        """The matrices that 1, s and s² multiply, before any reduction."""
        inside = cell.tables.space.size
        size = inside + len(self._design.skeleton.dofs[number])
        terms, samples = np.zeros((3, size, size)), cell.rock.samples
        for row, loss in ((MASS, FRICTION), (STIFFNESS, VISCOSITY)):
            ratio = _constant(samples[loss] / samples[row])
            for each in (row, loss) if ratio is None else (row,):
                term = terms[form.POWER_OF_S[each]]
                factor, integral = self._volume_term(number, cell, each)
                add_block(term, integral, factor=factor)
                for face in cell.faces if each >= STIFFNESS else ():
                    add_block(term, form.face_term(face, each, penalty), face.columns)
            if ratio:
                add_block(terms[1], terms[form.POWER_OF_S[row]], factor=ratio)
        for face in cell.faces:
            if face.absorbs:
                add_block(terms[1], form.absorbing_term(face), face.columns)
        # With this on the diagonal, the stiffness is definite although functions nearly repeat.
        np.einsum("ii->i", terms[0])[:inside] *= 1 + cell.tables.shift
        return terms

    def _volume_term(self, number: int, cell: Cell, row: int) -> tuple[float, Floats]:
        """A factor and a matrix. Cells of one shape share the integral of a constant modulus."""
        value = _constant(cell.rock.samples[row])
        if not value or not self._is_common[number]:
            return 1.0, form.volume_term(cell.tables, cell.patch, cell.rock, row)
        key = (id(cell.tables), self._shapes[number], row >= STIFFNESS)
        unit = Rock(np.ones((4, len(cell.patch.weights), 1)), None)
        return value, self._shared(
            key, lambda: form.volume_term(cell.tables, cell.patch, unit, row)
        )

    def _reduce(
        self, number: int, cell: Cell, terms: Floats, loads: Floats | None
    ) -> tuple[Floats, list[Floats]]:
        design, inside = self._design, self.tables[number].space.size
        if inside < tuning.SMALLEST_REDUCED:
            np.linalg.cholesky(terms[0, :inside, :inside])
            return np.eye(terms.shape[1]), list(terms)
        loads = np.zeros((inside, 0)) if loads is None else loads
        if loads.shape[1] > _MOST_LOADS:
            mixes = np.random.default_rng(0).normal(size=(loads.shape[1], _MOST_LOADS))
            loads = loads @ mixes
        square = wavenumber_squared(self._scene.slowest[:, number], 1j * design.frequency)
        phase = np.abs(square) ** 0.5 * self._scene.whole.geometry.radii[number]
        likelihood = np.minimum(1, max(phase, 2) / design.skeleton.orders(number)) ** 2
        rock, omega = cell.rock.mean, design.frequency
        losses = rock[FRICTION] / rock[MASS] / omega, rock[VISCOSITY] / rock[STIFFNESS] * omega
        # Uniform cells mostly share their reduction, so a finer cut costs them little.
        cut = design.cut / (4 if self._scene.uniform[number] else 1)
        is_proportional = max(loss.std() for loss in losses) < cut
        return reduce_interior(terms, likelihood, loads, omega, cut, is_proportional)


def _constant(values: Floats) -> float | None:
    low, high = values.min(), values.max()
    return float(high) if high - low <= 1e-12 * high else None
