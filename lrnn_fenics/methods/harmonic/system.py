"""The family of matrices A(s) of a scene, ready to factorise. Every rank holds all of it."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from queue import Empty, SimpleQueue

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import Factors, Leaf, Plan
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.machine.threads import thread_count
from lrnn_fenics.methods.harmonic.cells.blocks import Block, BlockMaker
from lrnn_fenics.methods.harmonic.cells.integrals import Tables
from lrnn_fenics.methods.harmonic.domain.domain import Scene, Side
from lrnn_fenics.methods.harmonic.domain.moduli import Rock, Stencil
from lrnn_fenics.methods.harmonic.pml import elements as layers
from lrnn_fenics.methods.harmonic.pml.steps import Steps
from lrnn_fenics.methods.harmonic.spaces.degrees import Design

type Functionals = dict[int, tuple[Ints, Floats]]
"""For some owned cells: row numbers, and what each makes of u's functions, and perhaps of λ's."""


class System:
    """The unknowns are those of λ, of the layers, and then of each cell. Creating it is collective.

    Args:
        tables: Those of the active cells that this rank owns.
        loads: Functionals whose responses the cells' reductions must keep.
        needs_basis: The cells in which u will be wanted, besides those with loads.
        anchor: A system on the same design, whose bases and penalties are to be kept.
    """

    def __init__(
        self,
        scene: Scene,
        design: Design,
        steps: Steps,
        tables: Mapping[int, Tables],
        loads: list[Functionals],
        needs_basis: Flags,
        anchor: "System | None" = None,
    ) -> None:
        self.scene, self.design, self.steps = scene, design, steps
        whole, skeleton = scene.whole, design.skeleton
        columns: dict[int, Floats] = {}
        for functionals in loads:
            for cell, (_, part) in functionals.items():
                inner = part[: tables[cell].space.size]
                columns[cell] = np.hstack([columns[cell], inner]) if cell in columns else inner
        needs_basis = needs_basis | np.isin(np.arange(len(needs_basis)), list(columns))
        self.maker, self.sweeps = (
            BlockMaker(scene, design, tables),
            layers.find_sweeps(scene, skeleton),
        )
        with collective(whole.comm):
            self.blocks: dict[int, Block] = self.maker.blocks(
                columns, needs_basis, anchor.blocks if anchor else {}
            )
            self.bases, layer_terms = self._sweep(anchor)
        everywhere = whole.share({cell: (b.terms, b.modes) for cell, b in self.blocks.items()})

        self.fixed = np.zeros(skeleton.size, dtype=bool)
        for cell, facet in scene.facets_with(Side.FIXED):
            entity = tuple(skeleton.reference.facet_vertices[facet])
            self.fixed[skeleton.dofs[cell][skeleton.on_entity(cell, entity)]] = True
        in_layers, size = list[Leaf](), 0
        if self.sweeps:
            in_layers, size = layers.layer_leaves(
                skeleton, self.sweeps, whole.share(layer_terms), len(steps.slopes), self.fixed, 3
            )
        self.size, self.dofs, leaves = skeleton.size + size, dict[int, Ints](), []
        for cell, (terms, modes) in sorted(everywhere.items()):
            self.dofs[cell] = np.concatenate([self.size + np.arange(modes), skeleton.dofs[cell]])
            self.size += modes
            leaves.append(Leaf(terms, self.dofs[cell][None], np.zeros(1, dtype=int)))
        self.leaves = leaves + in_layers
        homes = [*self.dofs, *(sweep.cell for sweep in self.sweeps)]
        centres, widths = whole.geometry.centres[homes], np.ptp(whole.geometry.nodes[homes], axis=1)
        fixed = np.pad(self.fixed, (0, self.size - skeleton.size))
        self.plan = Plan(self.leaves, centres, widths, fixed)
        self._spare: SimpleQueue[Factors] = SimpleQueue()
        with collective(whole.comm):
            require_memory(
                thread_count() * self.plan.bytes,
                f"the harmonic method's factorisation of {self.size:,} unknowns, on "
                f"{thread_count()} threads,",
                "loosen the tolerance, use fewer threads or ranks, or use the causal method",
            )

    def _sweep(self, anchor: "System | None") -> tuple[dict[int, layers.Base], dict[int, Floats]]:
        scene, skeleton, tables = self.scene, self.design.skeleton, self.maker.tables

        @cache
        def stencil(table: Tables, entity: tuple[int, ...]) -> Stencil:
            counts, points, samples = table.rule
            return Stencil(scene.whole, entity, counts, points + 1, samples)

        bases, terms, known = {}, {}, dict[Hashable, tuple[layers.Base, Floats]]()
        for position, sweep in enumerate(self.sweeps):
            if (cell := sweep.cell) not in tables:
                continue
            is_shared = sweep.robin is None and anchor is None
            kind = (self.maker.kind(cell), sweep.entity, sweep.planes) if is_shared else position
            if kind not in known:
                base = layers.Base.of(scene, skeleton, sweep, stencil(tables[cell], sweep.entity))
                if anchor is not None:
                    normals = anchor.bases[position].rock.normals
                    base = replace(base, rock=Rock(base.rock.samples, normals))
                known[kind] = base, base.terms()
            bases[position], terms[position] = known[kind]
        return bases, terms

    def rows(self, functionals: Functionals, count: int) -> sparse.csr_array:
        """The functionals of the unknowns, (count, size). Collective."""
        parts = [(np.zeros(0), *np.zeros((2, 0), dtype=int))]
        for cell, (numbers, columns) in functionals.items():
            basis, dofs = self.blocks[cell].basis, self.dofs[cell]
            assert basis is not None
            values = columns.T @ basis[: len(columns)]
            parts.append((values.ravel(), numbers.repeat(len(dofs)), np.tile(dofs, len(numbers))))
        mine = [np.concatenate(column) for column in zip(*parts, strict=True)]
        values, rows, dofs = (np.concatenate(self.scene.whole.comm.allgather(a)) for a in mine)
        return sparse.csr_array((values, (rows, dofs)), shape=(count, self.size))

    def coefficients(self, s: complex, kappa: complex | None = None) -> np.ndarray:
        thicknesses = self.steps.thicknesses(self.steps.kappa(s) if kappa is None else kappa)
        dim = self.design.skeleton.reference.dim
        return np.concatenate([[1, s, s * s], layers.coefficient_table(s, thicknesses, dim)])

    def factorised[R](self, coefficients: np.ndarray, use: Callable[[Factors], R]) -> R:
        """Threads may call this side by side."""
        try:
            factors = self._spare.get_nowait()
        except Empty:
            factors = Factors(self.plan)
        factors.factorise(coefficients)
        result = use(factors)
        self._spare.put(factors)
        return result

    @contextmanager
    def softened(self, parts: Floats) -> Iterator[None]:
        """For a while, take these parts off the stiffness of cells that are not uniform."""
        leaves = zip(parts[list(self.dofs)], self.leaves, strict=False)
        saved = [(leaf.terms, leaf.terms[:, 0].copy(), part) for part, leaf in leaves if part]
        for terms, _, part in saved:
            terms[:, 0] *= 1 - part
        try:
            yield
        finally:
            for terms, stiffness, _ in saved:
                terms[:, 0] = stiffness

    def release(self) -> None:
        """Free the room for factorisations."""
        self._spare = SimpleQueue()

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.plan.dofs.tobytes() + self.fixed.tobytes())
        for terms in {id(leaf.terms): leaf.terms for leaf in self.leaves}.values():
            digest.update(terms.data)
        return digest.digest()
