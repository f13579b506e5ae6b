"""Any PyTorch module as features, differentiated by `torch.func`."""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch

from lrnn_fenics.errors import InputError
from lrnn_fenics.features.base import ACCELERATION, RATE, VALUE, Derivative, Features, spatial_axis
from lrnn_fenics.features.networks import ACTIVATIONS, draw_network
from lrnn_fenics.linalg.arrays import Floats

# Forward-mode differentiation keeps its nesting level in a global.
_ONE_AT_A_TIME = threading.Lock()
_BATCH = 4096


class ModuleFeatures(Features):
    """A module from (n, 1 + dim) to (n, width). It is copied, and run in float64 on the CPU."""

    kind = "network"

    def __init__(self, module: Any, dim: int) -> None:
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"network = {module!r} is not valid; give a torch.nn.Module")
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval().requires_grad_(False)
        wanted = f"it must map (n, {1 + dim}) local coordinates, time first, to (n, width) features"
        try:
            shape = tuple(self.module(torch.zeros((7, 1 + dim), dtype=torch.float64)).shape)
        except (RuntimeError, TypeError, AttributeError) as error:
            raise InputError(f"the network failed ({error}); {wanted}") from error
        if len(shape) != 2 or shape[0] != 7 or shape[1] < 2:
            raise InputError(f"the network returned shape {shape} for 7 points; {wanted}")
        self.width = shape[1]
        self._check_smooth(dim)

    def _check_smooth(self, dim: int) -> None:
        """Automatic derivatives do not see kinks, so the forms would be silently wrong."""
        points = np.full((2001, 1 + dim), 0.3)
        points[:, 0] = np.linspace(-1, 1, len(points))
        rate, acceleration = self.tabulate(points, [RATE, ACCELERATION], np.zeros((0, 0, dim)))
        gained = np.trapezoid(acceleration, points[:, 0], axis=0)
        if not np.abs(gained - (rate[-1] - rate[0])).max() <= 0.02 * np.abs(rate).max():
            raise InputError(
                "the network's derivatives jump or are not finite; use smooth activations, "
                "such as tanh, GELU or softplus in place of ReLU, and moderate weights"
            )

    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        tables = [np.empty((len(points), self.width)) for _ in derivatives]
        with _ONE_AT_A_TIME:
            for start in range(0, len(points), _BATCH):
                rows = slice(start, start + _BATCH)
                found = self._derivatives(points[rows], derivatives, along[:, rows])
                for table, derivative in zip(tables, derivatives, strict=True):
                    table[rows] = found[derivative].numpy()
        return tables

    def _derivatives(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> dict[Derivative, Any]:
        inputs = torch.tensor(points)
        tangents = torch.zeros((1 + len(along), *points.shape), dtype=torch.float64)
        tangents[0, :, 0] = 1
        if len(along):
            tangents[1:, :, 1:] = torch.tensor(along)

        def with_slope(function: Callable[[Any], Any], axis: int) -> Callable[[Any], Any]:
            # Rows do not interact, so one tangent for each row differentiates the whole batch.
            return lambda at: torch.func.jvp(function, (at,), (tangents[axis],))

        found: dict[Derivative, Any] = {}
        for derivative in sorted(derivatives, key=len, reverse=True):
            axis = spatial_axis(derivative)
            if derivative in found:
                continue
            if len(derivative) == 2:
                lower, upper = with_slope(with_slope(self.module, 0), axis)(inputs)
                found[VALUE], found[RATE] = lower
                found[axis,], found[derivative] = upper
            elif derivative:
                found[VALUE], found[derivative] = with_slope(self.module, axis)(inputs)
            else:
                found[VALUE] = self.module(inputs)
        return found


class _Activation(torch.nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def forward(self, z: Any) -> Any:
        return ACTIVATIONS[self._name].sigma(torch, z)


class _OfPosition(torch.nn.Module):
    """Ignores the time. A module that takes one is held at 0."""

    def __init__(self, module: Any, dim: int) -> None:
        super().__init__()
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval()
        try:
            self.module(torch.zeros((7, dim), dtype=torch.float64))
            self._padding = 0
        except (RuntimeError, TypeError, AttributeError, IndexError):
            self._padding = 1

    def forward(self, points: Any) -> Any:
        return self.module(torch.nn.functional.pad(points[:, 1:], (self._padding, 0)))


def spatial_features(module: Any, dim: int) -> ModuleFeatures:
    """Features of position alone, from a module of (n, dim) or of (n, 1 + dim) inputs."""
    is_module = isinstance(module, torch.nn.Module)
    return ModuleFeatures(_OfPosition(module, dim) if is_module else module, dim)


class DeepNetwork(ModuleFeatures):
    """The paper's fully connected network, from weights (inputs, outputs) and biases."""

    kind = "deep"

    def __init__(self, activation: str, layers: Sequence[tuple[Floats, Floats]]) -> None:
        self._activation = activation
        self._layers = layers
        stack = torch.nn.Sequential()
        for weights, biases in layers:
            linear = torch.nn.utils.skip_init(torch.nn.Linear, *weights.shape, dtype=torch.float64)
            linear.weight.data = torch.tensor(weights.T)
            linear.bias.data = torch.tensor(biases)
            stack.extend([linear, _Activation(activation)])
        super().__init__(stack, len(layers[0][0]) - 1)

    @property
    def activation(self) -> str:
        return self._activation

    @classmethod
    def draw(
        cls,
        activation: str,
        dim: int,
        width: int,
        depth: int,
        weight_range: float | Floats,
        rng: np.random.Generator,
    ) -> Self:
        """Later layers are scaled by their inputs' number, so that they do not saturate."""
        first = draw_network(activation, dim, width, weight_range, rng)
        layers = [(first.weights, first.biases)]
        for _ in range(1, depth):
            later = draw_network(activation, width - 1, width, float(np.mean(weight_range)), rng)
            layers.append((later.weights * np.sqrt((1 + dim) / width), later.biases))
        return cls(activation, layers)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"activation": np.array(self._activation.encode())}
        for index, (weights, biases) in enumerate(self._layers):
            arrays |= {f"weights{index}": weights, f"biases{index}": biases}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        layers = [(arrays[f"weights{i}"], arrays[f"biases{i}"]) for i in range(len(arrays) // 2)]
        return cls(np.asarray(arrays["activation"]).item().decode(), layers)
