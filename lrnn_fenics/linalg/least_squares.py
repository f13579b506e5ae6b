"""Damped least squares, min ‖Ax − b‖² + λ²‖x‖², for block-sparse matrices of graded rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.block_qr import BlockRow, plan_elimination, solve_damped, triangle
from lrnn_fenics.machine.memory import require_memory

# λ over ‖A‖₂. This is where LAPACK's rank cut-off has the same effect.
_DAMPING = 3e-16
# Rows and columns this much smaller than ‖A‖₂ are lost in the damping. Larger ones matter.
_NEGLIGIBLE = 1e-15
_REMEDY = "use fewer cells or slabs, a smaller width, or the causal method"


@dataclass(frozen=True)
class BlockSystem:
    """Block rows over `count` block columns, each `width` wide. Equal blocks may be one array."""

    rows: Sequence[BlockRow]
    count: int
    width: int

    def product(self, x: Floats) -> list[Floats]:
        """A x, by block row, for x of shape (count, width, right-hand sides)."""
        return [
            sum(block @ x[j] for j, block in row.blocks.items()) + 0 * row.right[:, :1]
            for row in self.rows
        ]

    def residual(self, x: Floats) -> Floats:
        """‖Ax − b‖ / ‖b‖ for each right-hand side."""
        right = np.vstack([row.right for row in self.rows])
        sizes = np.linalg.norm(right, axis=0)
        residuals = np.linalg.norm(np.vstack(self.product(x)) - right, axis=0)
        return residuals / np.where(sizes, sizes, 1)

    def norm(self) -> float:
        """‖A‖₂, by power iteration."""
        x = np.random.default_rng(0).normal(size=(self.count, self.width, 1))
        for _ in range(12):
            images = self.product(x / np.linalg.norm(x))
            x = np.zeros_like(x)
            for row, image in zip(self.rows, images, strict=True):
                for j, block in row.blocks.items():
                    x[j] += block.T @ image[:, :1]
        return float(np.sqrt(np.linalg.norm(x)))


def solve_dense(system: BlockSystem) -> Floats:
    """The solution (count, width, right-hand sides) from SciPy's `lstsq`, as in the paper."""
    right = np.vstack([row.right for row in system.rows])
    shape = (len(right), system.count * system.width)
    require_memory(
        18.0 * shape[0] * shape[1], f"a dense {shape[0]:,} × {shape[1]:,} system", _REMEDY
    )
    matrix = np.zeros(shape, order="F")
    start = 0
    for row in system.rows:
        for j, block in row.blocks.items():
            matrix[start : start + len(block), j * system.width : (j + 1) * system.width] = block
        start += len(row.right)
    x = scipy.linalg.lstsq(matrix, right, overwrite_a=True)[0]
    return x.reshape(system.count, system.width, -1)


def solve_sparse(system: BlockSystem, on_column: Callable[[], object] = lambda: None) -> Floats:
    """The same, by block QR, after rotating away the rows and columns that cannot matter."""
    norm = system.norm()
    floor = _NEGLIGIBLE * norm
    in_column: list[list[Floats]] = [[] for _ in range(system.count)]
    for row in system.rows:
        for j, block in row.blocks.items():
            in_column[j].append(block)
    directions = _once(lambda *blocks: _leading_directions(np.vstack(blocks), floor))
    row_directions = _once(lambda *blocks: _leading_directions(np.hstack(blocks).T, floor))
    rotate = _once(lambda left, block, right: left.T @ (block @ right))
    columns = [directions(*blocks) for blocks in in_column]
    rows = []
    for row in system.rows:
        left = row_directions(*row.blocks.values())
        blocks = {j: rotate(left, block, columns[j]) for j, block in row.blocks.items()}
        rows.append(BlockRow(blocks, left.T @ row.right))

    widths = [column.shape[1] for column in columns]
    order, needed = plan_elimination([(len(row.right), set(row.blocks)) for row in rows], widths)
    require_memory(needed, f"least squares with {sum(widths):,} coupled unknowns", _REMEDY)
    x = solve_damped(rows, widths, order, _DAMPING * norm, on_column)
    return np.stack([column @ x[j] for j, column in enumerate(columns)])


def _leading_directions(matrix: Floats, floor: float) -> Floats:
    """The right singular vectors whose singular values are above `floor`; at least one."""
    _, values, vectors = scipy.linalg.svd(triangle(matrix), full_matrices=False)
    return vectors[: max(1, (values > floor).sum())].T


def _once(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """Remember results by the identity of the arrays, which must stay alive."""
    results: dict[tuple[int, ...], Floats] = {}

    def remembered(*arrays: Floats) -> Floats:
        key = tuple(map(id, arrays))
        if key not in results:
            results[key] = function(*arrays)
        return results[key]

    return remembered
