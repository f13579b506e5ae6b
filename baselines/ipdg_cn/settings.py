"""The baseline's settings, and its defaults for the mesh and the step."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.features.sizing import phase_of_degree
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.spectrum import Spectrum

# The part of a wavelet above the frequency that decides the phase error.
_LEVEL = 0.4
_FEWEST_STEPS, _HIGHEST_DEGREE = 32, 10


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `ipdg_cn.solve`, which describes them."""

    degree: int = 2
    penalty: float | None = None
    steps: int | None = None
    tolerance: float = 1e-3
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_count("degree", self.degree)
        if self.degree > _HIGHEST_DEGREE:
            raise InputError(f"degree = {self.degree} is too high; give 1 to {_HIGHEST_DEGREE}")
        require_number("tolerance", self.tolerance, above=0)
        if self.penalty is not None:
            require_number("penalty", self.penalty, above=0)
        if self.steps is not None:
            require_count("steps", self.steps)
        if not isinstance(self.petsc_options, Mapping):
            raise InputError(
                f"petsc_options = {self.petsc_options!r} is not a table; "
                'write it like { ksp_type = "preonly", pc_type = "cholesky" }'
            )

    @property
    def penalty_factor(self) -> float:
        """27 for degree 2, and growing as the trace inequality does."""
        return self.penalty or 3.0 * (self.degree + 1) ** 2

    def cell_sizes(self, spectrum: Spectrum, medium: Medium, tolerance: float) -> Floats:
        wavelet = np.abs(medium.slowest.wavenumber(1j * spectrum.wavelet_limit(_LEVEL)))
        wavenumber = np.maximum(wavelet, spectrum.flat_wavenumber(medium.slowest))
        with np.errstate(divide="ignore"):
            sizes = 2 * phase_of_degree(np.array(self.degree + 1), tolerance / 3) / wavenumber
        return np.where(medium.uniform, sizes, np.minimum(sizes, self.degree * medium.spacing))

    def step_count(self, spectrum: Spectrum, flat_frequency: float, end: float) -> int:
        """Crank–Nicolson loses (ωτ)²/12 of each radian, over a journey of about half the run."""
        radians = max(spectrum.wavelet_limit(_LEVEL), flat_frequency) * end
        wanted = radians * np.sqrt(radians / (16 * self.tolerance))
        return self.steps or max(_FEWEST_STEPS, int(np.ceil(wanted)))
