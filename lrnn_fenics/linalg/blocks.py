"""Vectors with a block for each cell, and block-sparse matrices whose equal rows are shared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import DTypeLike

from lrnn_fenics.linalg.arrays import Floats, Ints, groups, label_rows
from lrnn_fenics.machine.threads import side_by_side, thread_count

LANE = 8
"""Blocks are padded to whole lanes of this many entries, which are gathered as one."""

ABSENT = -1

# Costs count multiplications in a matrix-matrix product. A matrix that is read from memory for a
# single row costs this much more for each entry.
_UNSHARED_COST = 10
_LEAST_COST_FOR_A_THREAD = 10_000_000


class Layout:
    """Where each block lies in a vector (right-hand sides, entries).

    Blocks are stored in the given order. A last lane, always zero, stands for ABSENT blocks.
    """

    def __init__(self, sizes: Ints, order: Ints) -> None:
        self.sizes = sizes
        self.order = order
        self.lanes = np.append(-(-sizes // LANE), 0)
        ends = np.cumsum(self.lanes[order])
        self.lane_count = int(self.lanes.sum())
        self.starts = np.full(len(sizes) + 1, self.lane_count)
        self.starts[order] = ends - self.lanes[order]
        self._ends = LANE * np.append(0, ends)
        self.place = np.argsort(order)

    def length(self, blocks: int) -> int:
        """The number of entries in the first `blocks` blocks."""
        return int(self._ends[blocks])

    def zeros(self, *leading: int, dtype: DTypeLike = np.float64) -> Floats:
        return np.zeros((*leading, LANE * (self.lane_count + 1)), dtype)

    def entries(self, blocks: Ints, width: int) -> Ints:
        """Indices (blocks, width), which point at a zero beyond a block's end."""
        steps = np.arange(width)
        inside = steps < self.sizes[blocks, None]
        return np.where(inside, LANE * self.starts[blocks, None] + steps, LANE * self.lane_count)

    def within(self, other: "Layout", skipped: Ints | int = 0) -> tuple[Ints, Ints]:
        """The indices of all entries, here and where they follow `skipped` in `other`'s blocks."""
        firsts = np.cumsum(self.sizes) - self.sizes
        steps = np.arange(self.sizes.sum()) - np.repeat(firsts, self.sizes)
        here = LANE * self.starts[:-1]
        there = LANE * other.starts[:-1] + skipped
        return np.repeat(here, self.sizes) + steps, np.repeat(there, self.sizes) + steps

    def lanes_of(self, blocks: Ints) -> Ints:
        """For rows of blocks (n, k), their lanes end to end, padded with the zero lane."""
        counts = self.lanes[blocks]
        totals = counts.sum(axis=1)
        result = np.full((len(blocks), totals.max(initial=0)), self.lane_count)
        flat = counts.ravel()
        shifts = np.repeat(self.starts[blocks].ravel() - (np.cumsum(flat) - flat), flat)
        result[np.arange(result.shape[1]) < totals[:, None]] = shifts + np.arange(flat.sum())
        return result


@dataclass(frozen=True)
class _Group:
    """Block rows that are applied together; `matrices` is (1 or rows, height, length)."""

    places: Ints
    rows: Ints
    columns: Ints
    matrices: Floats

    def cost_of_row(self, vectors: int) -> int:
        reading = _UNSHARED_COST if len(self.matrices) > 1 else 0
        return int(self.matrices[0].size) * (vectors + reading)

    def product(self, lanes: Floats, rows: slice) -> Floats:
        gathered = lanes.take(self.columns[rows], axis=1, mode="clip")
        gathered = gathered.reshape(*gathered.shape[:2], -1)
        if len(self.matrices) == 1:
            result = gathered.reshape(-1, gathered.shape[-1]) @ self.matrices[0].T
        else:
            result = (self.matrices[rows] @ gathered.transpose(1, 2, 0)).transpose(2, 0, 1)
        return result.reshape(*gathered.shape[:2], -1, LANE)


