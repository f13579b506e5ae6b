"""How many features a wave needs, by analogy with polynomials."""

from math import comb

import numpy as np
from scipy import special

from lrnn_fenics.linalg.arrays import Floats, Ints


def degree_needed(phases: Floats, weights: Floats, threshold: float, most: int) -> int:
    """The degree that leaves less than `threshold` of each weight · sin(phase · y), |y| ≤ 1."""
    degrees = np.arange(1, most + 1)[:, None]
    # Chebyshev coefficients are Bessel functions, which fall once the degree passes the phase.
    sizes = (weights * special.jv(degrees, np.minimum(phases, degrees))).max(axis=1)
    return max(2, int((sizes > threshold).sum()))


def phase_of_degree(degrees: Ints, size: Floats | float) -> Floats:
    """About the phase b at which sin(b · y) has a Chebyshev coefficient `size` of these degrees."""
    return 2 * (size * special.factorial(degrees)) ** (1 / degrees)


def polynomial_count[T: (float, Floats)](degree: T, variables: int) -> T:
    """The dimension of the polynomials of a total degree, which may be fractional."""
    return special.binom(degree + variables, variables)


def degree_of_width(width: int, variables: int) -> float:
    """The inverse of `polynomial_count`."""
    whole = next(p for p in range(1, width + 1) if comb(p + variables, variables) >= width)
    below = comb(whole - 1 + variables, variables)
    above = comb(whole + variables, variables)
    return whole - (above - width) / (above - below)


def wave_count[T: (float, Floats)](degree: T, dim: int) -> T:
    """The dimension of the polynomials of a degree that solve the wave equation."""
    return polynomial_count(degree, dim) + polynomial_count(degree - 1, dim)
