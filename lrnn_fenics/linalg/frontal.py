"""A direct solver for families of complex symmetric matrices, A = Σ coefficient · real term.

The ordering is planned once. Each member of the family then costs one call of frontal.c, and a
solve visits only the fronts between its loads and the unknowns that are wanted.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.dissection import Tree, dissect, find_fronts, starts
from lrnn_fenics.linalg.kernel import kernel
from lrnn_fenics.linalg.native import address

FIXED = 1e60
"""A fixed unknown has this on the diagonal, so its load is this times its value."""

_BLOCK = 4
"""The kernel pads the rows of its matrices to multiples of this."""

_BACKEND = np.array([address("zgemm"), address("zsyrk"), _BLOCK], dtype=np.int64)
"""BLAS for large products, and the most complex numbers in a vector, which tests lower."""


@cache
def _upper(size: int) -> Flags:
    """A mask is quicker than indices, and far smaller."""
    return np.tri(size, dtype=bool).T.copy()


def pack(terms: Sequence[Floats] | Floats) -> Floats:
    """Three or more symmetric matrices, as the kernel reads them: (entries, terms)."""
    upper = _upper(len(terms[0]))
    return np.stack([term[upper] for term in terms], axis=1)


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
    """The part of the assembly tree that a solve visits.

    Attributes:
        forward: For each step, a front and the range of right-hand sides that reach it.
        backward: The same, for the backward substitution.
        panels: Whether the solve reads each front's part of the factor.
        rows: The row of each unknown in the result, or −1 if it is not on the way.
        shape: That of the result.
    """

    forward: Ints
    backward: Ints
    panels: Flags
    rows: Ints
    shape: tuple[int, int]

    def compact(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix that acts on unknowns, as one that acts on the rows of a result."""
        parts = (matrix.data, self.rows[matrix.indices], matrix.indptr)
        return sparse.csr_array(parts, shape=(matrix.shape[0], self.shape[0]))


