"""The plan of a run: which method, on which mesh, at what cost. Nothing else chooses those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.base import Attempt, Method
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources, duration
from lrnn_fenics.methods.driver import Option
from lrnn_fenics.methods.estimates.inflow_echo import with_inflow_echo
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.task import MeshPlan, Task
from lrnn_fenics.problem.problem import Problem

# Echoes and rough rock cost the causal method about this many times its forecast, and make it
# less sure. So it takes such jobs only in 3-D, where the other would take over so many seconds.
_HANDICAP = 6.0
_PATIENCE = 150.0
# The harmonic method can only guess the spectrum of initial data, so it must promise to be this
# many times quicker. And cells are called too small if larger ones promise as much.
_CLEAR_GAIN = 3.0
# Seconds that are not worth a word.
_TRIFLE = 1.0
_ECHOES = "echoes from absorbing sides can arrive"
_QUICKER = "it should be the quicker"
_FELL_SHORT = "the other method fell short"

type MeshPlans = Callable[[Method], MeshPlan | None]
"""The mesh for a method; None for the task's own."""


@dataclass(frozen=True)
class RunPlan:
    """The options to try, in order; with the first one's mesh, and what to tell the user of it."""

    options: Sequence[Option]
    mesh_plan: MeshPlan | None
    notes: Sequence[str] = ()


class Origin(Protocol):
    """The case file that a problem came from."""

    def plan_of(self, task: Task, method: Method) -> RunPlan | None:
        """The plan that its mesh was made by, unless the request has changed since."""

    def mesh_plans(self, task: Task, method: Method) -> MeshPlans:
        """For any other request."""


@dataclass(eq=False)
class CaseProblem(Problem):
    """A problem whose case file can mesh it again."""

    origin: Origin = field(kw_only=True, repr=False)


def plan_of(task: Task, method: Method) -> RunPlan:
    """That of a request whose problem has a mesh already. Collective."""
    resources = Resources.of(task.geometry.comm)
    if not isinstance(task.problem, CaseProblem):
        return make_plan(task, method, lambda _: None, resources)
    origin = task.problem.origin
    made = origin.plan_of(task, method)
    return made or make_plan(task, method, origin.mesh_plans(task, method), resources)


def make_plan(task: Task, method: Method, mesh_plans: MeshPlans, resources: Resources) -> RunPlan:
    """Collective."""
    planner = _Planner(task, mesh_plans, resources)
    only_harmonic = _needs_harmonic(task.problem)
    if only_harmonic and not isinstance(method, Harmonic):
        if not isinstance(method, Automatic) or method.needs_causal():
            raise InputError(
                f"the {method.name} method cannot take {only_harmonic}; use the harmonic method"
            )
        options = [planner.option(method.harmonic(), f"no other takes {only_harmonic}")]
    elif not isinstance(method, Automatic):
        options = [planner.option(method, reason=None)]
    elif reason := method.needs_causal():
        options = [planner.option(method.causal(), reason)]
    else:
        options = planner.choose(method)
    first = planner.methods[options[0].name]
    return RunPlan(options, mesh_plans(first), planner.notes_on_fine_cells(first, options[0]))


def _needs_harmonic(problem: Problem) -> str | None:
    """What it has that only the frequency domain can take."""
    if problem.is_spherical:
        return "spherical spreading"
    if problem.receivers is not None and problem.receivers.records != "u":
        return f"receivers that record the {problem.receivers.records}"
    return "a plane wave" if problem.plane_wave else None


class _Planner:
    def __init__(self, task: Task, mesh_plans: MeshPlans, resources: Resources) -> None:
        self._task = task
        self._mesh_plans = mesh_plans
        self._resources = resources
        self.methods: dict[str, Method] = {}

    def _census(self, mesh_plan: MeshPlan | None) -> Census:
        return self._task.census if mesh_plan is None else mesh_plan.census

    def option(self, method: Method, reason: str | None) -> Option:
        self.methods[method.name] = method
        mesh_plan = self._mesh_plans(method)

        def first_attempt(task: Task) -> Attempt:
            task = task.on(mesh_plan)
            has_pml = not method.meshing.steps_in_time
            return with_inflow_echo(method.first_attempt(task), task.analysis, has_pml)

        @cache
        def forecast() -> Cost:
            return method.forecast(self._task, self._census(mesh_plan), self._resources)

        return Option(method.name, first_attempt, forecast, reason)

    def choose(self, method: Automatic) -> list[Option]:
        causal = self.option(method.causal(), _FELL_SHORT)
        harmonic = self.option(method.harmonic(), _FELL_SHORT)
        problem = self._task.problem
        cost = harmonic.forecast()
        if not cost.fits and causal.forecast().bytes < cost.bytes:
            return [replace(causal, reason="the harmonic method needs more memory"), harmonic]
        reason = self._against_causal(method)
        if reason and (problem.dim < 3 or cost.seconds < _PATIENCE):
            # Padding continues data that reach a side. Otherwise the causal method seldom helps.
            may_help = problem.has_data and reason == _ECHOES
            return [replace(harmonic, reason=reason), replace(causal, is_last_resort=not may_help)]
        seconds = causal.forecast().seconds
        if reason:
            is_causal = _HANDICAP * seconds < cost.seconds
        elif problem.has_initial_data:
            is_causal = seconds < _CLEAR_GAIN * cost.seconds + _TRIFLE or self._has_spill()
        else:
            is_causal = seconds < cost.seconds
        if is_causal and (causal.forecast().fits or not cost.fits):
            return [replace(causal, reason=_QUICKER), harmonic]
        return [replace(harmonic, reason=reason or _QUICKER), causal]

    def _against_causal(self, method: Automatic) -> str | None:
        """Why the causal method would be slow or inexact, if it would."""
        analysis = self._task.analysis
        has_initial_data = analysis.problem.has_initial_data
        census = self._census(self._mesh_plans(method.harmonic()))
        if census.total(~census.rock.uniform) and not has_initial_data:
            return "the rock varies inside cells"
        if not analysis.has_echoes:
            return None
        mesh_plan = self._mesh_plans(method.causal())
        is_padded = has_initial_data and mesh_plan is not None and mesh_plan.keeps_echoes_out
        return None if is_padded else _ECHOES

    def _has_spill(self) -> bool:
        """Whether data may reach an open side. Padding continues them, and a PML does not."""
        analysis = self._task.analysis
        beside = analysis.strengths.likely[analysis.open_facets.any(axis=1)]
        return analysis.largest(beside) > analysis.tolerance

    def notes_on_fine_cells(self, method: Method, option: Option) -> list[str]:
        mesh_plan = self._mesh_plans(method)
        is_generated = mesh_plan is not None and mesh_plan.is_generated
        is_sized_to_the_waves = isinstance(method, Causal | Harmonic) and not method.width
        if is_generated or not is_sized_to_the_waves or option.forecast().seconds < _TRIFLE:
            return []
        census = self._census(mesh_plan)
        wanted = method.cell_sizes(self._task.analysis, census.rock, census.data)
        sides = np.maximum(census.sides, np.minimum(wanted, census.extent.max() / 2))
        coarse = census.resized(sides)
        seconds = method.forecast(self._task, coarse, self._resources).seconds
        given = option.forecast().seconds
        if given < _CLEAR_GAIN * seconds:
            return []
        return [
            f"the mesh is finer than these waves need, and its {census.total():,.0f} cells should "
            f"take about {duration(given)}; away from corners and interfaces, cells about "
            f"{coarse.mean(sides):.2g} across would do, not {census.mean(census.sides):.2g}, "
            f"and be about {given / seconds:.0f} times quicker"
        ]
