"""When the first wave can arrive, and the noise that is recorded before it."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its `signal` is slow to import, and is loaded on first use.
from scipy import fft, ndimage

from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.linalg.arrays import Floats

# The true rock may be this much faster than the start's fastest.
_FASTER = 1.2
# An arrival is this part of its trace's peak, and this many times the median before it.
_OF_THE_PEAK = 0.1
_ABOVE_THE_MEDIAN = 6.0
# Noise is measured on this share of the traces, those that are quiet longest: if they are so many,
# and are quiet for so many periods.
_QUIETEST = 0.3
_LEAST_TRACES = 10
_LEAST_PERIODS = 1.5
# A level is measured on no fewer samples.
_LEAST_SAMPLES = 8


@dataclass(frozen=True)
class Spectra:
    """A typical trace's power for each sample, by frequency in cycles per unit of time.

    Attributes:
        noise: Its part of `total`; 0 if the record has too little time before the first arrivals.
    """

    frequencies: Floats
    total: Floats
    noise: Floats

    @classmethod
    def of(cls, traces: TraceSet, onsets: Floats, period: float) -> "Spectra":
        count = len(traces.times)
        length = fft.next_fast_len(4 * count, real=True)
        sizes = np.linalg.norm(traces.values, axis=1)
        is_heard = sizes > 1e-3 * np.quantile(sizes, 0.9)
        fade = scipy.signal.windows.tukey(2 * count, alpha=0.1)[count:]
        total = _typical_power(traces.values[is_heard], fade, length)

        noise = np.zeros(total.shape)
        last = np.searchsorted(traces.times, onsets)
        first = traces.known.argmax(axis=1)
        quiet = int(np.quantile(last - first, 1 - _QUIETEST))
        rows = np.flatnonzero(last - first >= quiet)
        if len(rows) >= _LEAST_TRACES and quiet * traces.interval >= _LEAST_PERIODS * period:
            before = traces.values[rows[:, None], first[rows, None] + np.arange(quiet)]
            noise = _typical_power(
                scipy.signal.detrend(before), scipy.signal.windows.hann(quiet), length
            )
            # So short a time does not show slower noise, and there is seldom less of that.
            slowest = min(2 * length // quiet, len(noise) - 1)
            noise[:slowest] = np.maximum(noise[:slowest], noise[slowest])
        return cls(fft.rfftfreq(length, traces.interval), total, noise)

    def noise_at(self, frequencies: Floats) -> Floats:
        return np.interp(frequencies, self.frequencies, self.noise)


def _typical_power(values: Floats, window: Floats, length: int) -> Floats:
    powers = np.abs(fft.rfft(values * window, length)) ** 2 / (window @ window)
    # The median of a periodogram is log 2 of its mean.
    return ndimage.gaussian_filter1d(np.median(powers, axis=0) / np.log(2), sigma=2.0)


def first_onsets(traces: TraceSet, fastest: float, period: float) -> Floats:
    """For each trace, a time before which it holds no wave from its source."""
    onsets = traces.offsets / (_FASTER * fastest)
    # The start may be far too slow, so a clear arrival overrules it.
    waves = scipy.signal.sosfilt(
        scipy.signal.butter(2, min(traces.interval / period, 0.5), "highpass", output="sos"),
        traces.values - traces.values[:, :1],
    )
    samples = max(1, round(period / 2 / traces.interval))
    envelopes = np.sqrt(np.abs(ndimage.uniform_filter1d(waves**2, samples)))
    for row, envelope in enumerate(envelopes):
        before = envelope[: np.searchsorted(traces.times, onsets[row])]
        if len(before):
            level = max(_OF_THE_PEAK * envelope.max(), _ABOVE_THE_MEDIAN * np.median(before))
            if before.max() > level:
                onsets[row] = traces.times[np.argmax(before > level)] - period
    return onsets.clip(min=0)


def without_bias(traces: TraceSet, onsets: Floats) -> Floats:
    """The values, less the level at which each trace rests before its onset."""
    before = traces.known & (traces.times < onsets[:, None])
    counts = before.sum(axis=1, keepdims=True)
    levels, squares = (
        np.sum(values * before, axis=1, keepdims=True) / counts.clip(min=1)
        for values in (traces.values, traces.values**2)
    )
    # A level that does not stand out of the scatter about it is only noise.
    is_steady = (counts >= _LEAST_SAMPLES) & (levels**2 > squares / 2)
    return traces.values - traces.known * is_steady * levels
