"""Bubbles: functions on an edge, a triangle or a tetrahedron that vanish on its boundary."""

from dataclasses import dataclass, field
from functools import cached_property
from math import comb

import numpy as np
from scipy import special

from lrnn_fenics.linalg.arrays import Floats

# Terms of a series below this part of its largest do not count towards its degree.
_FAINT = 1e-2


def bubble_count(corners: int, degree: int) -> int:
    """As many as there are polynomial ones of this degree."""
    return comb(degree - 1, corners - 1)


@dataclass(frozen=True, eq=False)
class Bubbles:
    """A network's bubbles, the most useful first. Without a `series`, they are polynomials.

    Each is a fixed sum of neurons, held as a series of polynomials: the neurons themselves are too
    nearly dependent to be summed in floating point. After the series, polynomials carry on.

    Attributes:
        series_degree: That of the polynomials in the series.
        series: A column for each bubble; square.
    """

    series_degree: int = 1
    series: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def tabulate(self, hats: np.ndarray, degree: int) -> np.ndarray:
        """(n, bubbles), from the corners' hat functions (corners, n), which may be complex."""
        polynomials = _polynomial_bubbles(hats, max(degree, self.series_degree))
        return self._combined(polynomials, bubble_count(len(hats), degree))

    def on_line(self, x: Floats, degree: int) -> Floats:
        """Values and slopes, (2, n, degree + 1), of two hats and then the bubbles, on [0, 1]."""
        orders = np.arange(max(degree, self.series_degree) - 1)
        centred = 2 * x[:, None] - 1
        values = (1 - centred**2) * special.eval_jacobi(orders, 1, 1, centred)
        slopes = -4 * (orders + 1) * special.eval_legendre(orders + 1, centred)
        table = np.empty((2, len(x), degree + 1))
        table[0, :, 0] = 1 - x
        table[0, :, 1] = x
        table[1, :, :2] = -1, 1
        table[..., 2:] = self._combined(np.stack([values, slopes]), degree - 1)
        return table

    def effective_degree(self, degree: int) -> int:
        """On a line, the degree of polynomials that are about as hard to integrate."""
        return max([degree, *self._degrees_on_line[: degree - 1]])

    @cached_property
    def _degrees_on_line(self) -> list[int]:
        sizes = np.abs(self.series.T)
        return [2 + int(np.flatnonzero(row >= _FAINT * row.max())[-1]) for row in sizes]

    def _combined(self, polynomials: np.ndarray, count: int) -> np.ndarray:
        terms = len(self.series)
        sums = polynomials[..., :terms] @ self.series[:, :count]
        return np.concatenate([sums, polynomials[..., terms:count]], axis=-1)


def _polynomial_bubbles(hats: np.ndarray, degree: int) -> np.ndarray:
    """Dubiner's orthogonal polynomials times the hats' product, (n, bubbles), by degree."""
    corners = len(hats)
    spare = degree - corners
    if spare < 0:
        return np.zeros((hats.shape[1], 0))
    if corners == 2:
        jacobi = _jacobi(spare, a=1, b=1, x=hats[1] - hats[0], scale=1.0)
        return np.transpose(4 * hats[0] * hats[1] * jacobi)
    terms = [(0, corners**corners * hats.prod(axis=0))]
    for level in range(1, corners):
        total = hats[: level + 1].sum(axis=0) if level < corners - 1 else 1.0
        along = 2 * hats[level] - total
        degrees_used = range(1 + spare) if level > 1 else range(1)
        factors = [
            _jacobi(spare - used, a=2 * used + 3 * level - 1, b=2, x=along, scale=total)
            for used in degrees_used
        ]
        terms = [
            (used + order, term * factor)
            for used, term in terms
            for order, factor in enumerate(factors[used])
        ]
    return np.transpose([term for _, term in sorted(terms, key=lambda pair: pair[0])])


def _jacobi(degree: int, a: int, b: int, x: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """scaleⁿ Pₙ(x / scale), up to a degree. SciPy's lose digits for complex arguments."""
    values = [np.ones_like(x), ((a - b) * scale + (a + b + 2) * x) / 2]
    for n in range(2, degree + 1):
        c = 2 * n + a + b
        last = (c - 1) * (c * (c - 2) * x + (a * a - b * b) * scale) * values[-1]
        earlier = 2 * (n + a - 1) * (n + b - 1) * c * scale**2 * values[-2]
        values.append((last - earlier) / (2 * n * (n + a + b) * (c - 2)))
    return np.array(values[: degree + 1])
