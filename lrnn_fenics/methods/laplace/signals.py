"""What drives the field, as functions of time, and how fast those vary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.problem.sources import Wavelet
from lrnn_fenics.problem.spectrum import Spectrum

type Power = tuple[Floats, Floats, float]
"""Angular frequencies, a signal's power at them, and a frequency that is known to matter."""

# A damping, times the end time, that weighs an error which grows with t as the record does.
RECORD_DAMPING = 1.25
_SAMPLES_AT_ONCE = 2e6
# The terms that match the start of a signal, and β times the step.
_START_TERMS = 8
_START_DECAY = 0.1


@dataclass(frozen=True)
class Signal:
    """Rows of `values` at the times start + step · (0, 1, …), and zero at others.

    Attributes:
        is_dense: There are at least six samples in its shortest period.
    """

    start: float
    step: float
    values: Floats
    is_dense: bool = True

    @property
    def times(self) -> Floats:
        return self.start + self.step * np.arange(self.values.shape[1])

    def transform(self, exponents: np.ndarray) -> np.ndarray:
        """Laplace's transform, (exponents, rows), by the trapezoidal rule."""
        weighted = self.step * self.values.T.astype(complex)
        weighted[0] /= 2
        parts = chunks(np.arange(len(exponents)), _SAMPLES_AT_ONCE / len(weighted))
        sums = np.vstack([np.exp(-np.outer(exponents[p], self.times)) @ weighted for p in parts])
        if not self.is_dense:
            return sums
        # The sums repeat above Nyquist's frequency, which the band of a faster signal may reach.
        return sums * special.erfc(2 * (self.step * exponents[:, None] / 1j - np.pi)) / 2

    def sudden_transform(self, exponents: np.ndarray) -> np.ndarray:
        """The same for rows that start with a jump, and at any s, however high.

        Terms tⁿ exp(−βt) take that start, and are transformed exactly.
        """
        count = min(_START_TERMS, self.values.shape[1])
        steps = np.arange(max(self.values.shape[1], 60 / _START_DECAY))
        orders = np.arange(count)
        terms = steps ** orders[:, None] * np.exp(-_START_DECAY * steps)
        factors = np.linalg.solve(terms[:, :count].T, self.values[:, :count].T)
        rest = -factors.T @ terms
        rest[:, : self.values.shape[1]] += self.values
        scaled = (self.step * exponents)[:, None]
        exact = special.factorial(orders) / (scaled + _START_DECAY) ** (orders + 1) @ factors
        exact *= self.step * np.exp(-self.start * exponents)[:, None]
        return exact + replace(self, values=rest).transform(exponents)

    def power(self, end: float) -> tuple[Floats, Floats]:
        """Angular frequencies, and the power there of the part that falls in the record."""
        damped = self.values * np.exp(-RECORD_DAMPING * self.times / end)
        count = fft.next_fast_len(4 * damped.shape[1], real=True)
        power = sum(np.abs(fft.rfft(row, count)) ** 2 for row in damped)
        return 2 * np.pi * fft.rfftfreq(count, self.step), np.asarray(power)


def fade(times: Floats, end: float, length: float) -> Floats:
    """What comes after the end cannot matter, so it is faded out, smoothly, over `length`."""
    return special.erfc(9 * (times - end) / length - 4.5) / 2


def continued(function: Callable[[Floats], Floats], times: Floats, last: float) -> Floats:
    """Values (..., times), continued past `last` with their slope, by reflection in a point."""
    mirrored = function(np.where(times > last, (2 * last - times).clip(0), times))
    return np.where(times > last, 2 * function(np.array([last])) - mirrored, mirrored)


def wavelet_signal(wavelet: Wavelet, end: float) -> Signal:
    start, stop = wavelet.support
    step = wavelet.step / 3
    start = max(start, 0.0)
    length = max(end, 120 * wavelet.step)
    peak = np.abs(wavelet.samples()[1]).max()
    stays_on = wavelet.outlasts(end) and abs(wavelet(np.array(stop))) > 1e-9 * peak
    finish = end + length if stays_on else min(stop, end + length)
    times = start + step * np.arange(max(2, (finish - start) / step + 1))
    values = continued(wavelet, times, stop) if stays_on else wavelet(times)
    return Signal(start, step, (values * fade(times, end, length))[None])


def wavelet_power(signal: Signal, end: float, dim: int) -> Power:
    """Ghosts and thin beds differentiate a wave, which raises its pitch."""
    omega, power = signal.power(end)
    if dim > 1 and power.any():
        median = omega[np.searchsorted(np.cumsum(power), power.sum() / 2)] + 1 / end
        power = power * np.clip(omega / median, 1, 3) ** 2
    return omega, power, 0.0


def trace_spectrum(powers: Sequence[Power], end: float) -> Spectrum:
    """What the traces of such signals are expected to hold."""
    spectra = []
    ceiling = 20 / end
    for omega, power, known in powers:
        if power.any():
            spectra.append(Spectrum.of_power(omega, power))
            ceiling = max(ceiling, 6 * spectra[-1].bulk, 2.5 * known)
    grid = np.append(0, np.geomspace(0.1 / end, 30 * ceiling, 1500))
    spectra.append(Spectrum(grid, np.exp(-grid * end)))
    return replace(Spectrum.envelope(spectra, grid), ceiling=ceiling)
