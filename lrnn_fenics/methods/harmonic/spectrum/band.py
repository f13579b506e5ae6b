"""The values of s at which to solve, and the way back from them to time.

A trace is exp(at) times a Fourier series of period P. The damping a removes what would wrap
around, but magnifies whatever else is wrong late in the record. So the spectrum ends in a smooth
taper, whose kernel dies out in the gap between the end of the record and P.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from lrnn_fenics.features.harmonic_field import oscillations
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.spectrum.onset import Onset
from lrnn_fenics.methods.harmonic.spectrum.signals import Content

# Rounding errors are magnified by the inverse of this.
_LEAST_WRAP_AROUND = 1e-9


@dataclass(frozen=True)
class Band:
    """s = damping + 2πik / period, for k below `terms`, tapered about `cutoff` over `width`.

    The nodes of the `onset`, if there is one, follow those.
    """

    period: float
    damping: float
    cutoff: float
    width: float
    terms: int
    onset: Onset = field(default_factory=Onset)

    @classmethod
    def covering(cls, content: Content, end: float, accuracy: float) -> "Band":
        """The one with the fewest frequencies."""
        level, omega = tuning.TRUNCATION * accuracy, content.frequencies
        decay = -np.log(max(tuning.WRAP_AROUND * accuracy, _LEAST_WRAP_AROUND))
        top, bands = content.limit(level), []
        tail = content.tail if content.starts_from_rest else content.tail.clip(level)
        for gap in np.sqrt(end / top) * np.geomspace(2, 16, 10):
            width = 2 * np.sqrt(decay + 2) / gap
            cutoff = top
            while cutoff < top + 3 * width and content.norm(_lost(omega, cutoff, width)) > level:
                cutoff += width / 8
            # The estimate's lower taper, too, must leave the onset room above the waves.
            cutoff += 0 if content.starts_from_rest else width
            left = special.erfc((omega - cutoff) / width) / 2 * tail
            last = omega[np.argmax(left < level * np.exp(-decay * end / (end + gap)))]
            count = int(last * (end + gap) / (2 * np.pi)) + 2
            bands.append(cls(end + gap, decay / (end + gap), cutoff, width, count))
        best = min(bands, key=lambda band: band.terms)
        return best if content.starts_from_rest else best._with_onset(content, end, level)

    def _with_onset(self, content: Content, end: float, level: float) -> "Band":
        """Free waves lie anywhere in the left half plane, and strong damping far to the left."""
        fastest = max(self.cutoff, content.fastest_decay or 0.0)
        lower = self.cutoff - self.width  # The estimate's taper.
        omega = np.geomspace(max(lower - 3 * self.width, 1 / end), 30 * fastest, 300)
        radii, angles = np.geomspace(0.5 / end, fastest, 200), np.radians([[90], [130], [170]])
        shares = np.tile(content.above(radii), (len(angles), 1))
        shares[-1, radii <= (content.fastest_decay or 0.0)] = 1
        rates = (radii * np.exp(1j * angles) - 1 / end).ravel()
        weights = np.outer(_lost(omega, lower, self.width), shares.ravel())
        return replace(self, onset=Onset.choose(self.damping + 1j * omega, rates, weights, level))

    @property
    def count(self) -> int:
        return self.terms + len(self.onset.nodes)

    @property
    def exponents(self) -> np.ndarray:
        """The values of s at which to solve."""
        regular = self.damping + 2j * np.pi / self.period * np.arange(self.terms)
        return np.append(regular, self.onset.nodes)

    @property
    def rates(self) -> np.ndarray:
        """Those in u(t) = Re Σ amplitude · exp(rate · t)."""
        return np.append(self.exponents[: self.terms], self.onset.rates)

    def weights(self, lowered: float = 0.0) -> np.ndarray:
        """w in Re Σ w û(s) exp(st), (terms,). The taper is analytic in s, so a filter in t."""
        omega, cutoff = self.exponents[: self.terms] / 1j, self.cutoff - lowered
        taper = special.erfc((omega - cutoff) / self.width)
        taper -= special.erfc((omega + cutoff) / self.width)
        return taper / self.period * np.where(np.arange(self.terms), 1, 0.5)

    def amplitudes(self, spectra: np.ndarray, lowered: float = 0.0) -> np.ndarray:
        """Those of the `rates`, from spectra (count, ...)."""
        regular, at_nodes = np.split(spectra.reshape(self.count, -1), [self.terms])
        if not len(at_nodes):
            return (self.weights(lowered)[:, None] * regular).reshape(spectra.shape)
        parts = self.onset.fit(at_nodes)
        rest = regular - self.onset.transforms(self.exponents[: self.terms]) @ parts
        real, imaginary = np.split(parts, 2)
        # The sum takes the exponentials out together with all that wraps around of them.
        once = -np.expm1((self.onset.rates[:, None] - self.damping) * self.period)
        found = np.vstack([self.weights(lowered)[:, None] * rest, (real + 1j * imaginary) / once])
        return found.reshape(spectra.shape)

    def in_time(self, amplitudes: np.ndarray, times: Floats) -> Floats:
        """(times, ...) from amplitudes (count, ...)."""
        flat = amplitudes.reshape(self.count, -1)
        pairs = np.stack([flat.real, flat.imag], axis=1).reshape(2 * self.count, -1)
        return (oscillations(self.rates, times) @ pairs).reshape(len(times), *amplitudes.shape[1:])

    def synthesise(self, spectra: np.ndarray, times: Floats) -> Floats:
        """(times, ...) from spectra (count, ...)."""
        return self.in_time(self.amplitudes(spectra), times)

    def share(self, k: int, times: Floats) -> Floats:
        """What Re û and Im û at the k-th exponent add to u at these times, (times, 2)."""
        if k < self.terms:
            wave = self.weights()[k] * np.exp(self.exponents[k] * times)
            return np.column_stack([wave.real, -wave.imag])
        return self.synthesise(np.outer(np.arange(self.count) == k, [1, 1j]), times)

    def loss_over_difference(self, content: Content) -> float:
        """What the taper removes, over what it would remove besides if it were a width lower."""
        lost, more = (
            _lost(content.frequencies, self.cutoff - d * self.width, self.width) for d in (0, 1)
        )
        expected = content.norm(lost) / max(content.norm(more - lost), 1e-300)
        # The content of initial data is a guess, and at worst they have a jump.
        worst = 0.0 if content.starts_from_rest else np.sqrt(self.cutoff / self.width)
        return max(expected, worst)


def _lost(omega: Floats, cutoff: float, width: float) -> Floats:
    return (special.erfc((cutoff - omega) / width) + special.erfc((cutoff + omega) / width)) / 2
