"""The values of s at which to solve, and the way back from them to time.

A trace is exp(at) times a Fourier series of period P. The damping a removes what would wrap
around, but magnifies whatever else is wrong late in the record. So the spectrum ends in a smooth
taper, whose kernel dies out in the gap between the end of the record and P.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic import constants
from lrnn_fenics.methods.harmonic.signals import Content

# Rounding errors are magnified by the inverse of this.
_LEAST_WRAP_AROUND = 1e-9


@dataclass(frozen=True)
class Band:
    """s = damping + 2πik / period, for k below `count`, tapered about `cutoff` over `width`."""

    period: float
    damping: float
    cutoff: float
    width: float
    count: int

    @classmethod
    def covering(cls, content: Content, end: float, accuracy: float) -> "Band":
        """The one with the fewest frequencies."""
        level, omega = constants.TRUNCATION * accuracy, content.frequencies
        decay = -np.log(max(constants.WRAP_AROUND * accuracy, _LEAST_WRAP_AROUND))
        top, bands = content.limit(level), []
        for gap in np.sqrt(end / top) * np.geomspace(2, 16, 10):
            width = 2 * np.sqrt(decay + 2) / gap
            cutoff = top
            while cutoff < top + 3 * width and content.norm(_lost(omega, cutoff, width)) > level:
                cutoff += width / 8
            left = special.erfc((omega - cutoff) / width) / 2 * content.tail
            last = omega[np.argmax(left < level * np.exp(-decay * end / (end + gap)))]
            count = int(last * (end + gap) / (2 * np.pi)) + 2
            bands.append(cls(end + gap, decay / (end + gap), cutoff, width, count))
        return min(bands, key=lambda band: band.count)

    @property
    def exponents(self) -> np.ndarray:
        return self.damping + 2j * np.pi / self.period * np.arange(self.count)

    def weights(self, lowered: float = 0.0) -> np.ndarray:
        """w in u(t) = Re Σ w û(s) exp(st). The taper is analytic in s, so it is a filter in t."""
        omega, cutoff = self.exponents / 1j, self.cutoff - lowered
        taper = special.erfc((omega - cutoff) / self.width)
        taper -= special.erfc((omega + cutoff) / self.width)
        return taper / self.period * np.where(np.arange(self.count), 1, 0.5)

    def loss_over_difference(self, content: Content) -> float:
        """What the taper removes, over what it would remove besides if it were a width lower."""
        lost, more = (
            _lost(content.frequencies, self.cutoff - d * self.width, self.width) for d in (0, 1)
        )
        return content.norm(lost) / max(content.norm(more - lost), 1e-300)


def _lost(omega: Floats, cutoff: float, width: float) -> Floats:
    return (special.erfc((cutoff - omega) / width) + special.erfc((cutoff + omega) / width)) / 2
