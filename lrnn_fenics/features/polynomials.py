"""Legendre polynomials: the control that networks are measured against."""

from collections.abc import Sequence
from math import comb

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.arrays import Floats, Ints
from lrnn_fenics.features.base import Derivative, Features


class Polynomials(Features):
    """Products of Legendre polynomials with the given degrees, shape (1 + dim, width)."""

    kind = "polynomial"

    def __init__(self, degrees: Ints) -> None:
        self.degrees, self.width = degrees, degrees.shape[1]

    @classmethod
    def lowest(cls, dim: int, width: int) -> "Polynomials":
        """The first `width` in order of total degree."""
        degree = next(p for p in range(width) if comb(p + 1 + dim, 1 + dim) >= width)
        degrees = np.indices((degree + 1,) * (1 + dim)).reshape(1 + dim, -1)
        order = np.lexsort((degrees.max(axis=0), degrees.sum(axis=0)))
        return cls(degrees[:, order[:width]])

    def tabulate(self, points: Floats, derivatives: Sequence[Derivative]) -> list[Floats]:
        top = max(2, int(self.degrees.max()))
        values = legendre.legvander(points.T, top)
        tables = []
        for axes in derivatives:
            table = np.ones((len(points), self.width))
            for axis, degrees in enumerate(self.degrees):
                series = legendre.legder(np.eye(top + 1), axes.count(axis))
                table *= (values[axis, :, : len(series)] @ series)[:, degrees]
            tables.append(table)
        return tables

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"degrees": self.degrees}
