"""A survey as a differentiable function, from the rock and the wavelet to the traces."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.few_frequencies import FewFrequencies
from lrnn_fenics.inversion.parameters import (
    as_values,
    values_of,
    with_values,
)
from lrnn_fenics.inversion.recording import (
    Recording,
    finite,
    has_changed,
    near_run,
    require_one_wavelet,
    scale_of,
)
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.cost import Cost
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.harmonic.responses import Responses
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solve import checked_task, preview, warn_of_misses
from lrnn_fenics.methods.task import Shots, Stopwatch
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fingerprint import digest_of
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import (
    PointSource,
    Receivers,
    SampledWavelet,
    finite_array,
)

# Rock that only damps, and the wavelet, shape the spaces this many times less than the speed.
_SLACK = 30
# The most that a rank keeps of factors and fields between linear products, by default.
KEPT_BYTES = 2.0**31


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
        if has_changed(self.problem.as_it_is_now(), self.shots, self._digest):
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
        require_one_wavelet(self.shots)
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
                return near_run(rock_alone.recording, problem, wavelet)
        anchor = self._anchored(problem, values)
        if values.keys() == anchor.values.keys() and not self._distance(values, anchor):
            kept = anchor.recording  # Its caller may change what it gets.
            return replace(kept, traces=kept.traces.copy(), reports=deepcopy(kept.reports))
        if wavelet is None and "wavelet" in anchor.values:
            return near_run(anchor.recording, problem, self.shots[0][0].wavelet)
        return near_run(anchor.recording, problem, wavelet)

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
            traces=finite(np.stack([each.traces.values for each in found if each.traces])),
            reports=[each.report for each in found],
            _problem=problem,
            _shots=shots,
            _responses=responses,
            _band=band,
            _digest=digest_of(problem, shots),
        )

    def at_frequencies(self, exponents: np.ndarray, **parameters: ArrayLike) -> FewFrequencies:
        """The spectra at these values of s, in spaces that suit them and this rock."""
        self._catch_up()
        problem = self._task.problem
        task = self._task.changed(with_values(problem, parameters))
        return FewFrequencies(problem, task, self.method, exponents)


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
    return finite(responses.traces(simulation.times, simulation.method.tolerance))
