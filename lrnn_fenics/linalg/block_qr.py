"""Householder QR of a block-sparse matrix, one block column at a time."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lrnn_fenics.arrays import Floats

_PANEL = 96
# Rows that are left over are made triangular once they outnumber their columns by this factor.
_SURPLUS = 1.25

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
        *(_minimum_degree(patterns, len(widths), p) for p in (0, 1)),
    ]
    costs = [_cost(patterns, widths, order) for order in orders]
    best = int(np.argmin([flops for flops, _ in costs]))
    return orders[best], costs[best][1]


def _minimum_degree(patterns: Sequence[Pattern], count: int, by_fill: int) -> list[int]:
    """Take the column with the fewest neighbours, or the one that makes the least fill."""
    linked = np.eye(count, dtype=np.float32)
    for _, columns in patterns:
        linked[np.ix_(list(columns), list(columns))] = 1
    order, taken = [], np.zeros(count)
    for _ in range(count):
        scores = linked.sum(axis=1)
        if by_fill and count <= 256:
            scores = scores**2 - (linked @ linked * linked).sum(axis=1)
        order.append(int(np.argmin(scores + taken)))
        clique = np.flatnonzero(linked[order[-1]])
        linked[np.ix_(clique, clique)] = 1
        linked[order[-1]] = linked[:, order[-1]] = 0
        taken[order[-1]] = np.inf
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
        rest = sorted(
            set().union(*(columns for _, columns in front)) - {column}, key=rank.__getitem__
        )
        width = sum(widths[j] for j in rest)
        flops += 4.0 * height * widths[column] * (width + widths[column])
        stored += widths[column] * (width + widths[column])
        peak = max(peak, stored + 2.3 * (height + widths[column]) * (width + widths[column]))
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
    waiting: dict[int, list[BlockRow]] = defaultdict(list)
    for row in rows:
        waiting[min(row.blocks, key=rank.__getitem__)].append(row)
    sides, factor = rows[0].right.shape[1], []

    def split(matrix: Floats, columns: list[int]) -> BlockRow:
        *blocks, right = np.split(
            matrix, np.cumsum([widths[j] for j in columns], dtype=int), axis=1
        )
        return BlockRow(dict(zip(columns, blocks, strict=True)), right)

    for column in order:
        front, size = waiting.pop(column, []), widths[column]
        rest = sorted({j for row in front for j in row.blocks} - {column}, key=rank.__getitem__)
        width = sum(widths[j] for j in rest)
        pivot, others = _stack(front, column, split, rest, (size, width + sides))
        # The damping rows are the triangle that the others are folded into.
        top = np.zeros((size, width + sides), order="F")
        diagonal = damping * np.eye(size, order="F")
        if len(pivot):
            diagonal, pivot, reflectors, _ = lapack.dtpqrt(
                0, min(_PANEL, size), diagonal, pivot, 1, 1
            )
            top, others, _ = lapack.dtpmqrt(0, pivot, reflectors, top, others, "L", "T", 1, 1)
        factor.append((column, diagonal, split(top, rest)))
        if rest and len(others) > _SURPLUS * width:
            others, start = lapack.dgeqrt(min(_PANEL, width), others, overwrite_a=1)[0], 0
            for index, j in enumerate(rest):
                waiting[j].append(
                    split(np.triu(others[start : start + widths[j], start:]), rest[index:])
                )
                start += widths[j]
        elif rest:
            waiting[rest[0]].append(split(others, rest))
        del pivot, others
        on_column()

    x: dict[int, Floats] = {}
    for column, diagonal, row in reversed(factor):
        known = sum(block @ x[j] for j, block in row.blocks.items())
        x[column] = solve_triangular(diagonal, row.right - known, check_finite=False)
    return x


def _stack(
    front: list[BlockRow],
    column: int,
    split: Callable[[Floats, list[int]], BlockRow],
    rest: list[int],
    widths: tuple[int, int],
) -> tuple[Floats, Floats]:
    """The rows' part in `column`, and all the rest of them. Empties `front` to free memory."""
    start, height = 0, sum(len(row.right) for row in front)
    pivot, others = (np.zeros((height, width), order="F") for width in widths)
    target = split(others, rest)
    while front:
        row = front.pop()
        span = slice(start, start + len(row.right))
        for j, block in row.blocks.items():
            (pivot if j == column else target.blocks[j])[span] = block
        target.right[span], start = row.right, span.stop
    return pivot, others
