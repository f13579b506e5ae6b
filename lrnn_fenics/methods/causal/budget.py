"""What the tolerance asks of each part of the causal method, and whether that fits in memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.features.sizing import polynomial_count
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.scene import Scene
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.resolution import WAVELET_LEVEL
from lrnn_fenics.methods.settings import NetworkMethod


@dataclass(frozen=True)
class Budget:
    """The relative size of the basis directions that are dropped, and the solvers' residuals."""

    threshold: float
    reach: float
    """Multiplies the highest frequency of the other data: a pulse's spectrum has no end."""
    residual: float
    companion_residual: float | None
    """None if there is to be no companion."""

    @classmethod
    def of(cls, settings: NetworkMethod, task: Task, scene: Scene, margin: float) -> Self:
        """With a `margin` above 1, for a second, finer attempt. Collective."""
        tolerance, dim, slabs = settings.tolerance, task.geometry.dim, scene.slabs
        rock, spectrum = scene.medium.slowest, scene.spectrum
        fixed = settings.own_width(dim) is not None
        wear = _wear(task, scene, spectrum.flat_frequency(rock))
        reach = 1.0 if fixed else (margin * wear) ** tuning.REACH
        margin *= _wear(task, scene, np.array(spectrum.wavelet_limit(WAVELET_LEVEL)))
        losses = tuning.THRESHOLD_FOR_LOSSES * np.sqrt(tolerance / slabs)
        threshold = min(tuning.THRESHOLD[dim] * tolerance, losses) / margin
        part = tuning.RESIDUAL_AT_A_FIXED_WIDTH if fixed else tuning.RESIDUAL[dim] / margin
        residual = tolerance * min(part, 3 / slabs)
        # The field at a delta, or a swell under a spike, dwarfs what the sweeps must get right.
        deltas = task.geometry.comm.allreduce(bool(scene.disturbed.any()))
        if deltas or (spectrum.data_wavenumber and dim > 1 and not fixed):
            residual /= 10
        companion = min(tuning.COMPANION_RESIDUAL, tuning.COMPANION_DRIFT[dim] / slabs)
        alone = fixed and task.problem.receivers is None
        return cls(threshold, reach, max(residual, 1e-13), None if alone else companion)

    def require_memory(
        self, task: Task, kinds: CellKinds, widths: Floats, degree: int, points: int, slabs: int
    ) -> None:
        """Refuse a run whose owned cells' estimated `widths` are too much for it. Collective."""
        geometry, widest = task.geometry, widths.max(initial=0)
        rows, transfers = (
            (widths[np.unique(labels, return_index=True)[1]] ** 2).sum()
            for labels in (kinds.rows, kinds.transfers)
        )
        kept = slabs if task.keep is None else len(task.keep)
        each = 4.0 if self.residual > tuning.SINGLE_PRECISION_RESIDUAL else 8
        if self.companion_residual is not None:
            each += 4 * tuning.COMPANION
        blocks = rows * (geometry.reference.facet_count * each + 10)
        vectors = widths.sum() * len(task.shots) * (kept + 80)
        columns = min(widest, polynomial_count(degree, 1 + geometry.dim))
        tables = 12.0 * points ** (1 + geometry.dim) * columns + 30 * widest**2
        with collective(geometry.comm):
            require_memory(
                blocks + 12 * transfers + 8 * (vectors + tables + 30.0 * slabs),
                f"the causal method on {geometry.owned:,} cells of about {widest:.0f} features, "
                f"with {kept:,} of {slabs:,} slabs kept,",
                "keep fewer times, loosen the tolerance, use fewer cells, slabs, features or "
                "quadrature points, or spread the run over more machines",
            )


def _wear(task: Task, scene: Scene, omega: Floats) -> float:
    """About how many times one slab's error a wave gathers before the rock damps it."""
    rock = scene.medium.slowest
    rates = (rock.gamma + rock.eta * np.abs(rock.wavenumber(1j * omega)) ** 2) / 2
    weakest = min(
        task.geometry.comm.allgather(np.where(omega > 0, rates, np.inf).min(initial=np.inf))
    )
    journey = min(scene.slabs / (1 + weakest * task.problem.end), tuning.LONGEST_JOURNEY)
    return float(max(1.0, journey / tuning.SHORT_JOURNEY) ** tuning.WEAR)
