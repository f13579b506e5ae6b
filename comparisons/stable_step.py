"""The longest time steps with which devito_kernels.py is stable.

The usual bound takes the fastest rock to be everywhere. Where that rock is a thin bed, or the
overshoot of a filter, the operator's largest eigenvalue allows a longer step.

Devito's environment imports this, so it needs only NumPy and SciPy.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse.linalg import LinearOperator, eigsh

from comparisons.time_dispersion import Floats

# Lanczos approaches the eigenvalue from below.
_EIGENVALUE_TOLERANCE = 3e-3
_SAFETY = 0.995


def difference_weights(offsets: Floats, derivative: int) -> Floats:
    """The derivatives at zero of the Lagrange polynomials on these nodes."""
    weights = []
    for node in offsets:
        others = offsets[offsets != node]
        weights.append(np.polyder(np.poly(others), derivative)[-1] / np.prod(node - others))
    return np.array(weights)


def _largest_eigenvalue(operator: Callable[[Floats], Floats], shape: tuple[int, ...]) -> float:
    size = int(np.prod(shape))
    flat = LinearOperator((size, size), lambda u: operator(u.reshape(shape)).ravel(), dtype=float)
    # The fastest mode changes its sign from node to node.
    checkerboard = (-1.0) ** np.indices(shape).sum(axis=0).ravel()
    values = eigsh(
        flat, k=1, which="LA", v0=checkerboard, tol=_EIGENVALUE_TOLERANCE, return_eigenvectors=False
    )
    return float(values[0])


def _longest(elastic: float, viscous: float) -> float:
    """Von Neumann's condition on the two operators' largest eigenvalues: λ τ² + 4 μ τ ≤ 4."""
    return _SAFETY * float(np.roots([elastic, 4 * viscous, -4]).max())


def for_laplacian(
    squared_speeds: Floats, eta: float, spacing: float, order: int, has_strike: bool = False
) -> float:
    """For u_tt = c² Δu + η Δu_t. With a strike, there is a third axis along which c is constant."""
    weights = difference_weights(np.arange(order + 1.0) - order / 2, 2) / spacing**2
    speeds = np.sqrt(squared_speeds)

    def symmetrised(u: Floats) -> Floats:
        in_plane = sum(correlate1d(speeds * u, weights, a, mode="constant") for a in (0, 1))
        return has_strike * abs(weights).sum() * squared_speeds * u - speeds * in_plane

    elastic = _largest_eigenvalue(symmetrised, speeds.shape)
    return _longest(elastic, eta * (2 + has_strike) * abs(weights).sum())


def for_fluxes(stiffnesses: Sequence[Floats], eta: float, spacing: float, order: int) -> float:
    """For u_tt = ∇·(ξ² ∇u + η ∇u_t), with each axis's ξ² half a node on along it."""
    weights = difference_weights(np.arange(order) - (order - 1) / 2, 1) / spacing

    def operator(u: Floats) -> Floats:
        total = np.zeros_like(u)
        for axis, stiffness in enumerate(stiffnesses):
            flux = stiffness * correlate1d(u, weights, axis, mode="constant", origin=-1)
            total -= correlate1d(flux, weights, axis, mode="constant")
        return total

    elastic = _largest_eigenvalue(operator, stiffnesses[0].shape)
    return _longest(elastic, eta * 2 * abs(weights).sum() ** 2)
