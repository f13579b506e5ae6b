"""The causal method's settings and its outline."""

from dataclasses import dataclass

from lrnn_fenics.errors import require_number
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.march import March
from lrnn_fenics.methods.causal.slab import SlabSystem
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.parallel import blas_threads
from lrnn_fenics.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Causal(NetworkMethod):
    """Local networks with a DG form that is upwind in time, solved slab by slab. The default.

    It runs on any number of ranks. Besides the settings of `NetworkMethod`:

    Args:
        penalty: Scales the impedance in the fluxes between cells. 1 is upwinding; any positive
            value is stable.
    """

    penalty: float = 1.0

    activations = ("wave", *NetworkMethod.activations)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("penalty", self.penalty, above=0)

    def run(self, task: Task) -> list[Solution]:
        with blas_threads(1):
            return March(SlabSystem(self, self.penalty, task, 1.0), task).run()
