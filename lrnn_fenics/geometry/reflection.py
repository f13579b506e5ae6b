"""How much of a point source's wave an absorbing side sends back, by ray theory."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.material import Coefficients

# A layer's own echo comes from about this part of the way into it.
_DEPTH = 0.12


@dataclass(frozen=True)
class Bounce:
    """A ray by way of a flat side, or of the inner face of its damping layer.

    Attributes:
        along: The distance between its ends, along the side.
        across: The sum of their distances from the side.
        layer: The layer's thickness, or 0.
        strength: A wave that crosses the layer at right angles loses a factor exp(−strength).
    """

    dim: int
    rock: Coefficients
    along: float
    across: float
    layer: float
    strength: float

    @property
    def length(self) -> float:
        return float(np.hypot(self.along, self.across))

    @property
    def detour(self) -> float:
        """How much longer the way through the layer to the side itself is."""
        return float(np.hypot(self.along, self.across + 2 * self.layer)) - self.length

    def off_the_side(self, s: np.ndarray) -> Floats:
        """The size of the side's echo of exp(st), relative to that of a mirror at the face."""
        rock, length = self.rock, self.length + self.detour
        kappa, cosine = rock.wavenumber(s), max((self.across + 2 * self.layer) / length, 1e-3)
        # The condition is exact for a plane wave that meets it head-on in undamped rock.
        needed = (rock.speed**2 + rock.eta * s) * (kappa * cosine + (self.dim - 1) / length)
        reflected = np.abs((rock.speed * s - needed) / (rock.speed * s + needed))
        if not self.layer:
            return reflected
        lost = 2 * self.strength / cosine + damping(rock, s) * self.detour
        return reflected * np.exp(-lost) * (self.length / length) ** ((self.dim - 1) / 2)

    def off_the_layer(self, s: np.ndarray) -> Floats:
        """The same for the layer itself, which reflects long and oblique waves.

        To first order, the echo comes from the jump in the third derivative of its rate.
        """
        if not self.layer:
            return np.zeros(s.shape)
        rock, across = self.rock, self.across + 2 * _DEPTH * self.layer
        cosine = max(across / np.hypot(self.along, across), 1e-3)
        kappa = rock.wavenumber(s)
        # The layer matches the rock only for plane, undamped waves that meet it head-on.
        oblique = (1 - cosine**2 + (self.dim - 1) / np.abs(kappa * self.length)) / cosine
        damped = np.abs(
            rock.gamma / (s + rock.gamma) + rock.eta * s / (rock.speed**2 + rock.eta * s)
        )
        mismatch = (oblique + damped / 2) * np.abs(kappa * rock.speed / s)
        scale = (1.5 * self.strength * mismatch) ** 0.25
        return (scale / np.abs(kappa * self.layer * cosine + scale)) ** 4


def damping(rock: Coefficients, s: np.ndarray) -> Floats:
    """What exp(st) loses for each unit of length, beyond what its delay explains."""
    return np.maximum(rock.wavenumber(s).real - s.real / rock.speed, 0)
