"""A reference for gridded rock between walls, which shares no code with the solvers.

Each interval of the grid is a spectral element, in which the rock is smooth. Runge and Kutta's
method of order 4 steps in time.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from lrnn_fenics.linalg.arrays import Floats


class _Axis:
    """Matrices from the unknowns to each element's own Gauss–Lobatto points."""

    def __init__(self, count: int, step: float, degree: int) -> None:
        highest = legendre.Legendre.basis(degree)
        nodes = np.concatenate([[-1], highest.deriv().roots().real, [1]])
        self._series = np.linalg.inv(legendre.legvander(nodes, degree))
        self._step = step
        self._count = count
        self.weights = np.tile(step / (degree * (degree + 1) * highest(nodes) ** 2), count)
        index = (degree * np.arange(count)[:, None] + np.arange(degree + 1)).ravel()
        self.values = sparse.eye_array(degree * count + 1, format="csr")[index]
        slopes = legendre.legval(nodes, legendre.legder(self._series)).T * 2 / step
        self.slopes = sparse.kron(sparse.eye_array(count), slopes) @ self.values
        ends = sparse.eye_array(count + 1, format="csr")[
            (np.arange(count)[:, None] + [0, 1]).ravel()
        ]
        hats = np.column_stack([1 - nodes, 1 + nodes]) / 2
        self.from_grid = sparse.kron(sparse.eye_array(count), hats) @ ends

    def at(self, x: float) -> Floats:
        element = min(int(x / self._step), self._count - 1)
        local = legendre.legval(2 * (x / self._step - element) - 1, self._series)
        return local @ self.values[element * len(local) : (element + 1) * len(local)]


def traces(
    rock: Sequence[Floats],
    spacing: float,
    field: str,
    fixed: Sequence[tuple[bool, bool]],
    source: tuple[Floats, Callable[[float], float]],
    receivers: Floats,
    times: Floats,
    degree: int = 5,
) -> Floats:
    """Shape (times, receivers), at even times from 0.

    Args:
        rock: ξ, γ, η and ρ at the grid's nodes, between which each is linear.
        fixed: Whether the low and the high end of each axis has u = 0, or else ∂u/∂n = 0.
        source: Its position and its wavelet.
    """
    axes = [_Axis(count - 1, spacing, degree) for count in rock[0].shape]

    def product(factors: Sequence[sparse.sparray]) -> sparse.csr_array:
        return sparse.csr_array(reduce(sparse.kron, factors))

    def at(point: Floats) -> Floats:
        return reduce(np.kron, [axis.at(x) for axis, x in zip(axes, point, strict=True)])

    speed, gamma, eta, density = (product([a.from_grid for a in axes]) @ r.ravel() for r in rock)
    m = density if field == "displacement" else 1 / (density * speed**2)
    volumes = reduce(np.kron, [a.weights for a in axes])
    values = product([a.values for a in axes])
    mass = values.T @ (volumes * m)
    friction = values.T @ (volumes * m * gamma)
    gradient = [product([b.slopes if b is a else b.values for b in axes]) for a in axes]
    stiffness, viscosity = (
        sum(d.T @ (d * (volumes * m * modulus)[:, None]) for d in gradient)
        for modulus in (speed**2, eta)
    )
    is_free = np.ones([axis.values.shape[1] for axis in axes])
    for axis, ends in enumerate(fixed):
        np.moveaxis(is_free, axis, 0)[[end for end in (0, -1) if ends[end]]] = 0
    inverse = sparse.diags_array(is_free.ravel() / mass)
    spring = inverse @ stiffness
    drag = inverse @ (viscosity + sparse.diags_array(friction))
    pull = -sparse.hstack([spring, drag], format="csr")
    position, wavelet = source
    readings = np.array([at(point) for point in receivers])
    load = inverse @ at(position) * (at(position) @ (mass / (values.T @ volumes)))

    def slope(time: float, state: Floats) -> Floats:
        return np.append(state[len(load) :], pull @ state + wavelet(time) * load)

    # Gershgorin's bounds keep the steps stable.
    fastest = max(np.sqrt(abs(spring).sum(axis=1).max()), abs(drag).sum(axis=1).max())
    count = max(4, int(times[1] * fastest / 2.5) + 1)
    step = times[1] / count
    state = np.zeros(2 * len(load))
    rows = []
    for start in times:
        rows.append(readings @ state[: len(load)])
        for time in start + step * np.arange(count):
            first = slope(time, state)
            second = slope(time + step / 2, state + step / 2 * first)
            third = slope(time + step / 2, state + step / 2 * second)
            fourth = slope(time + step, state + step * third)
            state += step / 6 * (first + 2 * (second + third) + fourth)
    return np.array(rows)
