"""What the tolerance asks of each part of the causal method."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.slabs import SlabProblem
from lrnn_fenics.methods.settings import NetworkMethod


@dataclass(frozen=True)
class Budget:
    """The relative size of the basis directions that are dropped, and the solvers' residuals."""

    threshold: float
    reach: float
    """Multiplies the highest frequency of the other data: a pulse's spectrum has no end."""
    residual: float
    embedded_residual: float | None
    """None if there is to be no embedded solution."""

    @classmethod
    def of(cls, settings: NetworkMethod, slab_problem: SlabProblem, margin: float) -> Self:
        """With a `margin` above 1, for a second, finer attempt. Collective."""
        analysis = slab_problem.analysis
        tolerance = settings.tolerance
        dim = analysis.problem.dim
        slabs = slab_problem.slabs
        fixed = settings.own_width(dim) is not None
        wear = _wear(slab_problem, analysis.data.highest_frequency(analysis.rock.slowest))
        reach = 1.0 if fixed else (margin * wear) ** tuning.REACH
        margin *= _wear(slab_problem, np.array(analysis.spectrum.highest))
        losses = tuning.THRESHOLD_FOR_LOSSES * np.sqrt(tolerance / slabs)
        threshold = min(tuning.THRESHOLD[dim] * tolerance, losses) / margin
        part = tuning.RESIDUAL_AT_A_FIXED_WIDTH if fixed else tuning.RESIDUAL[dim] / margin
        residual = tolerance * min(part, 3 / slabs)
        # The field at a delta, or a swell under a spike, dwarfs what the sweeps must get right.
        deltas = analysis.geometry.comm.allreduce(bool(slab_problem.disturbed.any()))
        if deltas or (analysis.problem.has_data and dim > 1 and not fixed):
            residual /= 10
        embedded = min(tuning.EMBEDDED_RESIDUAL, tuning.EMBEDDED_DRIFT[dim] / slabs)
        alone = fixed and analysis.problem.receivers is None
        return cls(threshold, reach, max(residual, 1e-13), None if alone else embedded)


def _wear(slab_problem: SlabProblem, omega: Floats) -> float:
    """About how many times one slab's error a wave gathers before the rock damps it."""
    analysis = slab_problem.analysis
    rock = analysis.rock.slowest
    rates = (rock.gamma + rock.eta * np.abs(rock.wavenumber(1j * omega)) ** 2) / 2
    lasting = np.where(omega > 0, 1 / (1 + rates * analysis.problem.end), 0.0)
    journey = min(slab_problem.slabs * analysis.largest(lasting), tuning.LONGEST_JOURNEY)
    return float(max(1.0, journey / tuning.SHORT_JOURNEY) ** tuning.WEAR)
