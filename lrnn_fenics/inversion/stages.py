"""Which frequencies each stage of an inversion fits, and the misfit at those.

A start that is far from the truth is within half a cycle of it only at low frequencies, so those
come first. Each stage compares Laplace transforms, at a few s.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import fft

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats

# The band's ends, as parts of the peak of the wavelets' spectrum; and the least part of the data's.
_LOW_END = 0.3
_HIGH_END = 0.5
_IN_THE_DATA = 0.02
# From one stage's highest frequency to the next: as a rule, and at most where iterations are few.
_RISE = 1.4
_MOST_RISE = 2.0
_LEAST_ITERATIONS = 4
# A stage's frequencies, as parts of its highest. Setting up the cells costs more than all of them.
_SPREAD = np.linspace(0.45, 1, 6)
# Traces count alike down to this many times the doubt that the record's cut leaves in them.
_ABOVE_THE_CUT = 15.0


def stage_frequencies(simulation: Simulation, observed: Observed, settings: Inversion) -> Floats:
    """The highest of each stage, in cycles per unit of time."""
    times = simulation.times
    if settings.frequencies is not None:
        tops = np.array(settings.frequencies, dtype=float)
        nyquist = 0.5 / times[1]
        if tops.max() > nyquist:
            raise InputError(
                f"the frequency {tops.max():g} is above the data's highest, {nyquist:g}; give "
                "lower frequencies, or a shorter interval"
            )
        return tops
    low, high = _band(simulation, observed)
    count = 1 + int(np.ceil(np.log(high / low) / np.log(_RISE)))
    count = max(1, min(count, settings.iterations // _LEAST_ITERATIONS))
    return np.geomspace(low, min(high, low * _MOST_RISE ** (count - 1)), count)


def _band(simulation: Simulation, observed: Observed) -> tuple[float, float]:
    times = simulation.times
    end = simulation.problem.end
    length = fft.next_fast_len(4 * len(times), real=True)
    frequencies = fft.rfftfreq(length, times[1])
    wavelets = dict.fromkeys(source.wavelet for shot in simulation.shots for source in shot)
    source_powers = [np.interp(2 * np.pi * frequencies, *each.spectrum(end)) for each in wavelets]
    data_powers = [(abs(fft.rfft(shot.T, length)) ** 2).sum(axis=0) for shot in observed.values]
    emitted = _relative_amplitude(source_powers)
    recorded = _relative_amplitude(data_powers)
    usable = (recorded >= _IN_THE_DATA) & (frequencies >= 1 / end)
    strong = frequencies[usable & (emitted >= _HIGH_END)]
    if not strong.size:
        raise InputError(
            f"the data are strongest at a frequency of {frequencies[recorded.argmax()]:.3g}, and "
            f"the wavelet at {frequencies[emitted.argmax()]:.3g}, with no band in common; check "
            "the wavelet, or give the inversion its frequencies"
        )
    return frequencies[usable & (emitted >= _LOW_END)].min(), strong.max()


def _relative_amplitude(powers: list[Floats]) -> Floats:
    """The amplitude spectrum of their sum, as a part of its peak."""
    power = np.sum(powers, axis=0)
    return np.sqrt(power / (power.max() or 1))


def stage_exponents(highest: float, damping: float, end: float) -> np.ndarray:
    return damping / end + 2j * np.pi * highest * _SPREAD


class Stage:
    """The mean square of the weighted residual, over that of the data. All calls are collective.

    Spectra span decades, so each trace and then each frequency is weighted by the inverse of its
    size in the data. The model's transforms run on for ever, and the data's stop. So the data are
    faded out, lest the cut leak their strong frequencies into the weak ones, and a trace counts
    less if it changes when faded sooner, or is so faint that a typical arrival after the end would.

    Args:
        rock: The parameters for which the spaces are chosen.
    """

    def __init__(
        self,
        simulation: Simulation,
        observed: Observed,
        highest: float,
        damping: float,
        rock: Mapping[str, Floats],
    ) -> None:
        times = simulation.times
        fade = min(0.5 / highest, simulation.times[-1] / 4)
        exponents = stage_exponents(highest, damping, simulation.problem.end)
        self._model = simulation.at_frequencies(exponents, **rock)

        def transform(exponents: np.ndarray, stop: float) -> np.ndarray:
            kernel = times[1] * np.exp(-np.outer(exponents, times))
            kernel *= np.sin(np.pi / 2 * np.clip((stop - times) / fade, 0, 1)) ** 2
            kernel[:, 0] /= 2
            real = kernel.real @ observed.values
            imaginary = kernel.imag @ observed.values
            return (real + 1j * imaginary).swapaxes(0, 1)

        self._data = transform(exponents, times[-1])
        undamped = _rms(transform(1j * exponents.imag, times[-1]))
        doubt = np.hypot(
            _rms(self._data - transform(exponents, times[-1] - fade / 2)),
            np.exp(-damping) * np.median(undamped[undamped > 0]),
        )
        weights = observed.live / np.hypot(_rms(self._data), _ABOVE_THE_CUT * doubt)
        sizes = np.linalg.norm(weights * self._data, axis=(1, 2), keepdims=True)
        # A notch in the spectrum holds only noise, and is not raised to the level of the rest.
        weights = weights / np.maximum(sizes, sizes.max() / 5)
        self._weights = weights / np.linalg.norm(weights * self._data)

    def __call__(
        self, rock: Mapping[str, Floats], names: Collection[str]
    ) -> tuple[float, dict[str, Floats]]:
        """The misfit, and its derivatives."""

        def cotangent(k: int, spectra: np.ndarray) -> np.ndarray:
            return 2 * self._weights[k] ** 2 * (spectra - self._data[k]).conj()

        spectra, gradients = self._model.gradient(cotangent, names, **rock)
        return float(np.linalg.norm(self._weights * (spectra - self._data)) ** 2), gradients


def _rms(spectra: np.ndarray) -> Floats:
    return np.sqrt((abs(spectra) ** 2).mean(axis=0))