class Plan:
    """The elimination of `len(fixed)` unknowns, in leaves with these centres and widths.

    Attributes:
        size: The number of unknowns.
        dofs: The unknowns of all fronts, one after another.
        flops: Real operations in one factorisation.
        bytes: The memory of one `Factors`.
    """

    def __init__(
        self, leaves: Sequence[Leaf], centres: Floats, widths: Floats, fixed: Flags
    ) -> None:
        self.size = len(fixed)
        self.diagonal = np.where(fixed, FIXED, 0.0)
        self._leaves = leaves  # The kernel holds pointers to their terms.
        dofs = np.concatenate([leaf.dofs.ravel() for leaf in leaves])
        holders = np.repeat(np.arange(len(leaves)), [leaf.dofs.size for leaf in leaves])
        is_kept = dofs >= 0
        # Rounding errors must not shuffle the cells of a row.
        coordinates = np.round(centres / (1e-6 * widths.mean(axis=0)))
        tree = dissect(holders[is_kept], dofs[is_kept], coordinates, self.size)
        self._tree = tree
        fronts = find_fronts(tree, holders[is_kept], dofs[is_kept])
        sizes = fronts.sizes
        pivots = fronts.pivots
        rests = sizes - pivots

        def padded_rows(indices: Ints, owners: Ints) -> Ints:
            """The kernel's rows for these indices in these fronts."""
            return indices + (indices >= pivots[owners]) * (_padded(pivots) - pivots)[owners]

        self.dofs = fronts.dofs
        self.places = padded_rows(fronts.in_parent, np.repeat(tree.parents, sizes))
        self.element_places = np.full(len(dofs), -1)
        leaf_fronts = tree.leaf_fronts[holders[is_kept]]
        self.element_places[is_kept] = padded_rows(fronts.in_leaf, leaf_fronts)
        self.elements = _element_table(leaves, [leaf.terms.ctypes.data for leaf in leaves])
        counts = np.array([len(leaf.dofs) for leaf in leaves])
        element_ranges = np.zeros((len(sizes), 2), dtype=int)
        element_ranges[tree.leaf_fronts] = np.column_stack([starts(counts), counts])

        twins = self._find_twins(is_fixed=np.append(fixed, False)[dofs])
        self._twins = twins
        is_own = twins == np.arange(len(twins))
        heights = _padded(pivots) + _padded(rests)
        panel_sizes = heights * pivots * is_own
        updates, self.work_size = _place_updates(tree, _padded(rests) * rests, twins)
        self.nodes = np.column_stack(
            [
                sizes,
                pivots,
                starts(sizes),
                starts(panel_sizes)[twins],
                updates,
                twins,
                tree.children,
                element_ranges,
            ]
        )
        self.factor_size = int(panel_sizes.sum())
        self.largest_panel = int(panel_sizes.max())
        self.largest = int(heights.max())
        self.flops = float((8 * (sizes**3.0 - rests**3.0) / 6)[is_own].sum())
        self.bytes = 16.0 * (self.factor_size + self.largest_panel + self.work_size)

    def _find_twins(self, is_fixed: Flags) -> Ints:
        """For each front, the first with the same matrix. `is_fixed` is by element and row."""
        twins = np.arange(len(self._tree.children))
        known: dict[tuple, int] = {}
        bounds = np.cumsum([0, *(leaf.dofs.size for leaf in self._leaves)]).tolist()
        users = Counter(id(leaf.terms) for leaf in self._leaves)
        for number in self._tree.leaf_fronts.argsort().tolist():
            leaf = self._leaves[number]
            if users[id(leaf.terms)] == 1:
                continue
            front = self._tree.leaf_fronts[number]
            rows = slice(bounds[number], bounds[number + 1])
            is_pivot = self._tree.pivot_fronts[leaf.dofs.ravel()] == front
            layout = (self.element_places[rows], leaf.coefficients, is_pivot, is_fixed[rows])
            key = (id(leaf.terms), *(array.tobytes() for array in layout))
            twins[front] = known.setdefault(key, front)
        return twins

    def _spans(self, dofs: Ints, columns: Ints) -> Ints:
        """Rows of a front on the way from `dofs` to the root, and the columns that reach it."""
        tree = self._tree
        first = np.full(len(self.nodes), 2**40)
        last = np.zeros(len(self.nodes), dtype=int)
        np.minimum.at(first, tree.pivot_fronts[dofs], columns.astype(int))
        np.maximum.at(last, tree.pivot_fronts[dofs], columns.astype(int) + 1)
        for joins in reversed(tree.levels):
            first[joins] = np.minimum(first[joins], first[tree.children[joins]].min(axis=1))
            last[joins] = np.maximum(last[joins], last[tree.children[joins]].max(axis=1))
        return np.column_stack([np.arange(len(first)), first, last])[last > 0]

    def route(self, loads: sparse.sparray, wanted: Ints | None = None) -> Route:
        """For loads with this pattern, (columns, unknowns). By default all unknowns are wanted."""
        pattern = loads.tocoo()
        width = loads.shape[0]
        wanted = np.arange(self.size) if wanted is None else wanted
        forward = self._spans(pattern.col, pattern.row)
        backward = np.ascontiguousarray(self._spans(wanted, 0 * wanted)[::-1])
        backward[:, 2] = width
        is_visited = np.zeros(len(self.nodes), dtype=bool)
        is_visited[forward[:, 0]] = is_visited[backward[:, 0]] = True
        panels = np.zeros_like(is_visited)
        panels[self._twins[is_visited]] = True
        on_the_way = is_visited[self._tree.pivot_fronts]
        return Route(
            forward=forward,
            backward=backward,
            panels=panels,
            rows=np.where(on_the_way, np.cumsum(on_the_way) - 1, -1),
            shape=(int(on_the_way.sum()), width),
        )


class Factors:
    """Room for one factorisation at a time. Each thread needs its own."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._factors = _aligned(plan.factor_size)
        self._scratch = _aligned(plan.largest_panel)
        self._work = _aligned(plan.work_size)
        self._kept = np.zeros(len(plan.nodes), dtype=bool)

    def factorise(self, coefficients: np.ndarray, route: Route | None = None) -> None:
        """With a route, keep only what solves along it need, which saves time and memory."""
        plan = self._plan
        self._kept = np.ones_like(self._kept) if route is None else route.panels
        kernel(
            "factorise",
            backend=_BACKEND,
            count=len(plan.nodes),
            nodes=plan.nodes,
            dofs=plan.dofs,
            places=plan.places,
            elements=plan.elements,
            element_places=plan.element_places,
            coefficients=np.array(coefficients, dtype=complex),
            diagonal=plan.diagonal,
            kept=self._kept,
            factors=self._factors,
            scratch=self._scratch,
            work=self._work,
            columns=np.empty(plan.largest, dtype=np.intp),
        )

    def solve(self, route: Route, loads: sparse.sparray) -> np.ndarray:
        """The result (rows, columns), for loads (columns, unknowns) within the route's pattern."""
        entries = loads.tocoo()
        x = np.zeros(route.shape, dtype=complex)
        x[route.rows[entries.col], entries.row] = entries.data
        return self.substitute(route, x)

    def substitute(self, route: Route, x: np.ndarray) -> np.ndarray:
        """The same for loads in the result's own shape, which it overwrites."""
        if (route.panels & ~self._kept).any():
            raise ValueError("the matrix has not been factorised for this route")
        plan = self._plan
        width = route.shape[1]
        work = _aligned(plan.largest * _padded(width))
        for backward, steps in enumerate((route.forward, route.backward)):
            kernel(
                "substitute",
                backend=_BACKEND,
                count=len(steps),
                steps=steps,
                backward=backward,
                nodes=plan.nodes,
                dofs=plan.dofs,
                rows=route.rows,
                factors=self._factors,
                width=width,
                x=x,
                work=work,
            )
        return x


