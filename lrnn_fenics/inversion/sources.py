"""Each shot's source, as the filter that best turns its simulated traces into the observed ones."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from lrnn_fenics.inversion.data.prepared import Prepared
from lrnn_fenics.inversion.data.window import Window
from lrnn_fenics.linalg.arrays import Floats, Ints

# A wavelet may ring for this many periods, as an air gun's bubble does.
_LONGEST = 6.0
# Frequencies at which the simulated traces have less than this part of their peak power are damped.
_RIDGE = 1e-4
# Without mutes a few iterations reach this accuracy, and with them some dozens.
_ACCURACY = 1e-4
_ITERATIONS = 100


@dataclass(frozen=True)
class SourceFilters:
    """Attributes:
    lags: In samples.
    taps: (shots, lags).
    """

    lags: Ints
    taps: Floats

    def applied(self, values: Floats, shots: Ints, count: int) -> Floats:
        """To traces (traces, times), each by the filter of its shot; the first `count` samples."""
        if len(self.lags) == 1:
            return self.taps[shots] * values[:, :count]
        length = fft.next_fast_len(values.shape[1] + len(self.lags), real=True)
        spectra = _spectra(self.taps, self.lags, length)[shots]
        return fft.irfft(spectra * fft.rfft(values, length), length)[:, :count]

    def response(self, exponents: np.ndarray, interval: float) -> np.ndarray:
        """The Laplace transforms, (exponents, shots)."""
        return np.exp(-np.outer(exponents, interval * self.lags)) @ self.taps.T


def fit_sources(data: Prepared, simulated: Floats, source: str, shots: int) -> SourceFilters:
    """From the traces that are not held out.

    Args:
        simulated: Those of `data`, with the simulation's own wavelet.
        source: "given", "gain" or "estimate".
    """
    traces = data.traces
    lags = np.zeros(1, dtype=int)
    if source == "given":
        return SourceFilters(lags, np.ones((shots, 1)))
    if source == "estimate":
        last = min(_LONGEST * data.inspected.period, traces.times[-1] / 2)
        lags = np.arange(-round(data.inspected.lead / traces.interval), last / traces.interval + 1)
    filters = SourceFilters(lags.astype(int), np.zeros((shots, len(lags))))
    for shot, rows in traces.gathers():
        rows = rows[~data.held_out[rows]]
        weights = data.weights[rows, None]
        window = data.window[rows]
        observed = window(weights * traces.values[rows])
        modelled = weights * simulated[rows]
        if source == "gain":
            filters.taps[shot] = _gain(observed, window(modelled[:, : len(traces.times)]))
        else:
            filters.taps[shot] = _shaping_filter(observed, modelled, window, filters.lags)
    return filters


def correlations(observed: Floats, modelled: Floats) -> Floats:
    """Of each pair of traces. The lags are 0, 1, … and then the negative ones."""
    length = fft.next_fast_len(2 * observed.shape[1], real=True)
    return fft.irfft(fft.rfft(observed, length) * fft.rfft(modelled, length).conj(), length)


def _gain(observed: Floats, modelled: Floats) -> float:
    """Least squares would take arrivals at the wrong time for a weak source, or a reversed one."""
    likeness = correlations(observed, modelled)
    is_reversed = likeness.max(axis=1).sum() < -likeness.min(axis=1).sum()
    return (-1 if is_reversed else 1) * float(np.linalg.norm(observed) / np.linalg.norm(modelled))


def _shaping_filter(observed: Floats, modelled: Floats, window: Window, lags: Ints) -> Floats:
    """The taps x for which window(x ∗ modelled) is nearest to `observed`."""
    count = observed.shape[1]
    length = fft.next_fast_len(modelled.shape[1] + len(lags), real=True)
    spectra = fft.rfft(modelled, length)
    power = (np.abs(fft.rfft(window(modelled[:, :count]), length)) ** 2).sum(axis=0)
    ridge = _RIDGE * power.max()

    def correlated(values: Floats) -> Floats:
        crossed = fft.rfft(window.transposed(values), length) * spectra.conj()
        return fft.irfft(crossed.sum(axis=0), length)[lags]

    def normal(taps: Floats) -> Floats:
        shaped = fft.irfft(_spectra(taps, lags, length) * spectra, length)[:, :count]
        return correlated(window(shaped)) + ridge * taps

    def wiener(taps: Floats) -> Floats:
        """The inverse, if there were no mutes and the filter were endless."""
        return fft.irfft(_spectra(taps, lags, length) / (power + ridge), length)[lags]

    shape = (len(lags), len(lags))
    # Stopping early only damps the filter further, so it need not converge.
    taps, _ = cg(
        LinearOperator(shape, normal, dtype=float),
        correlated(observed),
        M=LinearOperator(shape, wiener, dtype=float),
        rtol=_ACCURACY,
        maxiter=_ITERATIONS,
    )
    return taps


def _spectra(taps: Floats, lags: Ints, length: int) -> np.ndarray:
    wrapped = np.zeros((*taps.shape[:-1], length))
    wrapped[..., lags] = taps
    return fft.rfft(wrapped)
