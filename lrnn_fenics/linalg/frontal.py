"""A direct solver for families of complex symmetric matrices, A = Σ coefficient · real term.

The ordering is planned once. Each member of the family then costs one call of frontal.c, and a
solve visits only the fronts between its loads and the unknowns that are wanted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.dissection import Front, dissect
from lrnn_fenics.linalg.native import address, kernel

FIXED = 1e60
"""A fixed unknown has this on the diagonal, so its load is this times its value."""

_BLAS = np.array([address(name) for name in ("zgemm", "zsyrk", "ztrmm")], dtype=np.int64)


@cache
def _upper(size: int) -> tuple[Ints, ...]:
    return np.triu_indices(size)


def pack(terms: Sequence[Floats] | Floats) -> Floats:
    """Three or more symmetric matrices, as the kernel reads them: (entries, terms)."""
    return np.stack([term[_upper(len(term))] for term in terms], axis=1)


@dataclass(frozen=True)
class Leaf:
    """Elements that share their terms, and are assembled into one front.

    Attributes:
        terms: From `pack`. Leaves that hold the same array may share their elimination.
        dofs: (elements, size). Rows and columns marked −1 are dropped.
        coefficients: Where each element's coefficients start.
    """

    terms: Floats
    dofs: Ints
    coefficients: Ints


@dataclass(frozen=True)
class Route:
    """The steps of a solve, and the row of each unknown on the way (else −1) in its result."""

    forward: Ints
    backward: Ints
    rows: Ints
    shape: tuple[int, int]

    def compact(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix that acts on unknowns, as one that acts on the rows of a result."""
        parts = (matrix.data, self.rows[matrix.indices], matrix.indptr)
        return sparse.csr_array(parts, shape=(matrix.shape[0], self.shape[0]))


class Plan:
    """The elimination of `len(fixed)` unknowns, in leaves with these centres and widths.

    Attributes:
        flops: Real operations in one factorisation.
        bytes: The memory of one `Factors`.
    """

    def __init__(
        self, leaves: Sequence[Leaf], centres: Floats, widths: Floats, fixed: Flags
    ) -> None:
        self.size, self._leaves = len(fixed), leaves
        self.diagonal = np.where(fixed, FIXED, 0.0)
        fronts = dissect([_distinct(leaf.dofs) for leaf in leaves], centres, widths, self.size)
        self.dofs = np.concatenate([front.dofs for front in fronts])
        self.places = np.concatenate([p for f in fronts for p in (f.dofs[: f.pivots], f.places)])
        sizes = np.array([len(front.dofs) for front in fronts])
        pivots = np.array([front.pivots for front in fronts])
        twins, elements = self._place_elements(fronts, fixed)
        is_own = twins == np.arange(len(fronts))
        self.factor_size = int((sizes * pivots)[is_own].sum())
        panels = _starts(sizes * pivots * is_own)[twins]
        updates, self.work_size = _place_updates(fronts, (sizes - pivots) ** 2, twins)
        children = np.array([front.children or (-1, -1) for front in fronts])
        columns = (sizes, pivots, _starts(sizes), panels, updates, twins, children)
        self.nodes = np.column_stack([*columns, _starts(elements), elements]).astype(np.int64)
        self.largest = int(sizes.max())
        self.flops = float((8 * (sizes**3.0 - (sizes - pivots) ** 3.0) / 6)[is_own].sum())
        self.bytes = 16.0 * (self.factor_size + self.work_size)
        self._front_of = np.zeros(self.size, dtype=int)
        for number, front in enumerate(fronts):
            self._front_of[front.dofs[: front.pivots]] = number
        depths = np.array([front.depth for front in fronts])
        joins = np.flatnonzero(children[:, 0] >= 0)
        self._joins_by_depth = [joins[depths[joins] == d] for d in range(depths.max())][::-1]
        self._children = children

    def _place_elements(self, fronts: Sequence[Front], fixed: Flags) -> tuple[Ints, Ints]:
        """For each front, the first one with the same matrix, and its number of elements."""
        twins, counts = np.arange(len(fronts)), np.zeros(len(fronts), dtype=int)
        known: dict[tuple, int] = {}
        position, rows, places, used = np.full(self.size + 1, -1), [], [], 0
        for number, front in enumerate(fronts):
            if front.leaf < 0:
                continue
            leaf = self._leaves[front.leaf]
            position[front.dofs] = np.arange(len(front.dofs))
            local = position[leaf.dofs]
            layout = (local, leaf.coefficients, fixed[front.dofs[: front.pivots]])
            key = (id(leaf.terms), *(array.tobytes() for array in layout))
            twins[number] = known.setdefault(key, number)
            if twins[number] == number:
                counts[number], size = local.shape
                table = np.empty((len(local), 5), dtype=np.int64)
                table[:, :3] = leaf.terms.ctypes.data, size, leaf.terms.shape[1]
                table[:, 3], table[:, 4] = leaf.coefficients, used + size * np.arange(len(local))
                rows.append(table)
                places.append(local.ravel())
                used += local.size
        self.elements, self.element_places = np.concatenate(rows), np.concatenate(places)
        return twins, counts

    def _spans(self, dofs: Ints, columns: Ints) -> Ints:
        """Rows of a front on the way from `dofs` to the root, and the columns that reach it."""
        first, last = np.full(len(self.nodes), 2**40), np.zeros(len(self.nodes), dtype=int)
        np.minimum.at(first, self._front_of[dofs], columns)
        np.maximum.at(last, self._front_of[dofs], columns + 1)
        for joins in self._joins_by_depth:
            first[joins] = np.minimum(first[joins], first[self._children[joins]].min(axis=1))
            last[joins] = np.maximum(last[joins], last[self._children[joins]].max(axis=1))
        return np.column_stack([np.arange(len(first)), first, last])[last > 0]

    def route(self, loads: sparse.sparray, wanted: Ints | None = None) -> Route:
        """For loads with this pattern, (columns, unknowns). By default all unknowns are wanted."""
        pattern, width = loads.tocoo(), loads.shape[0]
        wanted = np.arange(self.size) if wanted is None else wanted
        forward = self._spans(pattern.col, pattern.row)
        backward = np.ascontiguousarray(self._spans(wanted, 0 * wanted)[::-1])
        backward[:, 2] = width
        on_the_way = np.isin(self._front_of, np.union1d(forward[:, 0], backward[:, 0]))
        rows = np.where(on_the_way, np.cumsum(on_the_way) - 1, -1)
        return Route(forward, backward, rows, (int(on_the_way.sum()), width))


