"""Everything that drives the field, and its spectrum. None of it depends on the spaces."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.geometry.support import starts_from_rest
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.data import Datum, separate_datum
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.laplace.signals import (
    Power,
    Signal,
    fade,
    trace_spectrum,
    wavelet_power,
    wavelet_signal,
)
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.bandwidth import RESOLVED_DEGREE
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.moduli import STIFFNESS
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.scales import DataScales
from lrnn_fenics.problem.spectrum import Spectrum

# Data are separated to this part of the tolerance, since a trace may record only a faint part.
_SEPARATION = 1e-4


@dataclass(frozen=True)
class PointSources:
    """The sources of all shots.

    Attributes:
        points: Their distinct positions.
        shots: For each source, its shot; likewise `places` in `points`, `signals` in `wavelets`,
            and `amplitudes`.
    """

    points: Points
    shots: Ints
    places: Ints
    signals: Ints
    amplitudes: Floats
    wavelets: list[Signal]

    @classmethod
    def of(cls, task: Task, domain: Domain) -> "PointSources":
        sources = task.analysis.sources
        positions = np.reshape([source.position for source in sources], (-1, task.problem.dim))
        # In the order of the shots, so that near ones are solved for together.
        _, first, labels = np.unique(label_rows(positions), return_index=True, return_inverse=True)
        wavelets: list[Signal] = []
        known: dict[tuple[float, float, bytes], int] = {}
        index = {}
        for wavelet in dict.fromkeys(source.wavelet for source in sources):
            signal = wavelet_signal(wavelet, task.problem.end)
            key = (signal.start, signal.step, signal.values.tobytes())
            index[wavelet] = known.setdefault(key, len(known))
            if index[wavelet] == len(wavelets):
                wavelets.append(signal)
        return cls(
            points=Points.at(domain.whole, positions[np.sort(first)], domain.slowest[STIFFNESS]),
            shots=np.repeat(np.arange(len(task.shots)), [len(shot) for shot in task.shots]),
            places=first.argsort().argsort()[labels],
            signals=np.array([index[source.wavelet] for source in sources], dtype=int),
            amplitudes=np.array([source.amplitude for source in sources]),
            wavelets=wavelets,
        )

    def strengths(self, exponents: np.ndarray) -> np.ndarray:
        """Amplitude · wavelet for each source, (exponents, sources)."""
        spectra = [np.zeros((len(exponents), 0)), *(w.transform(exponents) for w in self.wavelets)]
        return np.hstack(spectra)[:, self.signals] * self.amplitudes


@dataclass(frozen=True)
class DistributedSources:
    """The forcing, the boundary and initial data and a plane wave, which all shots share.

    Attributes:
        scales: How fast they make the field vary, in each cell.
        initial: u and u_t at t = 0, unless the field starts from rest.
        plane_wave: Its amplitude times its wavelet.
    """

    scales: DataScales
    forcing: Datum | None = None
    boundary: tuple[Datum, ...] = ()
    initial: tuple[Field, Field] | None = None
    plane_wave: Signal | None = None

    @classmethod
    def of(cls, task: Task, domain: Domain) -> "DistributedSources":
        """Collective."""
        problem = task.problem
        initial = None
        if not starts_from_rest(problem, task.geometry):
            initial = problem.data.initial_u, problem.data.initial_velocity
        timed = (problem.data.forcing, *problem.boundary_fields)
        scales = task.analysis.data_around(domain.whole.geometry.nodes, tuning.CHECKED_RECORDS)

        def separated(field: Field, facets: Ints | None) -> Datum:
            level = max(_SEPARATION * task.tolerance, 1e-13)
            return separate_datum(domain.whole, field, facets, problem.end, scales, level)

        forcing = None if timed[0].constant == 0 else separated(timed[0], None)
        sides = (np.argwhere(domain.sides.conditions == i) for i in range(len(timed) - 1))
        boundary = tuple(
            separated(field, facets)
            for field, facets in zip(timed[1:], sides, strict=True)
            if field.constant != 0 and len(facets)
        )
        signal = None
        if (wave := problem.plane_wave) is not None:
            signal = wavelet_signal(wave.wavelet, problem.end)
            signal = replace(signal, values=wave.amplitude * signal.values)
        return cls(scales, forcing, boundary, initial, signal)

    def __bool__(self) -> bool:
        return bool(self.forcing or self.boundary or self.initial or self.plane_wave)

    def strengths(self, exponents: np.ndarray) -> np.ndarray:
        """What multiplies the loads of the forcing, the sides, the initial data and the wave."""
        s = exponents[:, None]
        parts = [self._transform(self.forcing.signal, exponents)] if self.forcing else []
        for datum in self.boundary:
            spectrum = self._transform(datum.signal, exponents)
            # Initial data bring their own slope at a side, so the data's does not jump at t = 0.
            parts += [spectrum, s * spectrum - datum.signal.values[:, 0] * bool(self.initial)]
        parts += [np.ones_like(s), s, 0 * s] if self.initial else []
        parts += [self.plane_wave.transform(exponents)] if self.plane_wave else []
        return np.hstack([np.zeros((len(exponents), 0)), *parts])

    def _transform(self, signal: Signal, exponents: np.ndarray) -> np.ndarray:
        return (signal.sudden_transform if self.initial else signal.transform)(exponents)


def expected_spectrum(domain: Domain, points: PointSources, data: DistributedSources) -> Spectrum:
    problem = domain.problem
    powers = [wavelet_power(signal, problem.end, problem.dim) for signal in points.wavelets]
    if data.plane_wave:
        powers.append(wavelet_power(data.plane_wave, problem.end, problem.dim))
    if _is_differentiated(problem):
        powers = [(omega, power * omega**2, known) for omega, power, known in powers]
    if not data:
        return trace_spectrum(powers, problem.end)
    # Above the frequency of their own waves, u integrates a flux once and a force twice.
    integrals = [(data.forcing, 2)] if data.forcing else []
    for datum in data.boundary:
        condition = problem.conditions[domain.sides.conditions[*np.asarray(datum.facets)[0]]]
        integrals.append((datum, int(not isinstance(condition, Dirichlet))))
    natural = (data.scales.wavenumber * domain.rock.slowest.speed).max()
    for datum, times in integrals:
        if len(datum.instants):
            history = datum.history
            if data.initial:  # The band's onset takes the jump at t = 0.
                rise = 1 - fade(history.times, 0.0, problem.end)
                history = replace(history, values=rise * history.values)
            omega, power = history.power(problem.end)
            power = power / (1 + (omega / natural) ** 2) ** times
            powers.append((omega, power, data.scales.frequency))
    if not data.initial:
        return trace_spectrum(powers, problem.end)
    free, decay = _free_waves(data.scales, domain.rock.fastest)
    return replace(trace_spectrum([*powers, free], problem.end), fastest_decay=decay)


def _is_differentiated(problem: Problem) -> bool:
    """A pressure's particle velocity has a derivative in space, but an integral in time."""
    records = problem.receivers.records if problem.receivers else "u"
    return records == "gradient" or (records, problem.field) == ("velocity", "displacement")


def _free_waves(scales: DataScales, rock: Coefficients) -> tuple[Power, float]:
    """The spectrum that initial data start, and their fastest decay.

    Their first n derivatives are at most those of a sine of their wavenumber. So by Markov's
    inequality, the part of them above r times that is at most r⁻ⁿ.
    """
    highest = float(scales.highest_frequency(rock).max())
    ratios = np.geomspace(1, 30, 300)
    decay = (rock.gamma + rock.eta * (3 * scales.free_wavenumber) ** 2).max()
    return (highest * ratios, ratios ** (-2.0 * RESOLVED_DEGREE), highest), float(decay)
