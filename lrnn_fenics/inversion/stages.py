"""The misfit of one stage of an inversion.

A start that is far from the truth is within half a cycle of it only at low frequencies, so those
come first. Each stage compares Laplace transforms, at a few s.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.few_frequencies import FewFrequencies
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats

# A stage's frequencies reach down to this part of its highest. Setting up the cells costs more than
# solving at all of them.
LOWEST = 0.45
_FREQUENCIES = 6
# Traces count alike down to this many times their noise, and the part that was not observed.
_ABOVE_THE_NOISE = 5.0
_ABOVE_THE_UNSEEN = 10.0
# A notch in a shot's spectrum holds only noise, and is not raised by more than this factor.
_MOST_WHITENING = 5.0
# The robust misfit gives way at this many times the median residual.
_OUTLYING = 2.0


def stage_frequencies(highest: float, low: float) -> Floats:
    """From the top of a stage, and the low end of the data's band."""
    return np.linspace(max(LOWEST * highest, low), highest, _FREQUENCIES)


@dataclass(frozen=True)
class Linearised:
    """A stage's misfit as Σ |residuals + scattered(δ spectra)|², about its start.

    Attributes:
        weights: What multiplies the spectra, (frequencies, shots, receivers).
        absorbed: For each shot, the unit vector along which its fitted source takes up any change.
    """

    model: FewFrequencies
    weights: np.ndarray
    residuals: np.ndarray
    absorbed: np.ndarray
    has_free_phase: bool

    def scattered(self, k: int, change: np.ndarray) -> np.ndarray:
        return self._projected(k, self.weights[k] * change)

    def weighted(self, k: int, residuals: np.ndarray) -> np.ndarray:
        """The transpose of `scattered`, as a cotangent of the spectra."""
        return self.weights[k] * self._projected(k, residuals).conj()

    def _projected(self, k: int, values: np.ndarray) -> np.ndarray:
        along = np.sum(self.absorbed[k].conj() * values, axis=1, keepdims=True)
        return values - self.absorbed[k] * (along if self.has_free_phase else along.real)


