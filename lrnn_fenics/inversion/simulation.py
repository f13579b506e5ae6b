"""A survey as a differentiable function, from the rock and the wavelet to the traces."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, SolveError
from lrnn_fenics.inversion.parameters import (
    Collector,
    Perturbation,
    as_values,
    values_of,
    with_values,
)
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.cost import Cost
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.responses import Band, Cotangent, Responses
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Report
from lrnn_fenics.methods.solve import checked_task, preview, warn_of_misses
from lrnn_fenics.methods.task import Shots, Stopwatch, Task
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fingerprint import digest_of
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import (
    PointSource,
    Receivers,
    SampledWavelet,
    Wavelet,
    finite_array,
)

# Rock that only damps, and the wavelet, shape the spaces this many times less than the speed.
_SLACK = 30
# The most that a rank keeps of factors and fields between linear products, by default.
KEPT_BYTES = 2.0**31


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
    _shots: Shots
    _responses: Responses
    _band: Band
    _digest: str

    def gradient(self, by_traces: ArrayLike, *names: str) -> dict[str, Floats]:
        """A function's derivatives by the named parameters ("speed" by default). Collective.

        Args:
            by_traces: Its derivatives by `traces`, in their shape.
        """
        band = self._band
        weights = finite_array("by_traces", by_traces)
        if weights.shape != self.traces.shape:
            raise InputError(f"by_traces has the shape {weights.shape}; give {self.traces.shape}")
        self._require_unchanged()
        names = names or ("speed",)
        rock = [name for name in names if name != "wavelet"]
        if "wavelet" in names:
            _require_one_wavelet(self._shots)
            if not self._shots[0][0].wavelet.samples()[1].any():
                raise InputError(
                    "the wavelet is 0, so no band of frequencies is known for its gradient; give "
                    "the problem's sources one with the band that you expect"
                )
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

    def born(self, **changes: ArrayLike) -> Floats:
        """The change of `traces`, to first order in these changes of parameters. Collective."""
        self._require_unchanged()
        arrays = {}
        for name, given in changes.items():
            like = self.times if name == "wavelet" else values_of(self._problem, name)
            arrays[name] = np.atleast_1d(finite_array(f"the change of {name}", given))
            if arrays[name].shape != like.shape:
                raise InputError(
                    f"the change of {name} has the shape {arrays[name].shape}; give {like.shape}"
                )
        exponents = self._band.exponents
        spectra = np.zeros((len(exponents), *self.traces.shape[::2]), dtype=complex)
        wavelet = arrays.pop("wavelet", np.zeros(1))
        if wavelet.any():
            _require_one_wavelet(self._shots)
            spectra += self._responses.changed(self._problem, wavelet, is_near=True).spectra(
                exponents
            )
        if any(change.any() for change in arrays.values()):
            spectra += self._responses.changes(exponents, Perturbation(self._problem, arrays))
        return _finite(self._band.by_shot(spectra, self.times))

    def _require_unchanged(self) -> None:
        if _has_changed(self._problem, self._shots, self._digest):
            raise InputError(
                "the problem was changed after this run; take its derivatives first, or run again"
            )


@dataclass(frozen=True)
class _Anchor:
    """The run in which the spaces were chosen and checked, and the parameters that it was given."""

    values: dict[str, Floats]
    recording: Recording


class Simulation(Editable):
    """Shots in rock that may change, by the harmonic method. All calls are collective.

    The parameters are "speed", "gamma", "eta" or "quality", "density" and "wavelet". One that the
    problem gives as a grid has that grid's shape. One that it gives as numbers has a value for each
    material, in their order. The wavelet is that of all sources, sampled at the traces' times.

    Gradients are exact for the discrete problem. Its spaces are chosen and checked at the first
    run, and again whenever the parameters have moved too far for them. Each run reads the problem
    and the shots as they then are.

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
        self.problem = problem
        self.method = method
        self._shots = shots
        self._progress = progress
        self._start_afresh()

    def _arguments(self) -> dict[str, Any]:
        given = {"problem": self.problem, "shots": self._shots, "method": self.method}
        return given | {"progress": self._progress}

    def _start_afresh(self) -> None:
        shots = self.shots if isinstance(self.problem, Problem) else []
        task = checked_task(self.problem, shots, self.method.tolerance, keep=[])
        if task.problem.receivers is None or not all(task.shots):
            raise InputError(
                "gradients are those of traces; give receivers, and each shot a source"
            )
        if task.problem.has_data:
            raise InputError(
                "gradients need a field that point sources alone drive; drop the forcing, the "
                "initial data and the boundary values"
            )
        if len(self.times) < 2:
            raise InputError("the traces have one sample; shorten the receivers' interval")
        self._task = replace(task, progress=self._progress)
        self._digest = digest_of(self.problem.as_it_is_now(), shots)
        self._anchor: _Anchor | None = None

    def _catch_up(self) -> None:
        if _has_changed(self.problem.as_it_is_now(), self.shots, self._digest):
            self._start_afresh()

    @property
    def shots(self) -> Shots:
        return [self.problem.sources] if self._shots is None else self._shots

    @property
    def _receivers(self) -> Receivers:
        if self.problem.receivers is None:
            raise InputError("gradients are those of traces; give the problem receivers")
        return self.problem.receivers

    @property
    def times(self) -> Floats:
        return self._receivers.times(self.problem.end)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.shots), len(self.times), len(self._receivers.positions)

    def to_tolerance(self, tolerance: float) -> "Simulation":
        """The same survey, solved to another tolerance."""
        self._catch_up()
        other = copy(self)
        vars(other).update(method=replace(self.method, tolerance=tolerance))
        other._task = self._task.changed(tolerance=tolerance)
        other._anchor = None
        return other

    def parameter(self, name: str) -> Floats:
        """A copy of its values in the problem."""
        if name != "wavelet":
            return values_of(self.problem, name)
        _require_one_wavelet(self.shots)
        return self.shots[0][0].wavelet(self.times)

    def run(self, **parameters: ArrayLike) -> Recording:
        """The traces, with these parameters in place of the problem's."""
        self._catch_up()
        values = {name: as_values(name, given) for name, given in parameters.items()}
        rock = {name: value for name, value in values.items() if name != "wavelet"}
        problem = with_values(self._task.problem, rock)
        wavelet = values.get("wavelet")
        if wavelet is not None:
            if wavelet.shape != self.parameter("wavelet").shape:
                raise InputError(f"wavelet has the shape {wavelet.shape}; give {self.times.shape}")
            if not finite_array("wavelet", wavelet).any():
                rock_alone = self._anchored(problem, rock)  # Silence has no band of its own.
                return _near(rock_alone.recording, problem, wavelet)
        anchor = self._anchored(problem, values)
        if values.keys() == anchor.values.keys() and not self._distance(values, anchor):
            kept = anchor.recording  # Its caller may change what it gets.
            return replace(kept, traces=kept.traces.copy(), reports=deepcopy(kept.reports))
        if wavelet is None and "wavelet" in anchor.values:
            return _near(anchor.recording, problem, self.shots[0][0].wavelet)
        return _near(anchor.recording, problem, wavelet)

    def _anchored(self, problem: Problem, values: dict[str, Floats]) -> _Anchor:
        if self._anchor is None or not self._serves(self._anchor, values):
            self._anchor = None  # Free its memory first.
            self._anchor = _Anchor(values, self._checked_run(problem, values.get("wavelet")))
        return self._anchor

    def _serves(self, anchor: _Anchor, values: dict[str, Floats]) -> bool:
        """Whether its spaces and its band bear these values."""
        tolerance = self.method.tolerance
        # The error of the spaces goes as the square of a change.
        if self._distance(values, anchor) > np.sqrt(tolerance) / 10:
            return False
        if "wavelet" not in {*values, *anchor.values}:
            return True
        new, old = (self._value(each, "wavelet") for each in (values, anchor.values))
        return anchor.recording._responses.holds(new, old, tolerance)

    def _value(self, values: dict[str, Floats], name: str) -> Floats:
        return values[name] if name in values else self.parameter(name)

    def _distance(self, values: dict[str, Floats], anchor: _Anchor) -> float:
        """The largest relative change; infinite where a value had no size to compare with."""
        distance = 0.0
        for name in {*values, *anchor.values}:
            new, old = (self._value(each, name).ravel() for each in (values, anchor.values))
            differs = (new != old) & ~(np.isnan(new) & np.isnan(old))
            slack = 1 if name in ("speed", "density") else _SLACK
            with np.errstate(all="ignore"):
                changes = (np.abs(new - old) / slack / scale_of(anchor.recording, name, old))[
                    differs
                ]
            distance = max(distance, np.nan_to_num(changes, nan=np.inf).max(initial=0))
        return distance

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
            _digest=digest_of(problem, shots),
        )

    def at_frequencies(self, exponents: np.ndarray, **parameters: ArrayLike) -> "FewFrequencies":
        """The spectra at these values of s, in spaces that suit them and this rock."""
        self._catch_up()
        problem = self._task.problem
        task = self._task.changed(with_values(problem, parameters))
        return FewFrequencies(problem, task, self.method, exponents)


