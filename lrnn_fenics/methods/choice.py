"""Choosing between the causal and the harmonic method. `solve.forecast` asks without solving."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import Padding, facet_centres
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.travel import TravelTimes
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import memory_limit
from lrnn_fenics.machine.threads import thread_count
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.cost import causal_cost
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.harmonic.cost import harmonic_cost
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.resolution import problem_spectrum
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

# The settings that mean the same to both methods.
_COMMON = ("tolerance", "seed")
# Echoes and rough rock cost the causal method about this many times its forecast, and make it
# less sure. So it takes such jobs only in 3-D, where the other would take over so many seconds.
_HANDICAP, _PATIENCE = 6.0, 150.0
# Seconds. A far slower second try is left to the user, whom the first one's warning tells of it.
_LONGEST_RETRY = 600.0
_ECHOES = "echoes from absorbing sides can arrive"


@dataclass(frozen=True, kw_only=True)
class Automatic(Causal):
    """The cheaper of `Causal` and `Harmonic` that can do the job. The report says which ran.

    If both can do it and the first misses the tolerance, the other is tried too. Any setting but
    `tolerance` and `seed` describes space-time networks, and so chooses the causal method.
    """

    def causal(self) -> Causal:
        return Causal(**{field.name: getattr(self, field.name) for field in fields(self)})

    def harmonic(self) -> Harmonic:
        return Harmonic(**{name: getattr(self, name) for name in _COMMON})

    def needs_causal(self) -> str | None:
        """Why the harmonic method is out of the question, if it is."""
        for field in fields(self):
            if field.name not in _COMMON and getattr(self, field.name) != field.default:
                return f"{field.name} is set"
        return None


@dataclass(frozen=True)
class Forecast:
    """A method, about what it would take on this run's ranks and threads, and why it was chosen.

    Attributes:
        is_last_resort: It is to run only if the methods before it are refused.
    """

    name: str
    method: NetworkMethod
    seconds: float
    bytes: float
    reason: str
    is_last_resort: bool = False


def needs_harmonic(
    problem: Problem, geometry: Geometry, medium: Medium, sources: Sequence[PointSource]
) -> str | None:
    """Why the causal method would be slow or inexact, if it would. Collective."""
    comm, owned = geometry.comm, slice(geometry.owned)
    if not problem.has_initial_data and comm.allreduce(not medium.uniform.all()):
        return "the rock varies inside cells"
    # `Padding` is made to keep its echoes away.
    is_open = [
        isinstance(c, Absorbing) and not isinstance(c, Padding) and c.value.constant == 0
        for c in problem.conditions
    ]
    marked = np.append(is_open, False)[problem.condition_of_facet[geometry.facets[owned]]]
    sides: Floats = facet_centres(geometry, marked)[0]
    if not len(sides):
        return None
    arrivals = np.zeros(len(sides))
    travel = TravelTimes(comm, geometry.centres[owned], medium.fastest.speed[owned])
    if sources and not problem.has_data:
        arrivals += min(wavelet.onset(1e-3) for wavelet in {s.wavelet for s in sources})
        arrivals += travel.between(np.array([source.position for source in sources]), sides)
    if problem.receivers is not None:
        arrivals += travel.between(problem.receivers.positions, sides)
    return _ECHOES if arrivals.min() < problem.end else None


def forecasts(task: Task, method: NetworkMethod, costed: bool = True) -> list[Forecast]:
    """The methods to try, in order; just `method`, unless it is `Automatic`. Collective.

    Args:
        costed: Whether to work out costs that do not bear on the choice, or to leave them 0.
    """
    problem, geometry = task.problem, task.geometry
    cores = geometry.comm.size * thread_count()

    def causal(settings: NetworkMethod, reason: str, is_compared: bool = False) -> Forecast:
        seconds, size = causal_cost(task, settings) if costed or is_compared else (0.0, 0.0)
        return Forecast("causal", settings, seconds / cores, size, reason)

    if not isinstance(method, Automatic | Harmonic):
        return [causal(method, "it was named")]
    if isinstance(method, Automatic) and (reason := method.needs_causal()):
        return [causal(method.causal(), reason)]
    sources, medium = [source for shot in task.shots for source in shot], Medium(problem, geometry)
    spectrum = problem_spectrum(problem, geometry, sources, method.tolerance)
    seconds, size = harmonic_cost(task, medium, spectrum, method.tolerance)

    def harmonic(reason: str) -> Forecast:
        settings = method.harmonic() if isinstance(method, Automatic) else method
        return Forecast("harmonic", settings, seconds / cores, size, reason)

    if not isinstance(method, Automatic):
        return [harmonic("it was named")]
    fallback, cheaper = "the other method fell short", "it should be the quicker"
    fits = size <= memory_limit()
    reason = needs_harmonic(problem, geometry, medium, sources) if fits else None
    if reason and (geometry.dim < 3 or seconds / cores < _PATIENCE):
        # Padding continues data that reach a side. Otherwise the causal method is seldom better.
        may_help = problem.has_data and reason == _ECHOES
        other = Forecast("causal", method.causal(), 0.0, 0.0, fallback, not may_help)
        return [harmonic(reason), other]
    why = cheaper if fits else "the harmonic method needs more memory"
    first = causal(method.causal(), why, is_compared=True)
    # Initial data cost the harmonic method a set-up in each cell, which the forecast leaves out.
    is_sudden = problem.has_initial_data and not reason
    if not fits or is_sudden or first.seconds * (_HANDICAP if reason else 1) < seconds / cores:
        is_too_long = seconds / cores > max(_LONGEST_RETRY, _HANDICAP * first.seconds)
        return [first, replace(harmonic(fallback), is_last_resort=is_too_long)]
    return [harmonic(reason or cheaper), replace(first, reason=fallback)]