class Stage:
    """The mean square of the weighted residual, over that of the data. All calls are collective.

    The model's transforms take in all time, and the data have mutes and an end. So what was not
    observed is filled in from the model at the stage's start: the stage's data are that model's
    transforms, plus those of the windowed residual. The true rock then fits them exactly, whatever
    the window. The error of the stage's own spaces, which are coarse, largely cancels too.

    Args:
        rock: The parameters at the stage's start, and `comparison` that of their traces.
        is_robust: Large residuals count by their logarithm, as in Cauchy's distribution.

    Attributes:
        unseen: The part of a typical trace's transforms that is filled in.
        noise: What the noise in each real number of the data adds to the misfit.
    """

    def __init__(
        self,
        simulation: Simulation,
        comparison: Comparison,
        frequencies: Floats,
        rock: Mapping[str, Floats],
        is_robust: bool = False,
    ) -> None:
        data = comparison.data
        traces = data.traces
        times = traces.times
        window = replace(data.window, fade=min(0.5 / frequencies.max(), times[-1] / 4))
        exponents = data.damping / times[-1] + 2j * np.pi * frequencies
        kernel = traces.interval * np.exp(-np.outer(exponents, times))
        kernel[:, 0] /= 2

        def transform(values: Floats) -> np.ndarray:
            return kernel.real @ values.T + 1j * (kernel.imag @ values.T)

        self._model = simulation.at_frequencies(exponents, **rock)
        self._source = data.inspected.source
        self._sources = comparison.sources.response(exponents, traces.interval)[:, :, None]
        self._rows = traces.shots, traces.receivers
        self._start = start = self._sources * self._model.spectra(**rock)
        modelled = start[:, *self._rows]
        residual = transform(window(traces.values - comparison.modelled))
        observed = modelled + residual / window.response(exponents)[:, None]

        # Both sizes count, so that a faint trace does not get the largest weight.
        sizes = np.hypot(np.abs(observed), np.abs(modelled)) / np.sqrt(2)
        unseen = _rms(modelled - transform(window.passed * comparison.modelled))
        noise = np.outer(
            data.inspected.spectra.noise_at(frequencies),
            window.passed**2 @ np.abs(kernel[0]) ** 2,
        )
        doubts = _ABOVE_THE_NOISE**2 * noise + (_ABOVE_THE_UNSEEN * unseen) ** 2
        weights = ~data.held_out / (_smoothed(sizes, traces.shots) ** 2 + doubts)
        weights /= np.sum(weights * np.abs(observed) ** 2)
        self.noise = float(np.sum(weights * noise) / (2 * np.count_nonzero(weights)))
        self.unseen = float(np.median(unseen / _rms(sizes)))

        self._data = np.zeros(start.shape, dtype=complex)
        self._weights = np.zeros(start.shape)
        self._data[:, *self._rows] = observed
        self._weights[:, *self._rows] = weights
        self._outlying = np.inf
        if is_robust:
            squares = [self._residual(k, start[k])[0] for k in range(len(start))]
            squares = (self._weights * np.abs(squares) ** 2)[self._weights > 0]
            self._outlying = _OUTLYING**2 * np.median(squares) or np.inf

    def __call__(
        self, rock: Mapping[str, Floats], names: Collection[str]
    ) -> tuple[float, dict[str, Floats]]:
        """The misfit, and its derivatives."""
        spectra, gradients = self._model.gradient(
            lambda k, spectra: self._misfit(k, spectra)[1], names, **rock
        )
        return sum(self._misfit(k, each)[0] for k, each in enumerate(spectra)), gradients

    def linearised(self) -> Linearised:
        residuals, factors = map(
            np.array, zip(*map(self._residual, count(), self._start), strict=True)
        )
        roots = np.sqrt(
            self._weights / (1 + self._weights * np.abs(residuals) ** 2 / self._outlying)
        )
        absorbed = roots * factors * self._start * (self._source != "given")
        linear = Linearised(
            model=self._model,
            weights=roots * factors * self._sources,
            residuals=roots * residuals,
            absorbed=_ratio(absorbed, np.linalg.norm(absorbed, axis=2, keepdims=True)),
            has_free_phase=self._source == "estimate",
        )
        projected = map(linear._projected, count(), linear.residuals)
        return replace(linear, residuals=np.array(list(projected)))

    def _residual(self, k: int, modelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(shots, receivers), and each shot's factor: it has the data's size, and perhaps phase."""
        weights = self._weights[k]
        observed = self._data[k]
        factors = np.ones((len(modelled), 1), dtype=complex)
        if self._source != "given":
            factors *= np.sqrt(
                _ratio(_dot(weights, observed, observed), _dot(weights, modelled, modelled))
            )
        if self._source == "estimate":
            factors *= np.exp(1j * np.angle(_dot(weights, modelled, observed)))
        return factors * modelled - observed, factors

    def _misfit(self, k: int, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        """One frequency's share J, and the c with δJ = Re Σ c · δ(spectra)."""
        weights = self._weights[k]
        observed = self._data[k]
        modelled = self._sources[k] * spectra
        residual, factors = self._residual(k, modelled)
        terms = weights * np.abs(residual) ** 2
        by_modelled = 2 * weights * residual.conj() * factors / (1 + terms / self._outlying)
        if np.isfinite(self._outlying):
            terms = self._outlying * np.log1p(terms / self._outlying)

        # The factors follow the model: their logarithms change by δ(log size) + i δ(phase).
        by_log_factor = np.sum(by_modelled * modelled, axis=1, keepdims=True)
        if self._source != "given":
            by_size = _ratio(weights * modelled.conj(), _dot(weights, modelled, modelled))
            by_modelled = by_modelled - by_log_factor.real * by_size
        if self._source == "estimate":
            by_phase = _ratio(weights * observed.conj(), _dot(weights, observed, modelled))
            by_modelled = by_modelled - 1j * by_log_factor.imag * by_phase
        return float(terms.sum()), by_modelled * self._sources[k]


def _smoothed(sizes: Floats, shots: np.ndarray) -> Floats:
    """(frequencies, traces), as each trace's size times the shape of its shot's spectrum."""
    of_traces = _rms(sizes)
    squares = [np.bincount(shots, weights=row**2)[shots] for row in sizes / of_traces]
    shapes = np.sqrt(squares / np.bincount(shots)[shots])
    return of_traces * np.maximum(shapes, shapes.max(axis=0) / _MOST_WHITENING)


def _dot(weights: Floats, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each shot, (shots, 1)."""
    return np.sum(weights * left.conj() * right, axis=1, keepdims=True)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 for a shot without traces."""
    return top / np.where(bottom == 0, np.inf, bottom)


def _rms(spectra: np.ndarray) -> Floats:
    return np.sqrt((abs(spectra) ** 2).mean(axis=0))