class FewFrequencies:
    """The traces' Laplace transforms at a few s. No richer solve checks them."""

    def __init__(
        self, problem: Problem, task: Task, method: Harmonic, exponents: np.ndarray
    ) -> None:
        self.exponents = exponents
        self._problem = problem
        self._first_problem = task.problem
        self._first = Responses.at(task, method, exponents)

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

    def keep(self, memory: float) -> None:
        """Let `migrated` keep so many bytes of factors and fields. Collective."""
        self._first = self._first.keeping(self.exponents, memory)

    def migrated(self, cotangent: Cotangent, name: str, change: Floats | None = None) -> Floats:
        """As `gradient`, for one parameter, in the rock that the spaces were chosen for.

        Args:
            change: The spectra's changes with this one go to `cotangent`, in their place.
        """
        problem = self._first_problem
        collector = Collector(problem, [name])
        perturbation = None if change is None else Perturbation(problem, {name: change})
        self._first.derivatives(self.exponents, cotangent, collector.deposit, perturbation)
        return _finite(collector.result()[name])


def _near(anchor: Recording, problem: Problem, wavelet: Wavelet | Floats | None) -> Recording:
    """A run in the anchor's spaces. With no wavelet, the anchor's fires."""
    responses = anchor._responses.changed(problem, wavelet, is_near=True)
    traces = anchor._band.by_shot(responses.spectra(anchor._band.exponents), anchor.times)
    return replace(
        anchor,
        times=anchor.times.copy(),
        traces=_finite(traces),
        reports=deepcopy(anchor.reports),
        _problem=problem,
        _responses=responses,
        _digest=digest_of(problem, anchor._shots),
    )