class BlockMatrix:
    """A block-sparse matrix. Rows with one label share storage and one matrix-matrix product.

    Args:
        target: The layout of results.
        source: The layout of arguments.
        rows: The blocks of `target` that have a row.
        columns: For each row, the blocks of `source` that it reads, or ABSENT; (rows, k).
        labels: Equal for rows whose matrices are equal.
        colours: Rows can be applied one colour at a time.
    """

    def __init__(
        self,
        target: Layout,
        source: Layout,
        rows: Ints,
        columns: Ints,
        labels: Ints,
        dtype: DTypeLike,
        colours: Ints | None = None,
    ) -> None:
        self.dtype = dtype
        self._threads = thread_count()
        self._source = source
        self._columns = columns
        self._labels = labels
        self.blocks_in_a_row = columns.shape[1]
        self._position = np.full(len(target.sizes) + 1, ABSENT)
        self._position[rows] = np.arange(len(rows))
        colours = np.zeros(len(rows), dtype=int) if colours is None else colours
        self._groups: dict[int, list[_Group]] = {}
        self._storage: dict[int, Floats] = {}
        self._rows_of_colour = {
            colour: target.lanes_of(rows[None, members])[0] for colour, members in groups(colours)
        }
        shared = np.bincount(labels)[labels] > 1
        keys = label_rows(colours, target.lanes[rows], np.where(shared, labels, ABSENT))
        for _, members in groups(keys):
            members = members[np.argsort(target.place[rows[members]])]
            row_lanes = target.lanes_of(rows[members, None])
            column_lanes = source.lanes_of(columns[members])
            shape = (LANE * row_lanes.shape[1], LANE * column_lanes.shape[1])
            if shared[members[0]]:
                label = labels[members[0]]
                if label not in self._storage:
                    self._storage[label] = np.zeros(shape, dtype)
                matrices = self._storage[label][None]
            else:
                matrices = np.zeros((len(members), *shape), dtype)
                self._storage.update(zip(labels[members], matrices, strict=True))
            if matrices.size:
                group = _Group(target.place[rows[members]], row_lanes, column_lanes, matrices)
                self._groups.setdefault(colours[members[0]], []).append(group)

    def store(self, rows: Ints, blocks: Sequence[Floats], skipped: Ints | None = None) -> None:
        """Set these rows, and those that share them, from an array (rows, ·, ·) per column.

        Rows given as ABSENT are left out, as are the first `skipped` entries of each source block.
        """
        for index, position in enumerate(self._position[rows]):
            if position == ABSENT:
                continue
            matrix = self._storage[self._labels[position]]
            start = 0
            for column, block in zip(self._columns[position], blocks, strict=True):
                if column != ABSENT:
                    first = 0 if skipped is None else skipped[column]
                    part = block[index, : len(matrix), first : first + self._source.sizes[column]]
                    matrix[: len(part), start : start + part.shape[1]] = part
                    start += LANE * self._source.lanes[column]

    def apply(
        self, x: Floats, out: Floats, *, active: int, add: bool = True, colour: int = 0
    ) -> None:
        """Add the product to `out`, or overwrite it, in the layout's first `active` blocks.

        `out` may be `x` if no row of this colour reads another.
        """
        scale = None
        if x.dtype != self.dtype:  # Single precision has little range.
            scale = np.abs(x).max(axis=1)[:, None, None, None] + np.finfo(float).tiny
            x = (x / scale[:, 0, 0]).astype(self.dtype)
        lanes = x.reshape(len(x), -1, LANE)
        out_lanes = out.reshape(len(out), -1, LANE)
        work = []
        for group in self._groups.get(colour, ()):
            count = int(group.places.searchsorted(active))
            if count:
                work.append((group, count, group.cost_of_row(len(x))))
        total = sum(count * cost for _, count, cost in work)
        parts = max(1, min(self._threads, total // _LEAST_COST_FOR_A_THREAD))

        def apply_part(part: int) -> None:
            low, high = total * part // parts, total * (part + 1) // parts
            for group, count, cost in work:
                rows = slice(max(low // cost, 0), min(high // cost, count))
                low, high = low - count * cost, high - count * cost
                if rows.start >= rows.stop:
                    continue
                product = group.product(lanes, rows)
                if scale is not None:
                    product = scale * product
                if add:
                    out_lanes[:, group.rows[rows]] += product
                else:
                    out_lanes[:, group.rows[rows]] = product

        side_by_side(apply_part, range(parts))

    def copy_rows(self, x: Floats, out: Floats, colour: int) -> None:
        """Copy the blocks whose rows have this colour."""
        rows = self._rows_of_colour.get(colour, [])
        out.reshape(len(out), -1, LANE)[:, rows] = x.reshape(len(x), -1, LANE)[:, rows]

    def dense_rows(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Each block row as its row lanes, its column lanes and its matrix."""
        for group in chain.from_iterable(self._groups.values()):
            for index, (rows, columns) in enumerate(zip(group.rows, group.columns, strict=True)):
                columns = columns[columns < self._source.lane_count]
                matrix = group.matrices[index % len(group.matrices)]
                yield rows, columns, matrix[:, : LANE * len(columns)]
