"""One hidden layer of tanh or sine neurons, with derivatives in closed form."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.features.base import Derivative, Features, spatial_axis
from lrnn_fenics.linalg.arrays import Floats


class _HiddenLayer(Features):
    """σ(points @ weights + biases), with weights (1 + dim, width)."""

    def __init__(self, weights: Floats, biases: Floats) -> None:
        self.weights, self.biases, self.width = weights, biases, len(biases)

    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        """The derivatives of σ of the given orders, up to 2."""
        raise NotImplementedError

    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        orders = {len(axes) for axes in derivatives}
        sigma = self._activation(points @ self.weights + self.biases, orders)
        slopes = (
            [1.0, *(along @ self.weights[1:])] if any(map(spatial_axis, derivatives)) else [1.0]
        )
        return [
            sigma[len(d)] * (self.weights[0] ** d.count(0) * slopes[spatial_axis(d)])
            for d in derivatives
        ]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, "biases": self.biases}


class TanhNetwork(_HiddenLayer):
    kind = "tanh"

    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        sigma = {0: np.tanh(z)}
        if orders - {0}:
            sigma[1] = 1 - sigma[0] ** 2
        if 2 in orders:
            sigma[2] = -2 * sigma[0] * sigma[1]
        return sigma


class SineNetwork(_HiddenLayer):
    kind = "sine"

    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        sigma = {0: np.sin(z)} if orders - {1} else {}
        if 1 in orders:
            sigma[1] = np.cos(z)
        if 2 in orders:
            sigma[2] = -sigma[0]
        return sigma


def draw_network(
    activation: str, dim: int, width: int, weight_range: float | Floats, rng: np.random.Generator
) -> TanhNetwork | SineNetwork:
    """Weights from U(−r, r), with one r or one for each input.

    Tanh biases come from the same range, as in the paper; sine biases are phases in ±π.
    """
    ranges = np.broadcast_to(weight_range, 1 + dim)
    weights = ranges[:, None] * rng.uniform(-1, 1, (1 + dim, width))
    unit_biases = rng.uniform(-1, 1, width)
    if activation == "tanh":
        return TanhNetwork(weights, ranges.mean() * unit_biases)
    return SineNetwork(weights, np.pi * unit_biases)