class Products:
    """Sums of derivatives by the leaves' terms. Each thread needs its own."""

    def __init__(self, leaves: Sequence[Leaf], route: Route) -> None:
        self._leaves = leaves
        self._starts = np.cumsum([0, *(leaf.terms.size for leaf in leaves)])
        self.sums = np.zeros(self._starts[-1])
        self._elements = _element_table(leaves, self.sums.ctypes.data + 8 * self._starts[:-1])
        dofs = np.concatenate([leaf.dofs.ravel() for leaf in leaves])
        self._rows = np.append(route.rows, -1)[dofs]
        largest = _padded(max(leaf.dofs.shape[1] for leaf in leaves))
        self._work = _aligned(largest * (largest + 2 * route.shape[1]))

    def add(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Those of Re Σ yᵀ A x, for two results on the route."""
        kernel(
            "accumulate",
            backend=_BACKEND,
            count=len(self._elements),
            elements=self._elements,
            rows=self._rows,
            coefficients=coefficients,
            width=x.shape[1],
            x=x,
            y=y,
            work=self._work,
        )

    def of_leaf(self, index: int) -> Floats:
        """(terms, size, size), symmetric."""
        leaf = self._leaves[index]
        size = leaf.dofs.shape[1]
        entries = slice(self._starts[index], self._starts[index + 1])
        packed = self.sums[entries].reshape(leaf.terms.shape).T
        sums = np.empty((len(packed), size, size))
        sums[:, _upper(size)] = sums.mT[:, _upper(size)] = packed
        return sums


def _padded[Count: (int, Ints)](count: Count) -> Count:
    return (count + _BLOCK - 1) // _BLOCK * _BLOCK


def _aligned(size: int) -> np.ndarray:
    """Room for complex numbers, in which no block of rows straddles two cache lines."""
    room = np.empty(size + _BLOCK, dtype=complex)
    skipped = -(room.ctypes.data // room.itemsize) % _BLOCK
    return room[skipped : skipped + size]


def _element_table(leaves: Sequence[Leaf], addresses: Sequence[int] | Ints) -> Ints:
    """The kernel's `Element`s, with each leaf's terms at its address."""
    counts = [len(leaf.dofs) for leaf in leaves]
    sizes = np.repeat([leaf.dofs.shape[1] for leaf in leaves], counts)
    return np.column_stack(
        [
            np.repeat(addresses, counts),
            sizes,
            np.repeat([leaf.terms.shape[1] for leaf in leaves], counts),
            np.concatenate([leaf.coefficients for leaf in leaves]),
            starts(sizes),
        ]
    )


def _place_updates(tree: Tree, sizes: Ints, twins: Ints) -> tuple[Ints, int]:
    """Where each front leaves its update matrix for its parent, and the room for all.

    Odd and even depths have a stack each, so a parent never overwrites its children. What twins
    share stays in a third.
    """
    is_shared = np.bincount(twins, minlength=len(twins))[twins] > 1
    pushed = sizes * (twins == np.arange(len(twins)))
    popped = np.where(tree.children >= 0, (sizes * ~is_shared)[tree.children], 0).sum(axis=1)
    stacks = np.where(is_shared, 2, tree.depths % 2)
    stacks_of_children = (tree.depths + 1) % 2
    offsets = np.zeros(len(twins), dtype=int)
    room = 0
    for stack in range(3):
        tops = np.cumsum(pushed * (stacks == stack) - popped * (stacks_of_children == stack))
        offsets[stacks == stack] = room + (tops - pushed)[stacks == stack]
        room += int(tops.max())
    return offsets[twins], room
