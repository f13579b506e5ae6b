"""Legendre polynomials: the control that networks are measured against."""

from collections.abc import Sequence
from functools import cache, reduce
from math import comb

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.features.base import Derivative, Features, spatial_axis
from lrnn_fenics.linalg.arrays import Floats, Ints


class Polynomials(Features):
    """Products of Legendre polynomials with the given degrees, shape (1 + dim, width)."""

    kind = "polynomial"

    def __init__(self, degrees: Ints) -> None:
        self.degrees = degrees
        self.width = degrees.shape[1]

    @classmethod
    def lowest(cls, dim: int, width: int) -> "Polynomials":
        """The first `width` in order of total degree."""
        degree = next(p for p in range(width) if comb(p + 1 + dim, 1 + dim) >= width)
        degrees = np.indices((degree + 1,) * (1 + dim)).reshape(1 + dim, -1)
        order = np.lexsort((degrees.max(axis=0), degrees.sum(axis=0)))
        return cls(degrees[:, order[:width]])

    @classmethod
    def product(cls, dim: int, in_time: int, in_space: int) -> "Polynomials":
        """All those of a degree in time, times all those of a total degree in space."""
        shape = [in_time + 1] + [in_space + 1] * dim
        degrees = np.indices(shape).reshape(1 + dim, -1)
        return cls(degrees[:, degrees[1:].sum(axis=0) <= in_space])

    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        top = max(2, int(self.degrees.max()))
        values = legendre.legvander(points.T, top)

        @cache
        def factor(axis: int, order: int) -> Floats:
            series = legendre.legder(np.eye(top + 1), order)
            return (values[axis, :, : len(series)] @ series)[:, self.degrees[axis]]

        @cache
        def in_space(partial: int) -> Floats:
            axes = range(1, len(self.degrees))
            return reduce(np.multiply, (factor(axis, int(axis == partial)) for axis in axes))

        @cache
        def directional(axis: int) -> Floats:
            if axis == 0:
                return in_space(0)
            terms = (c[:, None] * in_space(i + 1) for i, c in enumerate(along[axis - 1].T))
            return reduce(np.add, terms)

        return [factor(0, d.count(0)) * directional(spatial_axis(d)) for d in derivatives]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"degrees": self.degrees}
