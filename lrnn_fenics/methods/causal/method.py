"""The causal method's settings."""

from dataclasses import dataclass
from typing import Any

from lrnn_fenics.methods.base import Method, Task
from lrnn_fenics.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Causal(Method):
    tolerance: float = 1e-3
    slabs: int | None = None
    width: int | None = None
    depth: int = 1
    activation: str | None = None
    weight_range: float | None = None
    network: Any = None
    seed: int = 0
    penalty: float | None = None
    quadrature: int | None = None

    def run(self, task: Task) -> list[Solution]:
        raise NotImplementedError
