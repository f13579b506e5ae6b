"""Array type names, and grouping of equal rows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names are for readers. NumPy's own scalar types would need a cast at every index and sum.
type Floats = NDArray[Any]
type Ints = NDArray[Any]
type Flags = NDArray[Any]


def label_rows(*columns: NDArray[Any]) -> Ints:
    """Number the distinct rows of the arrays, which share their first axis, from 0."""
    count = len(columns[0])
    if count == 0:
        return np.zeros(0, dtype=np.intp)
    # Adding 0.0 turns -0.0 into 0.0, which has other bytes.
    rows = np.ascontiguousarray(np.hstack([c.reshape(count, -1) + 0.0 for c in columns]))
    as_bytes = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    return np.unique(as_bytes, return_inverse=True)[1]


def groups(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct label with its positions, in ascending order."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    yield from zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def outer_product(factors: Iterable[Floats]) -> Floats:
    """Flattened, with the last factor varying fastest. That of no factors is [1]."""
    product = np.ones(1)
    for factor in factors:
        product = np.outer(product, factor).ravel()
    return product


def chunks(indices: Ints, size: float) -> list[Ints]:
    """Cut into nearly equal pieces of at most `size` entries, and at least one."""
    count = -(-len(indices) // max(1, int(size)))
    return np.array_split(indices, count) if count else []