class Factors:
    """Room for one factorisation at a time. Each thread needs its own."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._factors = np.empty(plan.factor_size, dtype=complex)
        self._work = np.empty(plan.work_size, dtype=complex)

    def factorise(self, coefficients: np.ndarray) -> None:
        plan = self._plan
        kernel(
            "factorise",
            *(_BLAS, len(plan.nodes), plan.nodes, plan.dofs, plan.places),
            *(plan.elements, plan.element_places, np.array(coefficients, dtype=complex)),
            *(plan.diagonal, self._factors, self._work, np.empty(plan.largest, dtype=np.int64)),
        )

    def solve(self, route: Route, loads: sparse.sparray) -> np.ndarray:
        """The result (rows, columns), for loads (columns, unknowns) within the route's pattern."""
        plan, entries, width = self._plan, loads.tocoo(), route.shape[1]
        x = np.zeros(route.shape, dtype=complex)
        x[route.rows[entries.col], entries.row] = entries.data
        work = np.empty(plan.largest * width, dtype=complex)
        for backward, steps in enumerate((route.forward, route.backward)):
            kernel(
                "substitute",
                *(_BLAS, len(steps), steps, backward, plan.nodes, plan.dofs, route.rows),
                *(self._factors, width, x, work),
            )
        return x


class Products:
    """Sums of derivatives by the leaves' terms. Each thread needs its own."""

    def __init__(self, leaves: Sequence[Leaf], route: Route) -> None:
        self._leaves, self._starts = leaves, np.cumsum([0, *(leaf.terms.size for leaf in leaves)])
        self.sums = np.zeros(self._starts[-1])
        counts = [len(leaf.dofs) for leaf in leaves]
        sizes = np.repeat([leaf.dofs.shape[1] for leaf in leaves], counts)
        addresses = np.repeat(self.sums.ctypes.data + 8 * self._starts[:-1], counts)
        terms = np.repeat([leaf.terms.shape[1] for leaf in leaves], counts)
        coefficients = np.concatenate([leaf.coefficients for leaf in leaves])
        self._elements = np.column_stack([addresses, sizes, terms, coefficients, _starts(sizes)])
        self._rows = np.append(route.rows, -1)[
            np.concatenate([leaf.dofs.ravel() for leaf in leaves])
        ]
        self._work = np.empty(sizes.max() * (sizes.max() + 2 * route.shape[1]), dtype=complex)

    def add(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Those of Re Σ yᵀ A x, for two results on the route."""
        elements = (len(self._elements), self._elements, self._rows)
        kernel("accumulate", _BLAS, *elements, coefficients, x.shape[1], x, y, self._work)

    def of_leaf(self, index: int) -> Floats:
        """(terms, size, size), symmetric."""
        leaf, size = self._leaves[index], self._leaves[index].dofs.shape[1]
        packed = (
            self.sums[self._starts[index] : self._starts[index + 1]].reshape(leaf.terms.shape).T
        )
        sums, (rows, columns) = np.empty((len(packed), size, size)), _upper(size)
        sums[:, rows, columns] = sums[:, columns, rows] = packed
        return sums


def _distinct(dofs: Ints) -> Ints:
    """In order of first appearance, so that leaves of one pattern order theirs alike."""
    flat = dofs[dofs >= 0]
    return flat if len(dofs) == 1 else flat[np.sort(np.unique(flat, return_index=True)[1])]


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes


def _place_updates(fronts: Sequence[Front], sizes: Ints, twins: Ints) -> tuple[Ints, int]:
    """Where each front leaves what its parent needs, and the room for all.

    Odd and even depths have a stack each, so a parent never overwrites its children. What twins
    share stays in a third.
    """
    is_shared = np.bincount(twins, minlength=len(twins))[twins] > 1
    stacks = np.where(is_shared, 2, [front.depth % 2 for front in fronts])
    tops, peaks, offsets = [0, 0, 0], [0, 0, 0], np.zeros(len(fronts), dtype=int)
    for number, (front, stack) in enumerate(zip(fronts, stacks.tolist(), strict=True)):
        if twins[number] == number:
            offsets[number] = tops[stack]
            tops[stack] += sizes[number]
            peaks[stack] = max(peaks[stack], tops[stack])
        for child in front.children:
            tops[stacks[child]] -= 0 if is_shared[child] else sizes[child]
    return (offsets + _starts(np.array(peaks))[stacks])[twins], int(sum(peaks))
