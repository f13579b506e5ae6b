"""One hidden layer of neurons, with derivatives in closed form.

To add an activation, write a `HiddenLayer` and list it in ACTIVATIONS. The allowed settings,
drawing, saved solutions and deep networks all follow from that table.
"""

from abc import abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from lrnn_fenics.features.base import Derivative, Features, spatial_axis
from lrnn_fenics.linalg.arrays import Floats


class HiddenLayer(Features):
    """σ(points @ weights + biases), with weights (1 + dim, width)."""

    bias_range: ClassVar[float | None] = None
    """Biases are drawn within ± this; by default, as in the paper, within the weights' range."""

    def __init__(self, weights: Floats, biases: Floats) -> None:
        self.weights = weights
        self.biases = biases
        self.width = len(biases)

    @staticmethod
    @abstractmethod
    def sigma(library: ModuleType, z: Any) -> Any:
        """σ(z), written with the functions of `library`, which is NumPy or PyTorch."""

    @staticmethod
    @abstractmethod
    def gauss_points(weight_range: float) -> float:
        """How many points along an axis integrate products of neurons with such weights."""

    @abstractmethod
    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        """The derivatives of σ of the given orders, up to 2."""

    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        orders = {len(axes) for axes in derivatives}
        sigma = self._activation(points @ self.weights + self.biases, orders)
        slopes = [1.0]
        if any(map(spatial_axis, derivatives)):
            slopes.extend(along @ self.weights[1:])
        return [
            sigma[len(d)] * (self.weights[0] ** d.count(0) * slopes[spatial_axis(d)])
            for d in derivatives
        ]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, "biases": self.biases}


class TanhNetwork(HiddenLayer):
    kind = "tanh"

    @staticmethod
    def sigma(library: ModuleType, z: Any) -> Any:
        return library.tanh(z)

    @staticmethod
    def gauss_points(weight_range: float) -> float:
        return 9 * weight_range  # Its poles lie near the real axis.

    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        sigma = {0: np.tanh(z)}
        if orders - {0}:
            sigma[1] = 1 - sigma[0] ** 2
        if 2 in orders:
            sigma[2] = -2 * sigma[0] * sigma[1]
        return sigma


class SineNetwork(HiddenLayer):
    kind = "sine"
    bias_range = np.pi

    @staticmethod
    def sigma(library: ModuleType, z: Any) -> Any:
        return library.sin(z)

    @staticmethod
    def gauss_points(weight_range: float) -> float:
        return weight_range + 3

    def _activation(self, z: Floats, orders: set[int]) -> dict[int, Floats]:
        sigma = {0: np.sin(z)} if orders - {1} else {}
        if 1 in orders:
            sigma[1] = np.cos(z)
        if 2 in orders:
            sigma[2] = -sigma[0]
        return sigma


ACTIVATIONS: dict[str, type[HiddenLayer]] = {
    layer.kind: layer for layer in (TanhNetwork, SineNetwork)
}


def draw_network(
    activation: str, dim: int, width: int, weight_range: float | Floats, rng: np.random.Generator
) -> HiddenLayer:
    """Weights from U(−r, r), with one r or one for each input."""
    layer = ACTIVATIONS[activation]
    ranges = np.broadcast_to(weight_range, 1 + dim)
    weights = ranges[:, None] * rng.uniform(-1, 1, (1 + dim, width))
    biases = (layer.bias_range or ranges.mean()) * rng.uniform(-1, 1, width)
    return layer(weights, biases)
