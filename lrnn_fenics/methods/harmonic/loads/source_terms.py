"""Everything that drives the field, and its spectrum. None of it depends on the spaces."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.geometry.support import starts_from_rest
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic.domain.domain import Scene
from lrnn_fenics.methods.harmonic.domain.moduli import MASS, STIFFNESS, coefficients_of
from lrnn_fenics.methods.harmonic.loads.data import Datum, analyse
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.spectrum.signals import (
    Content,
    Signal,
    fade,
    wavelet_signal,
    wavelet_spectrum,
)
from lrnn_fenics.methods.resolution import problem_spectrum
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.spectrum import RESOLVED_DEGREE, Spectrum

# Data are separated to this part of the tolerance, since a trace may hear only a faint part.
_SEPARATION = 1e-4


class Drive:
    """Creating it is collective.

    Args:
        conditions: For each facet of each cell of the whole mesh, an index into the problem's.
        fastest: The rows of `moduli` at each cell's fastest point.

    Attributes:
        points: The distinct positions of the sources.
        shots: For each source of each shot, its shot; likewise `places` in `points`, `signals`
            in `wavelets`, and `amplitudes`.
        initial: u and u_t at t = 0, unless the field starts from rest.
        wavenumber: The highest one in those, the forcing and the boundary data.
    """

    def __init__(
        self, task: Task, scene: Scene, conditions: Ints, fastest: Floats, tolerance: float
    ) -> None:
        problem, end, dim = task.problem, task.problem.end, task.geometry.dim
        sources = [source for shot in task.shots for source in shot]
        positions = np.reshape([source.position for source in sources], (-1, dim))
        self.places = label_rows(positions)
        if len(sources):  # In the order of the shots, so that near ones are solved for together.
            first = np.unique(self.places, return_index=True)[1]
            positions, self.places = (
                positions[np.sort(first)],
                first.argsort().argsort()[self.places],
            )
        self.points = Points.at(scene.whole, positions, scene.slowest[STIFFNESS])
        self.shots = np.repeat(np.arange(len(task.shots)), [len(shot) for shot in task.shots])
        self.amplitudes = np.array([source.amplitude for source in sources])
        self.wavelets: list[Signal] = []
        known: dict[tuple[float, float, bytes], int] = {}
        index = {}
        for wavelet in dict.fromkeys(source.wavelet for source in sources):
            signal = wavelet_signal(wavelet, end)
            key = (signal.start, signal.step, signal.values.tobytes())
            index[wavelet] = known.setdefault(key, len(known))
            if index[wavelet] == len(self.wavelets):
                self.wavelets.append(signal)
        self.signals = np.array([index[source.wavelet] for source in sources], dtype=int)
        spectra = [wavelet_spectrum(signal, end, dim) for signal in self.wavelets]

        self.forcing: Datum | None = None
        self.boundary: list[Datum] = []
        self.initial: tuple[Field, Field] | None = None
        if not starts_from_rest(problem, task.geometry):
            self.initial = problem.data.initial_u, problem.data.initial_velocity
        self.wavenumber, decay = 0.0, None
        timed = (problem.data.forcing, *problem.boundary_fields)
        if self.initial or any(field.constant != 0 for field in timed):
            scales = problem_spectrum(problem, task.geometry, [], tolerance)
            self.wavenumber = scales.data_wavenumber
            spectra += self._analyse_data(task, scene, conditions, scales.data_frequency, tolerance)
            if self.initial:
                spectrum, decay = _free_waves(scales, coefficients_of(fastest))
                spectra.append(spectrum)
        self.content = replace(Content.of(spectra, end), fastest_decay=decay)

    @property
    def has_data(self) -> bool:
        """Anything but point sources."""
        return bool(self.forcing or self.boundary or self.initial)

    def _analyse_data(
        self, task: Task, scene: Scene, conditions: Ints, frequency: float, tolerance: float
    ) -> list[tuple[Floats, Floats, float]]:
        problem, spectra = task.problem, []
        arguments = (problem.end, frequency, self.wavenumber, max(_SEPARATION * tolerance, 1e-13))
        # Above the frequency of their own waves, u integrates a flux once and a force twice.
        natural = self.wavenumber * np.sqrt(scene.slowest[STIFFNESS] / scene.slowest[MASS]).max()
        integrals = []
        if problem.data.forcing.constant != 0:
            self.forcing = analyse(scene, problem.data.forcing, None, *arguments)
            integrals.append((self.forcing, 2))
        for index, condition in enumerate(problem.conditions):
            facets = np.argwhere(conditions == index)
            if condition.value.constant != 0 and len(facets):
                self.boundary.append(analyse(scene, condition.value, facets, *arguments))
                integrals.append((self.boundary[-1], int(not isinstance(condition, Dirichlet))))
        for datum, times in integrals:
            if len(datum.instants):
                history = datum.history
                if self.initial:  # The band's onset takes the jump at t = 0.
                    rise = 1 - fade(history.times, 0.0, problem.end)
                    history = replace(history, values=rise * history.values)
                omega, power = history.power(problem.end)
                spectra.append((omega, power / (1 + (omega / natural) ** 2) ** times, frequency))
        return spectra

    def source_strengths(self, exponents: np.ndarray, wavelets: list[Signal]) -> np.ndarray:
        """Amplitude · wavelet for each source of each shot, (exponents, sources)."""
        spectra = [np.zeros((len(exponents), 0)), *(w.transform(exponents) for w in wavelets)]
        return np.hstack(spectra)[:, self.signals] * self.amplitudes

    def data_strengths(self, exponents: np.ndarray) -> np.ndarray:
        """What multiplies the loads of the forcing, the sides and the initial data, in turn."""
        s = exponents[:, None]
        parts = [self._transform(self.forcing.signal, exponents)] if self.forcing else []
        for datum in self.boundary:
            spectrum = self._transform(datum.signal, exponents)
            # Initial data bring their own slope at a side, so the data's does not jump at t = 0.
            parts += [spectrum, s * spectrum - datum.signal.values[:, 0] * bool(self.initial)]
        parts += [np.ones_like(s), s, 0 * s] if self.initial else []
        return np.hstack([np.zeros((len(exponents), 0)), *parts])

    def _transform(self, signal: Signal, exponents: np.ndarray) -> np.ndarray:
        return (signal.sudden_transform if self.initial else signal.transform)(exponents)


def _free_waves(scales: Spectrum, rock: Coefficients) -> tuple[tuple[Floats, Floats, float], float]:
    """The spectrum that initial data start, for `Content.of`, and their fastest decay.

    Their first n derivatives are at most those of a sine of `data_wavenumber`. So by Markov's
    inequality, the part of them above r times that is at most r⁻ⁿ.
    """
    highest, ratios = float(scales.flat_frequency(rock).max()), np.geomspace(1, 30, 300)
    decay = (rock.gamma + rock.eta * (3 * scales.data_wavenumber) ** 2).max()
    return (highest * ratios, ratios ** (-2.0 * RESOLVED_DEGREE), highest), float(decay)
