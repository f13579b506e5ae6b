"""Products with a member of a family A = Σ coefficient · real term, element by element."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.linalg.frontal import Leaf

# Elements are padded to multiples of this size, so that many are multiplied in one call.
_PADDING = 4
# Entries of the matrices of one call. More would leave the processor's cache.
_ENTRIES_AT_ONCE = 5e4


class _Group(NamedTuple):
    """Elements of one size: terms (elements, terms, size²), and where their parts are."""

    terms: Floats
    coefficients: Ints
    dofs: Ints
    rows: slice


class Multiplier:
    """The leaves, with other terms in place of their own.

    Args:
        terms: For each leaf, symmetric matrices (terms, size, size).
        size: The number of unknowns.
    """

    def __init__(self, leaves: Sequence[Leaf], terms: Sequence[Floats], size: int) -> None:
        alike: dict[tuple[int, int], list[tuple[Floats, int, Ints]]] = {}
        for leaf, matrices in zip(leaves, terms, strict=True):
            if not matrices.any():
                continue
            extra = -matrices.shape[1] % _PADDING
            padded = np.pad(matrices, [(0, 0), (0, extra), (0, extra)])
            for dofs, start in zip(leaf.dofs, leaf.coefficients, strict=True):
                kept = np.pad(dofs, (0, extra), constant_values=-1)
                element = padded, start, kept
                if (kept[: len(dofs)] < 0).any():
                    element = padded * np.outer(kept >= 0, kept >= 0), start, kept
                alike.setdefault(padded.shape[:2], []).append(element)

        self._groups = []
        self._row_count = 0
        for (count, width), elements in alike.items():
            for part in chunks(np.arange(len(elements)), _ENTRIES_AT_ONCE / width**2):
                matrices, starts, dofs = map(
                    np.array, zip(*(elements[i] for i in part), strict=True)
                )
                rows = slice(self._row_count, self._row_count + dofs.size)
                self._row_count = rows.stop
                coefficients = starts[:, None] + np.arange(count)
                terms_flat = matrices.reshape(len(part), count, -1)
                self._groups.append(_Group(terms_flat, coefficients, dofs.clip(min=0), rows))
        homes = np.concatenate([np.zeros(0, int), *(group.dofs.ravel() for group in self._groups)])
        index = homes, np.arange(len(homes))
        self._sum = sparse.csr_array((np.ones(len(homes)), index), shape=(size, len(homes)))

    def __call__(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A x, for complex x (unknowns, columns). Threads may call this side by side."""
        columns = x.shape[1]
        products = np.empty((self._row_count, columns), dtype=complex)
        pairs = coefficients.astype(complex).view(float).reshape(-1, 2)
        for group in self._groups:
            count, width = group.dofs.shape
            matrices = (group.terms.mT @ pairs[group.coefficients]).view(complex)
            np.matmul(
                matrices.reshape(count, width, width),
                x[group.dofs],
                out=products[group.rows].reshape(count, width, columns),
            )
        return (self._sum @ products.view(float)).view(complex)
