"""The baseline as a method: its settings, its cost and its one attempt."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from math import comb
from typing import Any

import numpy as np

from ipdg_cn import sizing
from ipdg_cn.options import own_options
from ipdg_cn.runs import Runs
from ipdg_cn.space import Space
from ipdg_cn.tuning import MOST_DIRECT_ENTRIES
from lrnn_fenics.errors import InputError, require_count, require_number
from lrnn_fenics.geometry.sampling import RockSamples
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Attempt, Meshing, Method, Result
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.resolution import unresolved
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.scales import DataScales

_HIGHEST_DEGREE = 10


@dataclass(frozen=True, kw_only=True)
class Baseline(Method):
    """The keyword arguments of `ipdg_cn.solve`, which describes them."""

    degree: int = 2
    penalty: float | None = None
    steps: int | None = None
    tolerance: float = 1e-3
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    name = "ipdg-cn"
    meshing = Meshing(damps_by_gamma=True, simplices=True)

    def __post_init__(self) -> None:
        require_count("degree", self.degree)
        if self.degree > _HIGHEST_DEGREE:
            raise InputError(f"degree = {self.degree} is too high; give 1 to {_HIGHEST_DEGREE}")
        require_number("tolerance", self.tolerance, above=0)
        if self.penalty is not None:
            require_number("penalty", self.penalty, above=0)
        if self.steps is not None:
            require_count("steps", self.steps)
        if not isinstance(self.petsc_options, Mapping):
            raise InputError(
                f"petsc_options = {self.petsc_options!r} is not a table; "
                'write it like { ksp_type = "preonly", pc_type = "cholesky" }'
            )

    @property
    def penalty_factor(self) -> float:
        """27 for degree 2, and growing as the trace inequality does."""
        return self.penalty or 3.0 * (self.degree + 1) ** 2

    def cell_sizes(self, analysis: Analysis, rock: RockSamples, data: DataScales) -> Floats:
        return sizing.cell_sizes(analysis, rock, data, self.degree)

    def forecast(self, task: Task, census: Census, resources: Resources) -> Cost:
        dim = census.dim
        shots = len(task.shots)
        steps = self.steps or sizing.step_count(task.analysis, census)
        is_simplex = census.reference.is_simplex
        nodes = comb(self.degree + dim, dim) if is_simplex else (self.degree + 1) ** dim
        unknowns = nodes * census.total()
        entries = unknowns * nodes * (1 + census.reference.facet_count)
        is_direct = unknowns * nodes <= MOST_DIRECT_ENTRIES[dim]
        fill = np.log2(census.total() + 1) / 2 if is_direct and dim > 1 else 1.0
        is_forced = task.problem.data.forcing.constant != 0
        work = {
            "run": 1.0,
            "entries": entries,
            "steps": shots * steps,
            "solves": shots * steps * entries * (fill if is_direct else 10),
            "forcing": shots * steps * unknowns * is_forced,
        }
        receivers = task.problem.receivers
        samples = 0
        if receivers is not None:
            samples = receivers.sample_count(task.problem.end) * len(receivers.positions)
        vectors = unknowns * (4 * task.kept(of_all=(steps + 1) / 2) * shots + 120)
        shared_out = (50 + 12 * fill) * entries + 8 * vectors
        records = 16 * (steps + samples * (1 + shots))
        return Cost(self.name, work, shared_out / resources.ranks + records, resources)

    def first_attempt(self, task: Task) -> Attempt:
        census = task.census
        needed = sizing.step_count(task.analysis, census)
        steps = self.steps or needed
        # Second order in time needs about ten steps in a period.
        degrees = np.tile([0.3, 0.7 * self.degree], (task.geometry.count, 1))
        return Attempt(
            solve=lambda: Result(self._solve(task, steps, needed)),
            cost=self.forecast(task, census, Resources.of(task.geometry.comm)),
            what=f"the baseline on {census.total():,.0f} cells, in {steps:,} steps,",
            remedy="keep fewer times, or use fewer cells or steps, or a lower degree",
            cautions=unresolved(task.analysis, task.problem.end / steps, degrees),
        )

    def _solve(self, task: Task, steps: int, needed: int) -> list[Solution]:
        problem = task.problem
        geometry = task.geometry
        space = Space(geometry, self.degree)
        unknowns = geometry.comm.allreduce(space.dofs.size)
        direct = unknowns * space.element.dim <= MOST_DIRECT_ENTRIES[geometry.dim]
        with own_options(self.petsc_options, direct, geometry.comm.size) as options:
            runs = Runs(task, space, self.penalty_factor, options)
            marches, iterations = runs.solve(steps)
            with task.stopwatch("estimate"):
                errors = runs.estimate(marches, steps)
            runs.close()

        resolved = {"penalty": self.penalty_factor, "steps": steps, "petsc_options": options}
        solutions = []
        for march, channels, count, parts in zip(
            marches, task.channels, iterations, errors, strict=True
        ):
            estimates = np.linalg.norm(parts, axis=0)
            record = march.records[0]
            traces = None
            if problem.receivers is not None:
                positions = problem.receivers.positions[channels]
                traces = Traces(record.probes.times, positions, record.traces()[:, channels])
            advice = _advice(parts[:, estimates.argmax()], steps, needed, self.tolerance)
            report = Report(
                settings={"name": self.name} | asdict(self) | resolved,
                unknowns=unknowns * steps,
                seconds={},
                errors=march.errors(),
                error_estimate=float(estimates.max()),
                diagnostics={"iterations": count, "unknowns_per_step": unknowns, "advice": advice},
                trace_estimates=estimates.tolist() if traces else None,
            )
            solutions.append(Solution(geometry, problem.end, march.field, traces, report))
        return solutions


def _advice(parts: Floats, steps: int, needed: int, tolerance: float) -> str:
    """The remedy for the largest of the errors that `Runs.estimate` tells apart."""
    if parts.argmax() == 0 and steps < needed and tolerance * (needed / steps) ** 2 > parts[0] / 2:
        return f"{steps:,} steps are too few for so long a record; use about {needed:,}"
    return (
        "errors in phase build up over the record; use a higher degree, or more cells and steps",
        "the cells are too coarse there; use more of them, or a higher degree",
        "absorbing sides send echoes back; move them away, or give them a thicker layer",
        "the rock changes too sharply within cells; use a mesh that follows its features",
    )[int(parts.argmax())]
