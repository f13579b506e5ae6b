"""A family is a basis that similar cells share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import rq

from lrnn_fenics.features.base import Features
from lrnn_fenics.features.orthonormal import NOISE, orthonormalise
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.geometry.reference import ReferenceCell, quadrature
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.blocks import LANE
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.scales import DataScales
from lrnn_fenics.problem.spectrum import Spectrum

# Where spectra are sampled, as parts of their highest frequency.
SAMPLES = np.linspace(0, 1, 41)[1:]


@dataclass(frozen=True)
class Family:
    """A basis, with what the form needs to know about it.

    Attributes:
        kept: How many of its functions are unknowns. The others carry the particular solution.
        solves_equation: Whether every function solves the homogeneous equation exactly.
        particular: (width, width − kept); takes the moments of f to the particular solution.
        embedded: How many of its functions the embedded solution has, if not the usual part.
    """

    basis: Basis
    kept: int
    time_points: int
    space_points: int
    solves_equation: bool = False
    weight_range: float | None = None
    particular: Floats | None = None
    embedded: int | None = None

    @property
    def leading(self) -> int:
        """How many functions the embedded solution has. They come in order of their importance."""
        return self.embedded or max(1, int(tuning.EMBEDDED * self.kept))


@dataclass(frozen=True)
class Recipe:
    """What the families of one solve have in common."""

    settings: NetworkMethod
    reference: ReferenceCell
    spectrum: Spectrum
    data: DataScales
    """In each local cell."""
    duration: float
    threshold: float
    graded: bool
    """Whether an embedded solution needs each basis in order of its functions' importance."""

    def orthonormalise(
        self,
        features: Features,
        degrees: tuple[int, int],
        stretch: Floats,
        importance: Floats | None = None,
        width: int | None = None,
    ) -> Basis:
        points, weights = quadrature(self.reference.cell_type, degrees[1] + 1)
        basis = orthonormalise(
            features,
            degrees[0] + 1,
            self.reference.to_regular(points) @ stretch,
            weights,
            importance=importance,
            threshold=NOISE if importance is None else self.threshold,
            width=width,
            multiple_of=1 if importance is None or width else LANE,
        )
        if not (self.graded and isinstance(features, Polynomials)):
            return basis
        # Principal directions mix the degrees. A triangular combination keeps their order.
        assert basis.combination is not None and basis.offset is not None
        rotation = rq(basis.combination[1:], mode="economic")[1].T
        return Basis(features, basis.combination @ rotation, basis.offset @ rotation)
