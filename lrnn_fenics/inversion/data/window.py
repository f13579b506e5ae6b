"""The mutes and the filter through which observed and modelled traces are both seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its `signal` is slow to import, and is loaded on first use.

from lrnn_fenics.inversion.data.band import DataBand
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints

# The filter's corners lie this far outside the band, which it then passes almost whole.
_MARGIN = 1.3
_ORDER = 4


@dataclass(frozen=True)
class Window:
    """A linear map of traces, (traces, times): fade out the unknown, filter, and mute the start.

    The filter is causal. Damping magnifies early times, and would magnify any precursor.

    Attributes:
        known: The samples that count. Time beyond the record's end does not.
        onsets: For each trace, a time before which it holds only noise.
        fade: How long the fades and the mutes take.
    """

    times: Floats
    known: Flags
    onsets: Floats
    band: DataBand
    fade: float

    def __getitem__(self, rows: Flags | Ints) -> "Window":
        return replace(self, known=self.known[rows], onsets=self.onsets[rows])

    def __call__(self, values: Floats) -> Floats:
        return self._top_mute * scipy.signal.sosfilt(self._filter, self.faded * values)

    def transposed(self, values: Floats) -> Floats:
        backwards = (self._top_mute * values)[:, ::-1]
        return self.faded * scipy.signal.sosfilt(self._filter, backwards)[:, ::-1]

    @property
    def passed(self) -> Floats:
        """The weight of each sample, but for the filter."""
        return self.faded * self._top_mute

    def response(self, exponents: np.ndarray) -> np.ndarray:
        """The Laplace transform of the filter."""
        delays = np.exp(-np.outer(np.arange(3), exponents) * self.times[1])
        return np.prod((self._filter[:, :3] @ delays) / (self._filter[:, 3:] @ delays), axis=0)

    @cached_property
    def faded(self) -> Floats:
        """From 1 down to 0, towards each unknown sample and towards the end."""
        times = self.times
        last_gap = np.maximum.accumulate(np.where(self.known, -np.inf, times), axis=1)
        gaps_backwards = np.where(self.known, times[-1], times)[:, ::-1]
        next_gap = np.minimum.accumulate(gaps_backwards, axis=1)[:, ::-1]
        return _ramp(np.minimum(times - last_gap, next_gap - times) / self.fade)

    @cached_property
    def _top_mute(self) -> Floats:
        return _ramp(1 + (self.times - self.onsets[:, None]) / self.fade)

    @cached_property
    def _filter(self) -> Floats:
        nyquist = 0.5 / self.times[1]
        low = self.band.low / _MARGIN / nyquist
        high = self.band.high * _MARGIN / nyquist
        sections = [scipy.signal.butter(_ORDER, low, "highpass", output="sos")]
        if high < 1:
            sections.append(scipy.signal.butter(_ORDER, high, "lowpass", output="sos"))
        return np.vstack(sections)


def _ramp(x: Floats) -> Floats:
    return np.sin(np.pi / 2 * x.clip(0, 1)) ** 2
