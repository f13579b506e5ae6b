"""Cross approximation: a low-rank form of a matrix that comes a few rows at a time."""

from collections.abc import Iterable

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints


def separate(blocks: Iterable[Floats], count: int, floor: float) -> tuple[Ints, Floats, Floats]:
    """Instants and rows with f(t, x) ≈ Σ f(instant, x) · row(t), by cross approximation.

    It also returns the rows of f that those came from.

    Args:
        blocks: f at some of the points and at all `count` times, (points, count).
    """
    instants: list[int] = []
    rows = np.zeros((0, count))
    originals = np.zeros((0, count))
    for block in blocks:
        rest = block - block[:, instants] @ rows
        while (sizes := np.abs(rest)).max(initial=0) > floor:
            point, instant = np.unravel_index(sizes.argmax(), sizes.shape)
            row = rest[point] / rest[point, instant]
            rest -= np.outer(rest[:, instant], row)
            rows = np.vstack([rows - np.outer(rows[:, instant], row), row])
            instants.append(int(instant))
            originals = np.vstack([originals, block[point]])
    return np.array(instants, dtype=int), rows, originals
