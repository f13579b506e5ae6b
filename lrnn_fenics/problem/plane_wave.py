"""A plane wave that comes in from outside the mesh."""

import numpy as np

from lrnn_fenics.errors import InputError, require_number
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.sources import Wavelet, require_wavelet


class PlaneWave(Editable):
    """It comes in through absorbing sides, along which the rock must lie in flat layers.

    At the first point of the mesh that it reaches, the incident u is amplitude · wavelet(t).

    Args:
        angle: Degrees between its direction, in the rock that it comes through, and the last
            axis. 0 is towards higher values of that coordinate, 180 towards lower ones, and 90
            along x.
        azimuth: In 3-D, degrees by which that direction is turned from x towards y.
    """

    def __init__(
        self, wavelet: Wavelet, angle: float = 0.0, azimuth: float = 0.0, amplitude: float = 1.0
    ) -> None:
        require_wavelet(wavelet)
        require_number("angle", angle)
        require_number("azimuth", azimuth)
        require_number("amplitude", amplitude)
        self.wavelet = wavelet
        self.angle = float(angle)
        self.azimuth = float(azimuth)
        self.amplitude = float(amplitude)

    def direction(self, dim: int) -> Floats:
        """The unit vector along which it travels."""
        angle, azimuth = np.radians([self.angle, self.azimuth])
        across = np.sin(angle) * np.array([np.cos(azimuth), np.sin(azimuth)])
        across[np.abs(across) < 1e-12] = 0
        if across[dim - 1 :].any():
            remedy = "give an angle of 0 or 180" if dim == 1 else "leave the azimuth out"
            raise InputError(f"the plane wave's direction is not in the {dim}-D mesh; {remedy}")
        along = np.cos(angle)
        return np.append(across[: dim - 1], along if abs(along) > 1e-12 else 0.0)
