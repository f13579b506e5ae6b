"""What tells one inversion's iterates from another's, in each format that has been released."""

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import fft

from lrnn_fenics.inversion.data.band import stage_tops, wavelet_amplitudes
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.inversion.variables import Unknown
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.store import Arrays

FORMAT = 2
# Another number of ranks or threads changes the start's spectra by less than this.
_ROUNDING = 1e-6
# The spectra in format 1 come from other spaces, and agree only to so many times the tolerance.
_OTHER_SPACES = 3.0
_FIRST_DAMPING = 5.0
_FIRST_KEYS = (
    *("parameters", "iterations", "frequencies", "bounds", "fixed", "water", "smoothing"),
    *("depth_scaling", "damping", "tolerance"),
)


@dataclass(frozen=True)
class Identity:
    """A digest of the settings, the start and the data; and the start's spectra at one s.

    Whatever else is changed in a problem changes those spectra.
    """

    simulation: Simulation
    observed: Observed
    settings: Inversion
    unknowns: list[Unknown]

    @cached_property
    def stamp(self) -> Arrays:
        """For each file. Collective."""
        end = self.simulation.problem.end
        omega = self.simulation.shots[0][0].wavelet.median_frequency(end) / 2
        settings = self.settings
        words = [
            (field.name, getattr(settings, field.name))
            for field in fields(settings)
            if field.name not in ("fixed", "bounds")
        ]
        known = np.zeros(0) if self.observed.known is None else self.observed.known
        return {
            "format": np.array(FORMAT),
            "digest": np.array(self._digest(_plain(words), [known])),
            "response": self._response(_FIRST_DAMPING / end + 1j * omega),
        }

    def matches(self, arrays: Arrays) -> bool:
        """Collective."""
        if arrays.get("format") == FORMAT:
            is_alike = _agree(arrays["response"], self.stamp["response"], _ROUNDING)
            return is_alike and bool(arrays["digest"] == self.stamp["digest"])
        if arrays.get("format") != 1 or (settings := self.as_in_format_1()) is None:
            return False
        numbers = [
            settings.iterations,
            settings.depth_scaling,
            settings.damping,
            settings.tolerance,
        ]
        shape = self.observed.values.shape
        digest = self._digest(
            (settings.parameters, shape), [settings.frequencies, numbers, settings.smoothing]
        )
        if arrays["digest"] != digest:
            return False
        assert settings.damping is not None and settings.frequencies is not None
        decay = settings.damping / self.simulation.problem.end
        response = self._response(decay + 2j * np.pi * settings.frequencies[0])
        return _agree(arrays["response"], response, _OTHER_SPACES * settings.tolerance)

    def as_in_format_1(self) -> Inversion | None:
        """The settings with the stages and the damping that went with that format, if any did."""
        settings = self.settings
        default = Inversion()
        for field in fields(settings):
            name = field.name
            if name not in _FIRST_KEYS and getattr(settings, name) != getattr(default, name):
                return None
        tops = settings.frequencies
        if tops is None:
            tops = _first_tops(self.simulation, self.observed, settings.iterations).tolist()
        if not len(tops):
            return None
        return replace(settings, frequencies=tops, damping=settings.damping or _FIRST_DAMPING)

    def _digest(self, words: object, more: list) -> str:
        digest = hashlib.sha256(repr(words).encode())
        arrays = [self.observed.values, self.observed.live, *more]
        arrays += [part for u in self.unknowns for part in (u.start, u.free, u.bounds)]
        for array in arrays:
            digest.update(np.asarray(array, dtype=float).tobytes())
        return digest.hexdigest()

    def _response(self, exponent: complex) -> np.ndarray:
        start = {unknown.name: unknown.start for unknown in self.unknowns}
        return self.simulation.at_frequencies(np.array([exponent]), **start).spectra(**start)


def _plain(value: object) -> object:
    """So that a list, a tuple and an array of the same numbers are written alike."""
    if isinstance(value, dict):
        return [(key, _plain(value[key])) for key in sorted(value)]
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    return float(value) if isinstance(value, int | float | np.number) else value


def _agree(theirs: np.ndarray, ours: np.ndarray, within: float) -> bool:
    if theirs.shape != ours.shape:
        return False
    return bool(np.linalg.norm(theirs - ours) <= within * np.linalg.norm(ours))


def _first_tops(simulation: Simulation, observed: Observed, iterations: int) -> Floats:
    """The default stages of format 1, which its digest includes. These numbers must not change."""
    length = fft.next_fast_len(4 * len(simulation.times), real=True)
    frequencies = fft.rfftfreq(length, simulation.times[1])
    power = sum((abs(fft.rfft(shot.T, length)) ** 2).sum(axis=0) for shot in observed.values)
    usable = (power >= 0.02**2 * np.max(power)) & (frequencies >= 1 / simulation.problem.end)
    emitted = usable * wavelet_amplitudes(simulation, frequencies)
    if emitted.max() < 0.5:
        return np.zeros(0)
    return stage_tops(frequencies[emitted >= 0.3][0], frequencies[emitted >= 0.5][-1], iterations)
