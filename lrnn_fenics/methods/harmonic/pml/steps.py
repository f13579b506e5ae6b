"""How thick each step of a perfectly matched layer is.

A step is one linear element, integrated at its midpoint, of complex thickness 2 / qⱼ(s). Steps in a
row reflect exactly Π ((q − qⱼ) / (q + qⱼ))² of a wave that decays as exp(−qx) across them. Each qⱼ
is αⱼ κ(s) + βⱼ, which is analytic in s, so that what is left is a causal echo.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.problem.moduli import wavenumber_squared
from lrnn_fenics.problem.spectrum import Spectrum

_MOST_STEPS = 32
# Rough rock along a side makes evanescent waves, of about this part of the incident ones.
_SCATTERED = 1e-2


@dataclass(frozen=True)
class PmlSteps:
    """α and β for each step, and the rock whose wavenumber is κ."""

    slopes: Floats
    offsets: Floats
    rock: Floats

    def thicknesses(self, kappa: complex) -> np.ndarray:
        return 2 / (self.slopes * kappa + self.offsets)

    def kappa(self, s: complex, strike_square: complex) -> complex:
        square = wavenumber_squared(self.rock, np.asarray(s, dtype=complex))
        return complex(np.sqrt(square + strike_square))


def choose_steps(
    rocks: Floats,
    spectrum: Spectrum,
    end: float,
    accuracy: float,
    clearance: float,
    finest: float,
) -> PmlSteps:
    """Add the step that most weakens the worst echoes, until they are weak enough.

    Args:
        rocks: The slowest, a typical and the fastest along the sides, (4, 3).
        clearance: The least distance from a source to a side, and on to a receiver.
        finest: The highest wavenumber along the sides; 0 in one dimension.
    """
    omega = spectrum.limit(accuracy) * np.linspace(0, 1, 13) ** 1.5
    s = (1 / end + 1j * omega)[:, None, None]
    kappa = np.sqrt(wavenumber_squared(rocks[:, None, :, None], s))
    along = np.zeros((*kappa.shape[:2], 1))
    if finest > 0:
        grazing = np.geomspace(1e-4, 1, 14)
        near = np.abs(kappa) * np.concatenate([1 - grazing, 1 + 2 * grazing])
        start = 3 * np.abs(kappa[..., 0])
        far = np.geomspace(start, start + finest, 8, axis=2)
        along = np.concatenate([near, far], axis=2)
    across = np.sqrt(kappa**2 + along**2)
    open_sides = np.exp(-(across - kappa).real * clearance)
    if np.ptp(rocks, axis=1).any():
        open_sides = np.maximum(open_sides, _SCATTERED * (along <= 3 * np.abs(kappa)))
    open_sides = (open_sides * spectrum.above(omega)[:, None, None]).ravel()

    sizes = np.abs(kappa[-1, :, 0] / kappa[-1, 1, 0])
    cosines = np.geomspace(1, 1e-3, 28)
    slopes = np.outer(np.unique(sizes), cosines).ravel()
    offsets = np.outer(np.unique(sizes), 1 / cosines - cosines).ravel() * kappa[0, 1, 0].real
    if finest > 0:
        evanescent = np.geomspace(np.abs(kappa[0, 1, 0]), np.abs(across).max(), 16)
        slopes = np.append(slopes, 0 * evanescent)
        offsets = np.append(offsets, evanescent)
    options = slopes[:, None, None, None] * kappa[:, 1:2] + offsets[:, None, None, None]
    gains = (np.abs((across - options) / (across + options)) ** 2).reshape(len(slopes), -1)

    def best(others: list[int]) -> int:
        left = open_sides * gains[others].prod(axis=0)
        return int((gains**4 @ (left / max(left.max(), 1e-300)) ** 4).argmin())

    chosen = [best([])]
    target = tuning.ECHO * accuracy
    while (open_sides * gains[chosen].prod(axis=0)).max() > target and len(chosen) < _MOST_STEPS:
        chosen.append(best(chosen))
        for index in range(len(chosen)):
            chosen[index] = best(chosen[:index] + chosen[index + 1 :])
    chosen.sort(key=lambda option: -offsets[option])
    return PmlSteps(slopes[chosen], offsets[chosen], rocks[:, 1])