def moved(recording: Recording, values: Mapping[str, Floats]) -> Recording:
    """A run in the same spaces, with parameters that differ by very little. Collective."""
    recording._require_unchanged()
    rock = {name: each for name, each in values.items() if name != "wavelet"}
    return _near(recording, with_values(recording._problem, rock), values.get("wavelet"))


def scale_of(recording: Recording, name: str, values: Floats) -> Floats:
    """What a change of each of a parameter's values is measured against."""
    if name == "wavelet":
        return np.full(values.shape, np.abs(values).max())
    # A change of γ or η from 0 counts by what it would do over the record.
    gamma = 1 / recording._problem.end
    eta = gamma / recording._responses.typical_wavenumber**2
    return np.abs(values) + {"gamma": gamma, "eta": eta}.get(name, 0.0)


def analysis_of(simulation: Simulation) -> Analysis:
    """Collective."""
    simulation._catch_up()
    return simulation._task.analysis


def cost_of(simulation: Simulation) -> Cost:
    """The forecast for one run. Collective."""
    simulation._catch_up()
    return preview(simulation._task, simulation.method)[1].cost


def lengthened(simulation: Simulation, by: float) -> Simulation:
    """The same survey, recorded for that much longer. Collective."""
    if not by:
        return simulation
    problem = replace(simulation.problem, end=simulation.problem.end + by)
    return Simulation(problem, simulation._shots, simulation.method, progress=simulation._progress)


def checked_traces(simulation: Simulation, rock: Mapping[str, Floats]) -> Floats:
    """From spaces that are chosen and checked afresh, and then freed. Collective."""
    return simulation.to_tolerance(simulation.method.tolerance).run(**rock).traces


def unchecked_traces(simulation: Simulation, rock: Mapping[str, Floats]) -> Floats:
    """Those of a run's first attempt, with no richer solve and no refinement. Collective."""
    simulation._catch_up()
    task = simulation._task.changed(with_values(simulation._task.problem, rock))
    responses = Responses.at(task, simulation.method, exponents=None)
    return _finite(responses.traces(simulation.times, simulation.method.tolerance))


def _has_changed(problem: Problem, shots: Shots, digest: str) -> bool:
    """Collective."""
    return bool(problem.mesh.comm.allreduce(digest_of(problem, shots) != digest))


def _require_one_wavelet(shots: Shots) -> None:
    wavelets = {source.wavelet for shot in shots for source in shot}
    if len({np.concatenate(wavelet.samples()).tobytes() for wavelet in wavelets}) > 1:
        raise InputError("the sources have several wavelets; give them one, to vary it")


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SolveError("the results are not finite; rescale the data to moderate sizes")
    return values
