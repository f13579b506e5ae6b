"""What the tolerance asks of each part of the causal method, and whether that fits in memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.features.sizing import polynomial_count
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.settings import NetworkMethod

# Basis directions are dropped below this part of the tolerance.
_THRESHOLD = {1: 0.03, 2: 0.18, 3: 0.12}
# Single precision halves the cost of a sweep, and is good to about this residual.
_SINGLE_PRECISION_RESIDUAL = 9e-7


@dataclass(frozen=True)
class Budget:
    """The relative size of the basis directions that are dropped, and the solver's residual."""

    threshold: float
    residual: float

    @classmethod
    def of(cls, settings: NetworkMethod, dim: int, slabs: int, deltas: bool, margin: float) -> Self:
        tolerance = settings.tolerance
        # Each slab loses about the square of its error in energy, and the losses add up.
        threshold = min(_THRESHOLD[dim] * tolerance, 0.06 * np.sqrt(tolerance / slabs)) / margin
        # A user who fixes the width may be after more than the tolerance.
        residual = tolerance / (1e5 if settings.own_width(dim) else 30 * margin)
        residual = min(residual, 3 * tolerance / slabs)
        if deltas:
            residual /= 10  # The field at a delta dwarfs the one that the receivers see.
        return cls(threshold, max(residual, 1e-13))

    @property
    def dtype(self) -> type:
        """The precision of the sweeps."""
        return np.float32 if self.residual > _SINGLE_PRECISION_RESIDUAL else np.float64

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
        blocks = rows * (geometry.reference.facet_count * np.dtype(self.dtype).itemsize + 10)
        vectors = widths.sum() * len(task.shots) * (kept + 80)
        columns = min(widest, polynomial_count(degree, 1 + geometry.dim))
        tables = 12.0 * points ** (1 + geometry.dim) * columns + 30 * widest**2
        with collective(geometry.comm):
            require_memory(
                blocks + 8 * (transfers + vectors + tables + 30.0 * slabs),
                f"the causal method on {geometry.owned:,} cells of about {widest:.0f} features, "
                f"with {kept:,} of {slabs:,} slabs kept,",
                "keep fewer times, loosen the tolerance, use fewer cells, slabs, features or "
                "quadrature points, or spread the run over more machines",
            )
