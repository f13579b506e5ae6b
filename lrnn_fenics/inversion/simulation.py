"""A survey as a differentiable function, from the rock and the wavelet to the traces."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, SolveError
from lrnn_fenics.inversion.parameters import Collector, values_of, with_values
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.responses import Band, Cotangent, Responses
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Report
from lrnn_fenics.methods.solve import checked_task, warn_of_misses
from lrnn_fenics.methods.task import Stopwatch, Task
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, SampledWavelet, Wavelet, finite_array


@dataclass(frozen=True)
class Recording:
    """One run of a `Simulation`.

    Attributes:
        traces: (shots, times, receivers), whole on every rank.
        reports: For each shot, that of the run in which the spaces were chosen and checked.
    """

    times: Floats
    traces: Floats
    reports: list[Report]
    _problem: Problem
    _shots: Sequence[Sequence[PointSource]]
    _responses: Responses
    _band: Band

    def gradient(self, by_traces: ArrayLike, *names: str) -> dict[str, Floats]:
        """A function's derivatives by the named parameters ("speed" by default). Collective.

        Args:
            by_traces: Its derivatives by `traces`, in their shape.
        """
        band = self._band
        weights = finite_array("by_traces", by_traces)
        if weights.shape != self.traces.shape:
            raise InputError(f"by_traces has the shape {weights.shape}; give {self.traces.shape}")
        names = names or ("speed",)
        rock = [name for name in names if name != "wavelet"]
        if "wavelet" in names:
            _require_one_wavelet(self._shots)
        collector = Collector(self._problem, rock)
        phases = np.exp(np.outer(band.exponents, self.times))
        kernel = band.weights()[:, None] * phases
        cotangents = kernel.real @ weights + 1j * (kernel.imag @ weights)
        _, by_spectrum = self._responses.derivatives(
            exponents=band.exponents,
            cotangent=lambda k, _: cotangents[:, k],
            deposit=collector.deposit if rock else None,
        )
        gradients = collector.result()
        if "wavelet" in names:
            gradients["wavelet"] = self.times[1] * (by_spectrum @ (1 / phases)).real
            gradients["wavelet"][0] /= 2
        return {name: _finite(gradients[name]) for name in names}


class Simulation:
    """Shots in rock that may change, by the harmonic method. All calls are collective.

    The parameters are "speed", "gamma", "eta" or "quality", "density" and "wavelet". One that the
    problem gives as a grid has that grid's shape. One that it gives as numbers has a value for each
    material, in their order. The wavelet is that of all sources, sampled at the traces' times.

    Gradients are exact for the discrete problem. Its spaces are chosen and checked at the first
    run, and again whenever the parameters have moved too far for them.

    Args:
        shots: The sources of each; by default the problem's, as one shot.
        method: A `Harmonic`, or a case's default method. It sets the tolerance.

    Attributes:
        times: Those of the traces' samples.
        shape: That of the traces, (shots, times, receivers).
    """

    def __init__(
        self,
        problem: Problem,
        shots: Sequence[Sequence[PointSource]] | None = None,
        method: NetworkMethod | None = None,
        *,
        progress: bool = False,
    ) -> None:
        method = method.harmonic() if isinstance(method, Automatic) else method or Harmonic()
        if not isinstance(method, Harmonic):
            raise InputError(
                f"gradients need the harmonic method, and not {type(method).__name__}; name it, "
                "or name no method"
            )
        shots = [problem.sources] if shots is None and isinstance(problem, Problem) else shots
        self.method = method
        task = checked_task(problem, shots or [], method.tolerance, keep=[])
        self._task = replace(task, progress=progress)
        self.problem = task.problem
        if task.problem.receivers is None or not all(task.shots):
            raise InputError(
                "gradients are those of traces; give receivers, and each shot a source"
            )
        if task.problem.has_data:
            raise InputError(
                "gradients need a field that point sources alone drive; drop the forcing, the "
                "initial data and the boundary values"
            )
        self.times = task.problem.receivers.times(problem.end)
        self._anchor: tuple[dict[str, Floats], Recording] | None = None
        self.shots = task.shots
        self.shape = (len(task.shots), len(self.times), task.channels.shape[1])
        if len(self.times) < 2:
            raise InputError("the traces have one sample; shorten the receivers' interval")

    def to_tolerance(self, tolerance: float) -> "Simulation":
        """The same survey, solved to another tolerance."""
        other = copy(self)
        other.method = replace(self.method, tolerance=tolerance)
        other._task = self._task.changed(tolerance=tolerance)
        other._anchor = None
        return other

    def parameter(self, name: str) -> Floats:
        """A copy of its values in the problem."""
        if name != "wavelet":
            return values_of(self.problem, name)
        _require_one_wavelet(self._task.shots)
        return self._task.shots[0][0].wavelet(self.times)

    def run(self, **parameters: ArrayLike) -> Recording:
        """The traces, with these parameters in place of the problem's."""
        values = {name: finite_array(name, given) for name, given in parameters.items()}
        rock = {name: value for name, value in values.items() if name != "wavelet"}
        problem = with_values(self.problem, rock)
        wavelet: Floats | Wavelet | None = values.get("wavelet")
        if isinstance(wavelet, np.ndarray) and wavelet.shape != self.parameter("wavelet").shape:
            raise InputError(f"wavelet has the shape {wavelet.shape}; give {self.times.shape}")
        if self._anchor is None or self._distance(values, self._anchor[0]) > self._reach:
            self._anchor = None  # Free its memory first.
            self._anchor = values, self._checked_run(problem, values.get("wavelet"))
        anchored, anchor = self._anchor
        if values.keys() == anchored.keys() and not self._distance(values, anchored):
            return anchor
        if wavelet is None and "wavelet" in anchored:
            wavelet = self.shots[0][0].wavelet
        responses = anchor._responses.changed(problem, wavelet, is_near=True)
        traces = anchor._band.by_shot(responses.spectra(anchor._band.exponents), self.times)
        return replace(anchor, traces=_finite(traces), _problem=problem, _responses=responses)

    @property
    def _reach(self) -> float:
        """The relative change that spaces bear. Their error goes as its square."""
        return float(np.sqrt(self.method.tolerance)) / 10

    def _distance(self, values: dict[str, Floats], anchored: dict[str, Floats]) -> float:
        distance = 0.0
        for name in {*values, *anchored}:
            new, old = (each.get(name) for each in (values, anchored))
            new, old = (self.parameter(name) if v is None else v for v in (new, old))
            # Rock that only damps, and the wavelet, hardly shape the spaces.
            scale = (
                old if name in ("speed", "density") else 30 * np.abs(old).max() + self._unit(name)
            )
            distance = max(distance, float(np.max(np.abs(new - old) / scale)))
        return distance

    def _unit(self, name: str) -> float:
        """A change of γ or η from 0 that would matter over the record."""
        assert self._anchor is not None
        gamma = 30 / self.problem.end
        eta = gamma / self._anchor[1]._responses.typical_wavenumber ** 2
        return {"gamma": gamma, "eta": eta}.get(name, 1e-300)

    def _checked_run(self, problem: Problem, wavelet: Floats | None) -> Recording:
        shots = self._task.shots
        if wavelet is not None:
            sampled = SampledWavelet(self.times, wavelet)
            shots = [
                [PointSource(s.position, sampled, s.amplitude) for s in shot] for shot in shots
            ]
        task = replace(self._task.changed(problem, shots), stopwatch=Stopwatch())
        responses, band, found = Responses.checked(task, self.method, wavelet)
        warn_of_misses(found, self.method.tolerance)
        return Recording(
            times=self.times,
            traces=_finite(np.stack([each.traces.values for each in found if each.traces])),
            reports=[each.report for each in found],
            _problem=problem,
            _shots=shots,
            _responses=responses,
            _band=band,
        )

    def at_frequencies(self, exponents: np.ndarray, **parameters: ArrayLike) -> "FewFrequencies":
        """The spectra at these values of s, in spaces that suit them and this rock."""
        task = self._task.changed(with_values(self.problem, parameters))
        return FewFrequencies(self.problem, task, self.method, exponents)


