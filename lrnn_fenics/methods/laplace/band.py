"""The values of s at which to solve, and the way back from them to time.

A trace is exp(at) times a Fourier series of period P. The damping a removes what would wrap
around, but magnifies whatever else is wrong late in the record. So the spectrum ends in a smooth
taper, whose kernel dies out in the gap between the end of the record and P.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lrnn_fenics.features.synthesis import oscillations, pairs
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.laplace.onset import Onset
from lrnn_fenics.problem.spectrum import Spectrum

# Shares of an accuracy: for a wavelet's highest frequencies, and for what comes after a period,
# which must stay below the faintest trace.
TRUNCATION = 0.15
WRAP_AROUND = 1e-3
# Rounding errors are magnified by the inverse of this.
_LEAST_WRAP_AROUND = 1e-9


class BandAccuracy(NamedTuple):
    """The two are refined apart, since less wrap-around needlessly magnifies rounding errors."""

    truncation: float
    wrap_around: float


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
    def covering(cls, spectrum: Spectrum, end: float, accuracy: BandAccuracy) -> "Band":
        """The one with the fewest frequencies."""
        level = TRUNCATION * accuracy.truncation
        decay = -np.log(max(WRAP_AROUND * accuracy.wrap_around, _LEAST_WRAP_AROUND))
        omega = spectrum.frequencies
        top = spectrum.limit(level)
        bands = []
        tail = spectrum.tail if spectrum.starts_from_rest else spectrum.tail.clip(level)
        for gap in np.sqrt(end / top) * np.geomspace(2, 16, 10):
            width = 2 * np.sqrt(decay + 2) / gap
            cutoff = top
            while cutoff < top + 3 * width and spectrum.norm(_lost(omega, cutoff, width)) > level:
                cutoff += width / 8
            # The estimate's lower taper, too, must leave the onset room above the waves.
            cutoff += 0 if spectrum.starts_from_rest else width
            left = special.erfc((omega - cutoff) / width) / 2 * tail
            last = omega[np.argmax(left < level * np.exp(-decay * end / (end + gap)))]
            count = int(last * (end + gap) / (2 * np.pi)) + 2
            bands.append(cls(end + gap, decay / (end + gap), cutoff, width, count))
        best = min(bands, key=lambda band: band.terms)
        return best if spectrum.starts_from_rest else best._with_onset(spectrum, end, level)

    def _with_onset(self, spectrum: Spectrum, end: float, level: float) -> "Band":
        """Free waves lie anywhere in the left half plane, and strong damping far to the left."""
        fastest = max(self.cutoff, spectrum.fastest_decay or 0.0)
        lower = self.cutoff - self.width  # The estimate's taper.
        omega = np.geomspace(max(lower - 3 * self.width, 1 / end), 30 * fastest, 300)
        radii = np.geomspace(0.5 / end, fastest, 200)
        angles = np.radians([[90], [130], [170]])
        shares = np.tile(spectrum.above(radii), (len(angles), 1))
        shares[-1, radii <= (spectrum.fastest_decay or 0.0)] = 1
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
        omega = self.exponents[: self.terms] / 1j
        cutoff = self.cutoff - lowered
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
        values = oscillations(self.rates, times) @ pairs(amplitudes)
        return values.reshape(len(times), *amplitudes.shape[1:])

    def synthesise(self, spectra: np.ndarray, times: Floats) -> Floats:
        """(times, ...) from spectra (count, ...)."""
        return self.in_time(self.amplitudes(spectra), times)

    def by_shot(self, spectra: np.ndarray, times: Floats) -> Floats:
        """(shots, times, channels) from spectra (count, shots, channels)."""
        in_time = oscillations(self.rates, times)
        traces = np.empty((spectra.shape[1], len(times), spectra.shape[2]))

        def fill(shot: int) -> None:
            np.matmul(in_time, pairs(self.amplitudes(spectra[:, shot])), out=traces[shot])

        threaded(fill, range(len(traces)))
        return traces

    def share(self, k: int, times: Floats) -> Floats:
        """What Re û and Im û at the k-th exponent add to u at these times, (times, 2)."""
        if k < self.terms:
            wave = self.weights()[k] * np.exp(self.exponents[k] * times)
            return np.column_stack([wave.real, -wave.imag])
        return self.synthesise(np.outer(np.arange(self.count) == k, [1, 1j]), times)

    def loss_over_difference(self, spectrum: Spectrum) -> float:
        """What the taper removes, over what it would remove besides if it were a width lower."""
        lost, more = (
            _lost(spectrum.frequencies, self.cutoff - d * self.width, self.width) for d in (0, 1)
        )
        expected = spectrum.norm(lost) / max(spectrum.norm(more - lost), 1e-300)
        # The spectrum of initial data is a guess, and at worst they have a jump.
        worst = 0.0 if spectrum.starts_from_rest else np.sqrt(self.cutoff / self.width)
        return max(expected, worst)


def _lost(omega: Floats, cutoff: float, width: float) -> Floats:
    return (special.erfc((cutoff - omega) / width) + special.erfc((cutoff + omega) / width)) / 2
