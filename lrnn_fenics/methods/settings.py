"""The settings that all network methods share, and the features that they describe."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.features.base import Features
from lrnn_fenics.features.networks import ACTIVATIONS, draw_network
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.geometry.sampling import RockSamples
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods import resolution
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Method
from lrnn_fenics.problem.scales import DataScales


@dataclass(frozen=True, kw_only=True)
class NetworkMethod(Method):
    """Settings left as None are chosen from the problem, and reported with the solution.

    Args:
        tolerance: The relative error to aim for. A larger error estimate gives a warning.
        slabs: The number of equal time slabs.
        width: The number of features in each space-time cell.
        depth: Hidden layers. More than one needs PyTorch.
        activation: "tanh", "sine" or "polynomial"; for the causal method also "wave".
        weight_range: Hidden weights are drawn from U(−weight_range, weight_range).
        network: A `torch.nn.Module` from (n, 1 + dim) local coordinates, time first and each in
            about [−1, 1], to (n, width) features. It replaces the four settings above.
        seed: Fixes the random draws.
        quadrature: Gauss points for each axis of a space-time cell.
    """

    tolerance: float = 1e-3
    slabs: int | None = None
    width: int | None = None
    depth: int = 1
    activation: str | None = None
    weight_range: float | None = None
    network: Any = None
    seed: int = 0
    quadrature: int | None = None

    activations: ClassVar[tuple[str, ...]] = (*ACTIVATIONS, "polynomial")

    def __post_init__(self) -> None:
        require_number("tolerance", self.tolerance, at_least=1e-9)
        if self.tolerance >= 1:
            raise InputError(f"tolerance = {self.tolerance} is relative; give a number below 1")
        for name, least in (("slabs", 1), ("width", 2), ("quadrature", 2)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        require_count("depth", self.depth)
        require_count("seed", self.seed, 0)
        if self.weight_range is not None:
            require_number("weight_range", self.weight_range, above=0)
        if self.activation not in (None, *self.activations):
            known = ", ".join(self.activations)
            raise InputError(f"activation = {self.activation!r} is unknown; choose from {known}")
        drawn = self.depth > 1 or self.weight_range is not None
        if self.activation in ("polynomial", "wave") and drawn:
            raise InputError(
                f"{self.activation} features have no depth or weight_range; leave those out, "
                f"or choose {' or '.join(ACTIVATIONS)}"
            )
        if self.network is not None and (drawn or self.width or self.activation):
            raise InputError(
                "a network fixes its own width, depth, activation and weight_range; leave those out"
            )
        if (self.depth > 1 or self.network is not None) and not find_spec("torch"):
            raise InputError(
                "depth above 1, or a network of your own, needs PyTorch; "
                "run: pip install torch (the [torch] extra)"
            )

    def cell_sizes(self, analysis: Analysis, rock: RockSamples, data: DataScales) -> Floats:
        return resolution.cell_sizes(analysis, rock, data)

    def draw_features(
        self,
        activation: str,
        dim: int,
        width: int,
        weight_range: float | Floats,
        rng: np.random.Generator,
    ) -> Features:
        if self.network is not None or self.depth > 1:
            from lrnn_fenics.features import pytorch  # Slow to import, and optional.

            if self.network is not None:
                return pytorch.ModuleFeatures(self.network, dim)
            return pytorch.DeepNetwork.draw(activation, dim, width, self.depth, weight_range, rng)
        if activation == "polynomial":
            return Polynomials.lowest(dim, width)
        return draw_network(activation, dim, width, weight_range, rng)

    def own_width(self, dim: int) -> int | None:
        """The width, if the user fixed it directly or through a network."""
        if self.network is None:
            return self.width
        return self.draw_features("", dim, 0, 0.0, np.random.default_rng(self.seed)).width
