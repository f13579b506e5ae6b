"""The frequencies at which the data's signal stands above their noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.noise import Spectra
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Flags, Floats

# A usable frequency has this many times the noise's power, and this part of the peak amplitude.
_ABOVE_THE_NOISE = 4.0
_LEAST_AMPLITUDE = 0.02
# With less than this many times the noise's power at any frequency, there is no signal to speak of.
_NO_SIGNAL = 1.3
# The modelled traces are shaped to the data's wavelet only where theirs has this part of its peak.
_CAN_BE_SHAPED = 0.1
# The tops of the first and the last stage, as parts of the peak of the wavelet's spectrum. Data
# that stand for their wavelet have lost high frequencies on the way.
_FIRST_TOP = 0.3
_LAST_TOP = 0.5
_LAST_TOP_OF_DATA = 0.35
# The first stage spans at least this ratio.
_NARROWEST_STAGE = 1.3
# From one stage's highest frequency to the next: as a rule, and at most where iterations are few.
_RISE = 1.4
_MOST_RISE = 2.0
_LEAST_ITERATIONS = 4


@dataclass(frozen=True)
class DataBand:
    """In cycles per unit of time.

    Attributes:
        low: The lowest usable frequency, and `high` the highest.
        tops: The highest frequency of each stage.
    """

    low: float
    high: float
    tops: Floats


def choose_band(
    simulation: Simulation, spectra: Spectra, settings: Inversion, estimates_wavelets: bool
) -> DataBand:
    frequencies = spectra.frequencies
    emitted = wavelet_amplitudes(simulation, frequencies)
    modelled = emitted >= (_CAN_BE_SHAPED if estimates_wavelets else _LEAST_AMPLITUDE)
    modelled &= frequencies >= 1 / simulation.problem.end
    recorded = _relative(np.maximum(spectra.total - spectra.noise, 0) * modelled)
    for key in ("frequencies", "band"):
        given = getattr(settings, key)
        if given is not None and (highest := max(given)) > frequencies[-1]:
            raise InputError(
                f"the frequency {highest:g} is above the data's highest, {frequencies[-1]:g}; "
                f"give lower ones as `{key}`, or a shorter interval"
            )

    if settings.band is None:
        usable = _usable(spectra, recorded, modelled)
    else:
        usable = (settings.band[0] <= frequencies) & (frequencies <= settings.band[1]) & modelled
    if settings.frequencies is not None:
        tops = np.array(settings.frequencies, dtype=float)
        low, high = settings.band or (
            frequencies[usable][[0, -1]] if usable.any() else tops[[0, -1]]
        )
        if settings.band is not None and not low < tops.min() <= tops.max() <= high:
            raise InputError(f"the frequencies lie outside the band {settings.band}; widen it")
        return DataBand(min(low, tops.min() / _NARROWEST_STAGE), max(high, tops.max()), tops)

    strength, least = (recorded, _LAST_TOP_OF_DATA) if estimates_wavelets else (emitted, _LAST_TOP)
    # A band that the user names may lie on the wavelet's flank.
    peak = strength[usable].max(initial=0.0) if settings.band else 1.0
    strong = frequencies[usable & (strength >= least * peak)]
    if not strong.size:
        raise InputError(
            f"the data are strongest at a frequency of {frequencies[spectra.total.argmax()]:.3g}, "
            f"and the wavelet at {frequencies[emitted.argmax()]:.3g}, with no band in common; "
            "check the wavelet and `band`, or give the inversion its frequencies"
        )
    low, high = frequencies[usable][[0, -1]]
    first = frequencies[usable & (strength >= _FIRST_TOP * peak)][0]
    first = min(max(first, _NARROWEST_STAGE * low), strong[-1])
    return DataBand(low, high, tops=stage_tops(first, strong[-1], settings.iterations))


def _usable(spectra: Spectra, recorded: Floats, modelled: Flags) -> Flags:
    """The stretch of frequencies about the signal's peak in which it stands above the noise."""
    peak = int(recorded.argmax())
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(spectra.total / spectra.noise, nan=0.0)
    if recorded.any() and ratios[peak] < _NO_SIGNAL:
        raise InputError(
            "the traces are hardly stronger after the first arrivals than before them, so they "
            "seem to hold only noise; check the geometry and the speed's units, or give a `band`"
        )
    # Where no trace is clear, many traces together may still be.
    least_ratio = min(_ABOVE_THE_NOISE, 1 + (ratios[peak] - 1) / 3)
    signal = _relative(np.maximum(spectra.total - spectra.noise, 0) * (ratios >= least_ratio))
    usable = modelled & (np.minimum(signal, recorded) >= _LEAST_AMPLITUDE)
    # Ghosts and bubbles cut notches, which do not end the band.
    usable |= ndimage.binary_closing(usable, np.ones(1 + peak // 2))
    stretches, _ = ndimage.label(usable)
    return usable & (stretches == stretches[peak])


def stage_tops(first: float, last: float, iterations: int) -> Floats:
    count = 1 + int(np.ceil(np.log(last / first) / np.log(_RISE)))
    count = max(1, min(count, iterations // _LEAST_ITERATIONS))
    return np.geomspace(first, min(last, first * _MOST_RISE ** (count - 1)), count)


def wavelet_amplitudes(simulation: Simulation, frequencies: Floats) -> Floats:
    """The amplitude spectrum of the sources' wavelets, as a part of its peak."""
    end = simulation.problem.end
    wavelets = dict.fromkeys(source.wavelet for shot in simulation.shots for source in shot)
    powers = [np.interp(2 * np.pi * frequencies, *each.spectrum(end)) for each in wavelets]
    return _relative(np.sum(powers, axis=0))


def _relative(power: Floats) -> Floats:
    return np.sqrt(power / (power.max() or 1))
