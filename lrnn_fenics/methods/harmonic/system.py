"""The family of matrices A(s), ready to factorise. Every rank holds all of it."""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from queue import Empty, SimpleQueue

import numpy as np
from scipy import sparse

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import Factors, Leaf, Plan, Route
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import thread_count
from lrnn_fenics.methods.harmonic.cells import form
from lrnn_fenics.methods.harmonic.cells.assembly import kind_of
from lrnn_fenics.methods.harmonic.cells.blocks import Block, make_blocks
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.pml.elements import (
    Extrusion,
    SideForm,
    coefficient_table,
    find_extrusions,
    side_leaves,
)
from lrnn_fenics.methods.harmonic.pml.steps import PmlSteps
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation

type Functionals = dict[int, tuple[Ints, Floats]]
"""For some owned cells: row numbers, and for each a column over the cell's unknowns."""


class System:
    """The unknowns are those of λ, of the layers, and then of each cell. Creating it is collective.

    Args:
        loads: Functionals whose responses the cells' reductions must keep.
        needs_basis: The cells in which u will be wanted, besides those with loads.
        anchor: A system with the same discretisation, whose reduced bases are to be kept.

    Attributes:
        dofs: The unknowns of each active cell's block. Its leaves come first, in this order, and
            then the `side_leaves`, one for each of the `extrusions`.
    """

    def __init__(
        self,
        domain: Domain,
        discretisation: Discretisation,
        steps: PmlSteps,
        loads: Sequence[Functionals],
        needs_basis: Flags,
        progress: Progress,
        anchor: "System | None" = None,
    ) -> None:
        self.domain = domain
        self.discretisation = discretisation
        self.steps = steps
        self._term_count = form.term_count(domain.problem.is_spherical)
        self.extrusions = find_extrusions(domain)
        whole = domain.whole
        skeleton = discretisation.skeleton
        columns = self._inner_columns(loads)
        needs_basis = needs_basis | np.isin(np.arange(len(needs_basis)), list(columns))
        anchors = anchor.blocks if anchor else {}
        with collective(whole.comm):
            self.blocks: dict[int, Block] = make_blocks(
                domain, discretisation, columns, needs_basis, anchors, progress
            )
        fixed = self._fixed_dofs()
        self._terms_on_sides = self._side_terms(self.extrusions)
        self.side_leaves, in_layers = side_leaves(
            skeleton,
            self.extrusions,
            self._terms_on_sides,
            len(steps.slopes),
            fixed,
            self._term_count,
        )
        self.size = skeleton.size + in_layers
        self.dofs: dict[int, Ints] = {}
        self.leaves: list[Leaf] = []
        # A layered cell has coefficients of its own, after the table, so that it can be softened.
        self._layered = np.flatnonzero(domain.rock.is_layered)
        starts = np.zeros((len(domain.active), 1), dtype=int)
        in_table = len(self._table(np.ones(self._term_count), 1.0))
        starts[self._layered, 0] = in_table + self._term_count * np.arange(len(self._layered))
        everywhere = whole.share({cell: (b.terms, b.modes) for cell, b in self.blocks.items()})
        for cell, (terms, modes) in sorted(everywhere.items()):
            self.dofs[cell] = np.concatenate([self.size + np.arange(modes), skeleton.dofs[cell]])
            self.size += modes
            self.leaves.append(Leaf(terms, self.dofs[cell][None], starts[cell]))
        self.leaves += self.side_leaves
        self.fixed = np.pad(fixed, (0, self.size - skeleton.size))
        homes = [*self.dofs, *(each.cell for each in self.extrusions)]
        widths = np.ptp(whole.geometry.nodes[homes], axis=1)
        self.plan = Plan(self.leaves, whole.geometry.centres[homes], widths, self.fixed)
        self._spare: SimpleQueue[Factors] = SimpleQueue()
        with collective(whole.comm):
            require_memory(
                thread_count() * self.plan.bytes,
                f"the harmonic method's factorisation of {self.size:,} unknowns, on "
                f"{thread_count()} threads,",
                "loosen the tolerance, use fewer threads or ranks, or use the causal method",
            )

    def _inner_columns(self, loads: Sequence[Functionals]) -> dict[int, Floats]:
        parts: dict[int, list[Floats]] = {}
        for functionals in loads:
            for cell, (_, columns) in functionals.items():
                inner = self.discretisation.skeleton.layout(cell).element.inner
                parts.setdefault(cell, []).append(columns[:inner])
        return {cell: np.hstack(columns) for cell, columns in parts.items()}

    def _side_terms(self, extrusions: Sequence[Extrusion]) -> list[Floats]:
        """Collective."""
        whole = self.domain.whole
        terms = {}
        known: dict[Hashable, Floats] = {}
        with collective(whole.comm):
            for position, each in enumerate(extrusions):
                if whole.local[each.cell] < 0:
                    continue
                kind = kind_of(self.domain, self.discretisation, each.cell)
                alike = kind, each.kind, each.entity, each.planes
                key = each if each.kind == SideKind.ROBIN else alike
                if key not in known:
                    known[key] = SideForm(self.domain, self.discretisation, each).terms()
                terms[position] = known[key]
        shared = whole.share(terms)
        return [shared[position] for position in range(len(extrusions))]

    def leaves_beside(self, extrusions: list[Extrusion]) -> list[Leaf]:
        """Those of further terms on the unknowns of the sides and layers. Collective."""
        leaves, _ = side_leaves(
            skeleton=self.discretisation.skeleton,
            extrusions=self.extrusions + extrusions,
            terms=self._terms_on_sides + self._side_terms(extrusions),
            steps=len(self.steps.slopes),
            fixed=self.fixed,
            along=self._term_count,
        )
        return leaves[len(self.extrusions) :]

    def _fixed_dofs(self) -> Flags:
        skeleton = self.discretisation.skeleton
        facet_vertices = self.domain.whole.geometry.reference.facet_vertices
        fixed = np.zeros(skeleton.size, dtype=bool)
        for cell, facet in self.domain.facets_with(SideKind.FIXED):
            fixed[skeleton.dofs_on(cell, tuple(facet_vertices[facet]))] = True
        return fixed

    def rows(self, functionals: Functionals, count: int) -> sparse.csr_array:
        """The functionals of the unknowns, (count, size). Collective."""
        parts = [(np.zeros(0), *np.zeros((2, 0), dtype=int))]
        for cell, (numbers, columns) in functionals.items():
            basis = self.blocks[cell].basis
            dofs = self.dofs[cell]
            values = columns.T if basis is None else columns.T @ basis
            parts.append((values.ravel(), numbers.repeat(len(dofs)), np.tile(dofs, len(numbers))))
        mine = [np.concatenate(column) for column in zip(*parts, strict=True)]
        values, rows, dofs = (np.concatenate(self.domain.whole.comm.allgather(a)) for a in mine)
        return sparse.csr_array((values, (rows, dofs)), shape=(count, self.size))

    def to_weights(self, cell: int) -> Floats:
        """The matrix from the unknowns of an owned cell's block to its element's weights."""
        basis = self.blocks[cell].basis
        layout = self.discretisation.skeleton.layout(cell)
        return layout.expansion if basis is None else layout.expand(basis)

    def _table(self, factors: np.ndarray, kappa: complex) -> np.ndarray:
        return coefficient_table(factors, self.steps.thicknesses(kappa), self.domain.problem.dim)

    def coefficients(
        self,
        s: complex,
        strike_square: complex = 0.0,
        kappa: complex | None = None,
        softening: Floats | None = None,
    ) -> np.ndarray:
        """What multiplies the leaves' terms.

        Args:
            strike_square: k², for point sources over a section.
            kappa: The wavenumber that the layers are to suit, if not that of their own rock.
            softening: For each cell, the part to take off its stiffness if it is layered.
        """
        factors = form.factors(s, strike_square, self.domain.problem.is_spherical)
        own = np.tile(factors.astype(complex), (len(self._layered), 1))
        if softening is not None:
            own[:, 0] -= softening[self._layered]
        kappa = self.steps.kappa(s, strike_square) if kappa is None else kappa
        return np.append(self._table(factors, kappa), own)

    @contextmanager
    def factorised(self, coefficients: np.ndarray, route: Route | None) -> Iterator[Factors]:
        """For solves along a route, or else along any. Threads may do this side by side."""
        try:
            factors = self._spare.get_nowait()
        except Empty:
            factors = Factors(self.plan)
        factors.factorise(coefficients, route)
        yield factors
        self._spare.put(factors)

    def release(self) -> None:
        """Free the room for factorisations."""
        self._spare = SimpleQueue()

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.plan.dofs.tobytes() + self.fixed.tobytes())
        distinct = {id(leaf.terms): leaf.terms for leaf in self.leaves}
        hashes = {key: hashlib.sha256(terms.data).digest() for key, terms in distinct.items()}
        digest.update(b"".join(hashes[id(leaf.terms)] for leaf in self.leaves))
        return digest.digest()
