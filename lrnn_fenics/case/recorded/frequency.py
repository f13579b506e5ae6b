"""Where the signal of recorded traces lies, for a wavelet that stands in for the unknown one."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from lrnn_fenics.linalg.arrays import Floats

# A wave that fits in a record fewer times than this is swell or drift.
_FEWEST_CYCLES = 4
# The median frequency of a Ricker wavelet's power times frequency, over its peak frequency.
_RICKER_MEDIAN = 1.156
_WINDOWS = 8


def signal_frequency(values: Floats, interval: float) -> float:
    """The peak frequency of a Ricker wavelet like the signal in `values`, (traces, samples).

    Every trace has one vote at each frequency, so no spike or loud channel decides. Swell, hum and
    noise last all through a record and arrivals do not, so what stays in its quiet parts is
    taken off.
    """
    count = values.shape[1]
    frequencies = np.fft.rfftfreq(count, interval)
    centred = values - np.median(values, axis=1, keepdims=True)
    centred = centred / np.abs(centred).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    # Overlapping windows, whose squares add up to 1.
    phases = np.linspace(0, _WINDOWS, count) - np.arange(_WINDOWS + 1)[:, None]
    windows = np.cos(np.pi / 2 * phases.clip(-1, 1))
    windows *= np.sin(np.pi / 2 * np.minimum(phases[0], _WINDOWS - phases[0]).clip(0, 0.2) / 0.2)
    powers = np.abs(np.fft.rfft(centred[:, None] * windows)) ** 2
    steady = np.median(uniform_filter1d(powers, _WINDOWS, axis=2), axis=1)
    passing = (powers.sum(axis=1) - 2 * len(windows) * steady).clip(0)
    if not passing.any():
        passing = powers.sum(axis=1)
    # Swell is too slow to look steady in a window, so low frequencies count for less.
    passing *= frequencies
    passing[:, :_FEWEST_CYCLES] = 0
    totals = passing.sum(axis=1)
    if not totals.any():
        return float(frequencies[-1] / 4)
    votes = passing[totals > 0] / totals[totals > 0, None]
    power = median_filter(np.median(votes, axis=0), 3)
    power = power if power.any() else votes.mean(axis=0)
    halfway = np.searchsorted(np.cumsum(power), power.sum() / 2)
    return float(f"{frequencies[halfway] / _RICKER_MEDIAN:.3g}")
