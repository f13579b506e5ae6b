"""Recorded data, and how far simulated traces are from them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.selection import without_traces_on_sources
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.recording import Recording
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.sources import StandIn, finite_array

# No change of the rock makes all the traces this many times stronger.
_MOST_GAIN = 10.0


@dataclass(frozen=True)
class Misfit:
    """½ · interval · Σ (u − observed)², over the known samples of all live traces.

    In two and three dimensions, a trace that lies on its source is not live.

    Attributes:
        gradients: Its derivatives by the parameters that were asked for.
        recording: The run that gave u.
    """

    value: float
    gradients: dict[str, Floats]
    recording: Recording


def misfit(
    simulation: Simulation,
    observed: Observed | ArrayLike,
    *names: str,
    at: Mapping[str, ArrayLike] | None = None,
) -> Misfit:
    """The misfit, and its derivatives by the named parameters. Collective.

    Args:
        observed: In an array (shots, times, receivers), traces that are all 0 count as dead.
        at: Parameters in place of the problem's.
    """
    data = without_traces_on_sources(simulation, checked_data(simulation, observed))
    if isinstance(simulation.shots[0][0].wavelet, StandIn) and "wavelet" not in (at or {}):
        raise InputError(
            "the misfit needs the sources' wavelet, and the case gives none; give one in a "
            "[[source]] entry, such as one that `invert` has estimated"
        )
    for name in names:
        simulation.parameter(name)  # A wrong name should not cost a run.
    recording = simulation.run(**(at or {}))
    interval = float(simulation.times[1])
    traces = where_observed(recording.traces, data)
    _warn_of_another_source(traces, data.values)
    residual = traces - data.values
    gradients = recording.gradient(interval * residual, *names) if names else {}
    return Misfit(interval / 2 * float(np.vdot(residual, residual)), gradients, recording)


def where_observed(traces: Floats, observed: Observed) -> Floats:
    """Simulated traces, with 0 wherever the data have no value."""
    traces = traces * observed.live[:, None]
    return traces if observed.known is None else traces * observed.known


def checked_data(simulation: Simulation, observed: Observed | ArrayLike) -> Observed:
    given = observed.values if isinstance(observed, Observed) else observed
    values = finite_array("the observed data", given)
    shape = simulation.shape
    if values.shape != shape:
        raise InputError(
            f"the observed data have the shape {values.shape}; give {shape}, for the shots, times "
            "and receivers"
        )
    if not isinstance(observed, Observed):
        observed = Observed(values, live=values.any(axis=1))
    shapes = {"live": shape[::2], "known": shape, "shots": shape[:1], "channels": shape[::2]}
    parts: dict[str, Any] = {}
    for name, wanted in shapes.items():
        if (part := getattr(observed, name)) is not None:
            parts[name] = np.asarray(part, dtype=bool if name in ("live", "known") else int)
            if parts[name].shape != wanted:
                raise InputError(f"{name} has the shape {parts[name].shape}; give {wanted}")
    observed = replace(observed, **parts)
    values = where_observed(values, observed)
    if not values.any():
        raise InputError("the observed traces are all dead or 0; check them")
    return replace(observed, values=values)


def _warn_of_another_source(traces: Floats, observed: Floats) -> None:
    ours = np.linalg.norm(traces)
    theirs = np.linalg.norm(observed)
    if not 1 / _MOST_GAIN < ours / theirs < _MOST_GAIN:
        warnings.warn(
            f"the simulated traces are {ours / theirs:.2g} times as strong as the observed ones, "
            "which the rock is unlikely to explain; scale the sources' amplitude, or the data",
            stacklevel=3,
        )
    elif np.vdot(traces, observed) < -0.7 * ours * theirs:
        warnings.warn(
            "the simulated traces are nearly the negative of the observed ones; check the sign "
            "of the sources' amplitude, and the wavelet's delay",
            stacklevel=3,
        )
