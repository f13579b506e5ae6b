"""Products with a part of the matrix that `frontal` factorises."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import Leaf


class LeafMatrix:
    """The sum of some leaves, for vectors that are 0 but on the unknowns marked in `support`.

    Attributes:
        reach: The unknowns on which a product need not be 0.
    """

    def __init__(self, leaves: Sequence[Leaf], support: Flags) -> None:
        unpacked: dict[int, Floats] = {}
        self._parts = []
        for leaf in leaves:
            is_used = np.append(support, False)[leaf.dofs].any(axis=1)
            if is_used.any():
                if id(leaf.terms) not in unpacked:
                    unpacked[id(leaf.terms)] = _unpack(leaf.terms, leaf.dofs.shape[1])
                terms = unpacked[id(leaf.terms)]
                places = leaf.coefficients[is_used, None] + np.arange(len(terms))
                self._parts.append((terms, leaf.dofs[is_used], places))
        reached = np.concatenate([[-1], *(dofs.ravel() for _, dofs, _ in self._parts)])
        self.reach: Ints = np.unique(reached)[1:]

    def times(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        padded = np.append(x, 0)  # For the rows and columns that are dropped.
        product = np.zeros(len(padded), dtype=complex)
        for terms, dofs, places in self._parts:
            columns = np.ascontiguousarray(padded[dofs].T, dtype=complex)
            by_term = (terms @ columns.view(float)).view(complex)
            np.add.at(product, dofs, np.einsum("tie,et->ei", by_term, coefficients[places]))
        return product[:-1]


def _unpack(packed: Floats, size: int) -> Floats:
    rows, columns = np.triu_indices(size)
    terms = np.empty((packed.shape[1], size, size))
    terms[:, rows, columns] = terms[:, columns, rows] = packed.T
    return terms
