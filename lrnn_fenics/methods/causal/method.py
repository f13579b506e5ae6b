"""The causal method's settings and its outline."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import TooLargeError, require_number
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.march.run import March
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution, worst_estimate

# An estimate above the tolerance leads to another solve with larger bases, while that pays.
_MOST_ATTEMPTS, _WORTHWHILE_GAIN, _LARGEST_STEP = 3, 3.0, 30.0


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
            solutions, can_refine = self._attempt(task, 1.0)
            margin, gain = 1.0, np.inf
            for attempt in range(2, 1 + _MOST_ATTEMPTS):
                estimate = worst_estimate(solutions)
                if not (estimate > self.tolerance and can_refine and gain > _WORTHWHILE_GAIN):
                    break
                margin *= min(3 * estimate / self.tolerance, _LARGEST_STEP)
                try:
                    solutions, can_refine = self._attempt(task, margin)
                except TooLargeError:
                    break  # The caller warns that the estimate exceeds the tolerance.
                gain = estimate / worst_estimate(solutions)
                for solution in solutions:
                    solution.report.diagnostics["attempts"] = attempt
        return solutions

    def _attempt(self, task: Task, margin: float) -> tuple[list[Solution], bool]:
        system = SlabSystem(self, self.penalty, task, margin)
        return March(system, task).run(), system.can_refine
