"""Everything that drives the field, and its spectrum. None of it depends on the spaces."""

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic.data import Datum, analyse
from lrnn_fenics.methods.harmonic.points import Points
from lrnn_fenics.methods.harmonic.rock import MASS, STIFFNESS
from lrnn_fenics.methods.harmonic.scene import Scene
from lrnn_fenics.methods.harmonic.signals import Content, Signal, wavelet_signal, wavelet_spectrum
from lrnn_fenics.methods.resolution import problem_spectrum
from lrnn_fenics.problem.boundaries import Dirichlet

# Data are separated to this part of the tolerance, since a trace may hear only a faint part.
_SEPARATION = 1e-4


class Drive:
    """Creating it is collective.

    Args:
        conditions: For each facet of each cell of the whole mesh, an index into the problem's.

    Attributes:
        points: The distinct positions of the sources.
        shots: For each source of each shot, its shot; likewise `places` in `points`, `signals`
            in `wavelets`, and `amplitudes`.
        wavenumber: The highest one in the forcing and the boundary data.
    """

    def __init__(self, task: Task, scene: Scene, conditions: Ints, tolerance: float) -> None:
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
        self.wavenumber = 0.0
        if any(field.constant != 0 for field in (problem.data.forcing, *problem.boundary_fields)):
            spectra += self._analyse_data(task, scene, conditions, tolerance)
        self.content = Content.of(spectra, end)

    def _analyse_data(
        self, task: Task, scene: Scene, conditions: Ints, tolerance: float
    ) -> list[tuple[Floats, Floats, float]]:
        problem, spectra = task.problem, []
        scales = problem_spectrum(problem, task.geometry, [], tolerance)
        self.wavenumber, frequency = scales.data_wavenumber, scales.data_frequency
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
                omega, power = datum.history.power(problem.end)
                spectra.append((omega, power / (1 + (omega / natural) ** 2) ** times, frequency))
        return spectra

    def source_strengths(self, exponents: np.ndarray, wavelets: list[Signal]) -> np.ndarray:
        """Amplitude · wavelet for each source of each shot, (exponents, sources)."""
        spectra = [np.zeros((len(exponents), 0)), *(w.transform(exponents) for w in wavelets)]
        return np.hstack(spectra)[:, self.signals] * self.amplitudes

    def data_strengths(self, exponents: np.ndarray) -> np.ndarray:
        """What multiplies each load of the forcing and then of the sides, (exponents, loads)."""
        parts = [self.forcing.signal.transform(exponents)] if self.forcing else []
        for datum in self.boundary:
            spectrum = datum.signal.transform(exponents)
            parts += [spectrum, exponents[:, None] * spectrum]
        return np.hstack([np.zeros((len(exponents), 0)), *parts])
