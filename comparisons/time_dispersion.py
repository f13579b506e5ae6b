"""Take a time step's dispersion out of leapfrog runs: from the wavelet before, the traces after.

The scheme for u_tt + γ u_t = ∇·ξ²∇(u + θ u_t) + f has central differences on the left, and the
backward difference of second order on the right. In the Laplace domain, it answers at s as the
equation does at another value, whatever ξ is. So resampling the spectra removes the step's error:
all of it if γ and θ are uniform, and otherwise all but the part that their variation causes.

Devito's environment imports this, so it needs only NumPy.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating]
type Complexes = NDArray[np.inexact]

# A run goes on for this many of the wavelet's periods after the record, so that it can fade out.
OVERRUN = 0.75
# In peak frequencies. The traces' band is the wider, since their fade must fit in it.
_WAVELET_BAND = 6.0
_TRACE_BAND = 20.0
# The share of the overrun before the fade. Dispersion smears each instant over a few steps.
_UNFADED = 0.3
# No step carries ωτ above 2. The waves are ever later as they near that, and would wrap around.
_HIGHEST_PHASE = 1.9
_PERIOD_IN_RECORDS = 3
# The most that |Re s| · time may be. Only viscous runs reach it, far above the wavelet's band.
_MOST_GROWTH = 3.0
_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True)
class Leapfrog:
    """A run from rest, with a Ricker wavelet.

    Attributes:
        relaxation: θ = η / ξ², or a typical value of it.
    """

    step: float
    steps: int
    frequency: float
    delay: float
    gamma: float = 0.0
    relaxation: float = 0.0

    @property
    def ticks(self) -> Floats:
        return self.step * np.arange(self.steps + 1, dtype=float)

    def wavelet(self) -> Floats:
        """The forward transform: what the scheme is to be given at each tick."""
        highest = min(_WAVELET_BAND * 2 * np.pi * self.frequency, np.pi / self.step)
        s = 1j * self._frequencies(highest)
        true = self._equation_at(s)
        scaled = true / (2 * np.pi * self.frequency)
        ricker = -2 * scaled**2 * np.exp(scaled**2 - true * self.delay)
        ricker /= np.sqrt(np.pi) * self.frequency
        stiffer = (1 + self.relaxation * self._velocity(s)) / (1 + self.relaxation * true)
        return self._synthesise(s, stiffer * ricker, self.ticks)

    def traces(self, recorded: Floats, times: Floats) -> Floats:
        """The inverse transform: the equation's traces at `times`, from those at the ticks."""
        highest = min(_TRACE_BAND * 2 * np.pi * self.frequency, _HIGHEST_PHASE / self.step)
        true = 1j * self._frequencies(highest)
        end = self.step * self.steps
        s = self._scheme_at(true)
        s = s.real.clip(-_MOST_GROWTH / end, _MOST_GROWTH / end) + 1j * s.imag
        start = times[-1] + _UNFADED * (end - times[-1])
        faded = _fade(self.ticks, start, end)[:, None] * recorded
        spectra = self.step * np.exp(-np.outer(s, self.ticks)) @ faded
        spectra *= _fade(true.imag, 0.6 * highest, highest)[:, None]
        return self._synthesise(true, spectra, times)

    @property
    def _period(self) -> float:
        return _PERIOD_IN_RECORDS * self.step * self.steps

    def _frequencies(self, highest: float) -> Floats:
        """Midpoints, which avoid the branch point at zero."""
        interval = 2 * np.pi / self._period
        return np.arange(interval / 2, highest, interval, dtype=float)

    def _synthesise(self, s: Complexes, spectra: Complexes, times: Floats) -> Floats:
        return 2 / self._period * (np.exp(np.outer(times, s)) @ spectra).real

    def _velocity(self, s: Complexes) -> Complexes:
        """The symbol of the backward difference."""
        back = np.exp(-s * self.step)
        return (3 - 4 * back + back**2) / (2 * self.step)

    def _friction(self, s: Complexes) -> Complexes:
        return self.gamma * np.sinh(s * self.step) / self.step

    def _equation_at(self, s: Complexes) -> Complexes:
        """Where the equation's (s² + γs) / (1 + θs) has the value that the scheme's has at s."""
        inertia = (2 / self.step * np.sinh(s * self.step / 2)) ** 2
        ratio = (inertia + self._friction(s)) / (1 + self.relaxation * self._velocity(s))
        half = (self.gamma - self.relaxation * ratio) / 2
        roots = -half + np.array([[1], [-1]]) * np.sqrt(half**2 + ratio)
        return np.where(abs(roots[0] - s) < abs(roots[1] - s), roots[0], roots[1])

    def _scheme_at(self, true: Complexes) -> Complexes:
        """The inverse of `_equation_at`, by Newton's method from the undamped answer."""
        ratio = (true**2 + self.gamma * true) / (1 + self.relaxation * true)
        s = 2j / self.step * np.arcsin(true.imag * self.step / 2)
        for _ in range(_ITERATIONS):
            inertia = (2 / self.step * np.sinh(s * self.step / 2)) ** 2
            excess = inertia + self._friction(s) - ratio * (1 + self.relaxation * self._velocity(s))
            back = np.exp(-s * self.step)
            slope = (1 / back - back) / self.step + self.gamma * (1 / back + back) / 2
            s = s - excess / (slope - ratio * self.relaxation * (2 * back - back**2))
        return s


def _fade(x: Floats, start: float, end: float) -> Floats:
    """From 1 to 0, with three continuous derivatives."""
    part = ((x - start) / (end - start)).clip(0, 1)
    return 1 - part**4 * (35 - 84 * part + 70 * part**2 - 20 * part**3)
