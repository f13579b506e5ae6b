"""A task as the causal method cuts it up, before it chooses any basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.causal.slab.sources import Delta, SourcePlanner
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.resolution import slab_count
from lrnn_fenics.methods.task import Task


@dataclass(frozen=True)
class SlabProblem:
    """It is the same for every attempt.

    Attributes:
        shots: How each source of each shot enters.
        disturbed: (shots, local cells): next to a source that enters as a delta.
    """

    analysis: Analysis
    census: Census
    slabs: int
    shots: Sequence[Sequence[GreenPatch | Delta]]
    disturbed: Flags

    @classmethod
    def of(cls, task: Task, slabs: int | None) -> Self:
        """Collective."""
        census = task.census
        planner = SourcePlanner(task.analysis)
        shots = [[planner.plan(source) for source in shot] for shot in task.shots]
        disturbed = np.zeros((len(shots), task.geometry.count), dtype=bool)
        for row, shot in zip(disturbed, shots, strict=True):
            for source in shot:
                row |= source.disturbed if isinstance(source, Delta) else False
        return cls(
            analysis=task.analysis,
            census=census,
            slabs=slabs or slab_count(task.analysis, census),
            shots=shots,
            disturbed=disturbed,
        )

    @property
    def duration(self) -> float:
        return self.analysis.problem.end / self.slabs

    def near_fields(self, shot: int) -> list[GreenPatch]:
        return [source for source in self.shots[shot] if isinstance(source, GreenPatch)]
