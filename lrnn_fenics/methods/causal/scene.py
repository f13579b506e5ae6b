"""What the causal method finds out about a task before it chooses any basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.features.green import NearField
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.slab.sources import Delta, SourcePlanner
from lrnn_fenics.methods.resolution import problem_spectrum, slab_count
from lrnn_fenics.problem.spectrum import Spectrum


@dataclass(frozen=True)
class Scene:
    """It is the same for every attempt.

    Attributes:
        shots: How each source of each shot enters.
        disturbed: (shots, local cells): next to a source that enters as a delta.
    """

    medium: Medium
    layer: DampingLayer
    spectrum: Spectrum
    slabs: int
    shots: Sequence[Sequence[NearField | Delta]]
    disturbed: Flags

    @classmethod
    def of(cls, task: Task, tolerance: float, slabs: int | None) -> Self:
        """Collective."""
        problem, geometry = task.problem, task.geometry
        medium, sources = Medium(problem, geometry), [s for shot in task.shots for s in shot]
        spectrum = problem_spectrum(problem, geometry, sources, tolerance)
        slabs = slabs or slab_count(spectrum, geometry, medium, problem.end)
        plan = SourcePlanner(problem, geometry, medium).plan
        shots = [[plan(source, tolerance) for source in shot] for shot in task.shots]
        disturbed = np.zeros((len(shots), geometry.count), dtype=bool)
        for row, shot in zip(disturbed, shots, strict=True):
            for source in shot:
                row |= source.disturbed if isinstance(source, Delta) else False
        return cls(medium, DampingLayer(problem, geometry), spectrum, slabs, shots, disturbed)

    def near_fields(self, shot: int) -> list[NearField]:
        return [source for source in self.shots[shot] if isinstance(source, NearField)]
