"""Householder QR of a block-sparse matrix, one block column at a time."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lrnn_fenics.linalg.arrays import Floats

_PANEL = 128
# Rows that are left over are made triangular once they outnumber their columns by this factor.
_SURPLUS = 1.25

_RIGHT = -1

type _Blocks = dict[int, Floats]
type Pattern = tuple[int, set[int]]
"""The number of rows in a block row, and its block columns."""


@dataclass(frozen=True)
class BlockRow:
    """Rows of a system: their blocks by column, and their right-hand sides (rows, sides)."""

    blocks: Mapping[int, Floats]
    right: Floats


def triangle(matrix: Floats) -> Floats:
    """R of a matrix's QR factorisation."""
    size = min(matrix.shape)
    return np.triu(lapack.dgeqrt(min(32, size), matrix)[0][:size])


def plan_elimination(patterns: Sequence[Pattern], widths: Sequence[int]) -> tuple[list[int], float]:
    """The cheapest of a few column orders, and the bytes that it needs."""
    orders = [
        list(range(len(widths))),
        _minimum_degree(patterns, len(widths), by_fill=False),
        _minimum_degree(patterns, len(widths), by_fill=True),
    ]
    costs = [_cost(patterns, widths, order) for order in orders]
    best = int(np.argmin([flops for flops, _ in costs]))
    return orders[best], costs[best][1]


def _minimum_degree(patterns: Sequence[Pattern], count: int, by_fill: bool) -> list[int]:
    """Take the column with the fewest neighbours, or the one that makes the least fill."""
    linked = np.eye(count, dtype=np.float32)
    for _, columns in patterns:
        linked[np.ix_(list(columns), list(columns))] = 1
    order = []
    taken = np.zeros(count)
    for _ in range(count):
        scores = linked.sum(axis=1)
        if by_fill and count <= 256:
            scores = scores**2 - (linked @ linked * linked).sum(axis=1)
        column = int(np.argmin(scores + taken))
        order.append(column)
        clique = np.flatnonzero(linked[column])
        linked[np.ix_(clique, clique)] = 1
        linked[column] = linked[:, column] = 0
        taken[column] = np.inf
    return order


def _cost(
    patterns: Sequence[Pattern], widths: Sequence[int], order: list[int]
) -> tuple[float, float]:
    """Flops and peak bytes of `solve_damped`, from a dry run."""
    rank = {column: position for position, column in enumerate(order)}
    waiting: dict[int, list[Pattern]] = defaultdict(list)
    for height, columns in patterns:
        waiting[min(columns, key=rank.__getitem__)].append((height, columns))
    flops = stored = peak = 0.0
    for column in order:
        front = waiting.pop(column, [])
        height = sum(rows for rows, _ in front)
        touched = {j for _, columns in front for j in columns}
        rest = sorted(touched - {column}, key=rank.__getitem__)
        width = sum(widths[j] for j in rest)
        flops += 4.0 * height * widths[column] * (width + widths[column])
        stored += widths[column] * (width + widths[column])
        peak = max(peak, stored + 1.2 * (height + widths[column]) * (width + widths[column]))
        if rest and height > _SURPLUS * width:
            flops += 2.0 * width**2 * (height - width / 3)
            for index, j in enumerate(rest):
                waiting[j].append((widths[j], set(rest[index:])))
        elif rest:
            waiting[rest[0]].append((height, set(rest)))
    return flops, 8 * peak


def solve_damped(
    rows: Sequence[BlockRow],
    widths: Sequence[int],
    order: list[int],
    damping: float,
    on_column: Callable[[], object],
) -> dict[int, Floats]:
    """The minimiser of ‖Ax − b‖² + damping²‖x‖², by block column."""
    rank = {column: position for position, column in enumerate(order)}
    # Rows wait at their first column. Their right-hand sides are one more block, the last.
    waiting: dict[int, list[_Blocks]] = defaultdict(list)
    for row in rows:
        waiting[min(row.blocks, key=rank.__getitem__)].append({**row.blocks, _RIGHT: row.right})
    sides = rows[0].right.shape[1]
    factor = []
    for column in order:
        size = widths[column]
        front = waiting.pop(column, [{column: np.zeros((1, size)), _RIGHT: np.zeros((1, sides))}])
        rest = sorted({j for row in front for j in row} - {column, _RIGHT}, key=rank.__getitem__)
        blocks = _stack(front, [column, *rest, _RIGHT])
        factor.append((column, _eliminate_damped(blocks, column, damping)))
        if rest and len(blocks[_RIGHT]) > _SURPLUS * sum(widths[j] for j in rest):
            for j in rest:
                waiting[j].append(_eliminate(blocks, j))
        elif rest:
            waiting[rest[0]].append(blocks)
        on_column()

    x: dict[int, Floats] = {}
    for column, top in reversed(factor):
        diagonal = top.pop(column)
        right = top.pop(_RIGHT)
        known = sum(block @ x[j] for j, block in top.items())
        x[column] = solve_triangular(diagonal, right - known, check_finite=False)
    return x


def _stack(front: list[_Blocks], columns: list[int]) -> _Blocks:
    """The rows on top of each other. They are emptied block by block, so memory is not doubled."""
    bounds = np.cumsum([0, *(len(row[_RIGHT]) for row in front)])
    stacked: _Blocks = {}
    for j in columns:
        for index, row in enumerate(front):
            block = row.pop(j, None)
            if block is not None:
                if j not in stacked:
                    stacked[j] = np.zeros((bounds[-1], block.shape[1]), order="F")
                stacked[j][bounds[index] : bounds[index + 1]] = block
    return stacked


def _eliminate_damped(blocks: _Blocks, column: int, damping: float) -> _Blocks:
    """Fold a column into its damping rows, which become a block row of R."""
    size = blocks[column].shape[1]
    start = damping * np.eye(size, order="F")
    diagonal, vectors, factors, _ = lapack.dtpqrt(
        0, min(_PANEL, size), start, blocks.pop(column), overwrite_a=1, overwrite_b=1
    )
    top = {column: diagonal}
    for j, block in blocks.items():
        above = np.zeros((size, block.shape[1]), order="F")
        top[j], blocks[j], _ = lapack.dtpmqrt(
            0, vectors, factors, above, block, side="L", trans="T", overwrite_a=1, overwrite_b=1
        )
    return top


def _eliminate(blocks: _Blocks, column: int) -> _Blocks:
    """Gather a column into the first rows, and take those off."""
    size = blocks[column].shape[1]
    vectors, factors, _ = lapack.dgeqrt(min(_PANEL, size), blocks.pop(column), overwrite_a=1)
    top = {column: np.triu(vectors[:size])}
    for j, block in blocks.items():
        reflected, _ = lapack.dgemqrt(vectors, factors, block, side="L", trans="T", overwrite_c=1)
        top[j] = reflected[:size].copy(order="F")
        blocks[j] = reflected[size:].copy(order="F")
    return top