class FewFrequencies:
    """The traces' Laplace transforms at a few s. No richer solve checks them."""

    def __init__(
        self, problem: Problem, task: Task, method: Harmonic, exponents: np.ndarray
    ) -> None:
        self.exponents = exponents
        self._problem = problem
        self._first = Responses.up_to(task, method, float(np.abs(exponents).max()))

    def spectra(self, **parameters: ArrayLike) -> np.ndarray:
        """(frequencies, shots, receivers). Collective."""
        responses = self._first.changed(with_values(self._problem, parameters))
        return _finite(responses.spectra(self.exponents))

    def gradient(
        self,
        cotangent: Cotangent,
        names: Collection[str],
        **parameters: ArrayLike,
    ) -> tuple[np.ndarray, dict[str, Floats]]:
        """The spectra, and the derivatives of a J with δJ = Re Σ c · δ(spectra). Collective.

        Args:
            cotangent: c, (shots, receivers), from a frequency's number and its spectra.
        """
        problem = with_values(self._problem, parameters)
        collector = Collector(problem, names)
        responses = self._first.changed(problem)
        spectra, _ = responses.derivatives(self.exponents, cotangent, collector.deposit)
        return _finite(spectra), {name: _finite(g) for name, g in collector.result().items()}


def _require_one_wavelet(shots: Sequence[Sequence[PointSource]]) -> None:
    wavelets = {source.wavelet for shot in shots for source in shot}
    if len({np.concatenate(wavelet.samples()).tobytes() for wavelet in wavelets}) > 1:
        raise InputError("the sources have several wavelets; give them one, to vary it")


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SolveError("the results are not finite; rescale the data to moderate sizes")
    return values
