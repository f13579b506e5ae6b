"""From amplitudes a to the signal Re Σ a exp(st), as one real product of matrices."""

import numpy as np

from lrnn_fenics.linalg.arrays import Floats


def oscillations(exponents: np.ndarray, times: Floats, order: int = 0) -> Floats:
    """(times, 2 · exponents): it takes pairs (Re a, Im a) to a derivative of Re Σ a exp(st)."""
    return np.conj(exponents**order * np.exp(np.outer(times, exponents))).view(float)


def pairs(amplitudes: np.ndarray) -> Floats:
    """Real and imaginary parts in turn, (2 · count, n), as `oscillations` takes them."""
    flat = amplitudes.reshape(len(amplitudes), -1)
    return np.stack([flat.real, flat.imag], axis=1).reshape(2 * len(flat), -1)
