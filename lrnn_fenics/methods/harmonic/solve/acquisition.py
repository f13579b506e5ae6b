"""What drives each shot, and where it is recorded."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.loads.source_terms import DistributedSources, PointSources


@dataclass(frozen=True)
class Excitation:
    """One s, with the strengths there of each point source, and of each load of the data."""

    s: complex
    sources: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class Acquisition:
    """Sources and receivers, located in the whole mesh.

    Attributes:
        receivers: The problem's, or if it has none, points that probe the field.
        channels: The indices of the receivers that record each shot, (shots, channels).
    """

    sources: PointSources
    data: DistributedSources
    receivers: Points
    channels: Ints
    has_receivers: bool
    interfaces: Interfaces

    def excitations(self, exponents: np.ndarray) -> list[Excitation]:
        strengths = self.sources.strengths(exponents), self.data.strengths(exponents)
        return [Excitation(*row) for row in zip(exponents, *strengths, strict=True)]
