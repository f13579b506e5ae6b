"""A task as the harmonic method sees it: all that is found once, whatever the accuracy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrnn_fenics.geometry.travel import front_speeds
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain.domain import Outline, Scene, Side, classify
from lrnn_fenics.methods.harmonic.domain.moduli import (
    MASS,
    STIFFNESS,
    VISCOSITY,
    Sampler,
    coefficients_of,
    moduli,
)
from lrnn_fenics.methods.harmonic.domain.reach import within_reach
from lrnn_fenics.methods.harmonic.domain.sampling import measure_roughness
from lrnn_fenics.methods.harmonic.loads.data import part_on_facets
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.loads.source_terms import Drive
from lrnn_fenics.methods.harmonic.pml.steps import Steps, choose_steps
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.spaces.degrees import Design, Designer
from lrnn_fenics.methods.harmonic.spaces.networks import Spaces
from lrnn_fenics.methods.harmonic.spectrum.signals import Content
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.boundaries import Robin
from lrnn_fenics.problem.problem import Problem

# Without receivers, the field's error is measured at this many random points.
_PROBES = 200
# A straight facet's centre lies between its corners, to this part of its length.
_STRAIGHT = 1e-5


def rock_sampler(problem: Problem, whole: WholeMesh) -> Callable[[Ints, Floats], Floats]:
    """The rows of `moduli` at points (cells, n, dim) in owned cells of the whole mesh."""
    return lambda cells, x: moduli(problem.coefficients(x, whole.local[cells]), problem.field)


def _by_cell(sample: Callable[[Ints, Floats], Floats]) -> Sampler:
    return lambda cell, points: sample(np.array([cell]), points[None])[:, 0]


class Job:
    """Creating it is collective.

    Args:
        varying: The rock will change, so even where a grid is uniform each of its nodes counts.
        highest: The spaces are to suit all angular frequencies up to this, and no others.

    Attributes:
        listeners: The receivers, or else points that probe the field.
        heard: Which of them each shot is wanted at, (shots, count).
        leaks: Absorbing facets that have no exact layer, and from which an echo can arrive.
        spill: The largest part of its peak that the forcing or an initial field has on an open
            side. They are taken as 0 beyond it, though the rock goes on.
    """

    def __init__(
        self, task: Task, settings: NetworkMethod, varying: bool, highest: float | None
    ) -> None:
        problem, self.task, self.end = task.problem, task, task.problem.end
        self._settings, self._varying = settings, varying
        self.whole = whole = WholeMesh(task.geometry)
        fields, sample = problem.material_fields, rock_sampler(problem, whole)
        spacings = [getattr(field, "steps", field.spacing or np.inf) for field in fields]
        steps = np.min([np.broadcast_to(each, problem.dim) for each in spacings], axis=0)
        is_constant = all(field.constant is not None for field in fields)
        roughness = measure_roughness(whole, sample, steps, is_constant)
        if varying and np.isfinite(steps).all():
            roughness = replace(roughness, uniform=np.zeros_like(roughness.uniform))
        self.roughness = roughness
        # An echo's derivative by the rock is about its square root.
        self._margin = 0.03 if varying else 1.0
        conditions = whole.gather(
            problem.condition_of_facet[task.geometry.facets[: task.geometry.owned]]
        )

        def kappa(cell: int, facet: int, points: Floats) -> Floats:
            condition = problem.conditions[conditions[cell, facet]]
            assert isinstance(condition, Robin)
            return condition.kappa(0.0, points, whole.local[[cell]])

        outline = Outline.of(whole)
        sides, planes, normals, leaky = classify(whole, outline, problem.conditions, conditions)
        self.scene = scene = Scene(
            *(whole, outline, _by_cell(sample), kappa),
            *(sides, planes, normals, np.ones(len(sides), dtype=bool)),
            *(
                roughness.uniform,
                roughness.slowest,
                Progress(task.progress and whole.comm.rank == 0),
            ),
        )
        self.drive = Drive(task, scene, conditions, roughness.fastest, settings.tolerance)
        if highest is not None:
            self.drive.content = Content.up_to(highest)
        self.has_receivers = problem.receivers is not None
        self.listeners = Points.at(
            whole,
            problem.receivers.positions if problem.receivers else self._probes(),
            scene.slowest[STIFFNESS],
        )
        self.heard = (
            task.heard if self.has_receivers else np.tile(np.arange(_PROBES), (len(task.shots), 1))
        )
        self.interfaces = Interfaces.beside(scene, self.drive.points, self.listeners.positions)
        self.designer = Designer(
            scene,
            roughness,
            self.drive.content,
            self.drive.wavenumber,
            self.end,
            self.interfaces.cells,
        )
        self.spaces = Spaces(settings, whole, roughness)
        self.checking_spaces = self.spaces
        if self.spaces.degree is not None:  # Networks of a given width cannot be made richer.
            free = type(settings)(seed=settings.seed)
            self.checking_spaces = Spaces(free, whole, roughness)
        self._is_open = sides[outline.cells, outline.facets] == Side.OPEN
        self._paths = self._echo_paths()
        self._is_late = self._paths > self._fastest_speed() * self.end
        self.leaks = outline.centres[(leaky | (self._is_open & self._is_curved())) & ~self._is_late]
        self.spill = self._spill()
        if not varying:
            self.scene = self._cropped(settings.tolerance)

    def _spill(self) -> float:
        drive, outline, whole = self.drive, self.scene.outline, self.whole
        mine = self._is_open & ~self._is_late & (whole.local[outline.cells] >= 0)
        facets = np.column_stack([outline.cells, outline.facets])[mine]
        fields = [(field, np.zeros(1)) for field in drive.initial or ()]
        if drive.forcing is not None:
            fields.append((drive.forcing.field, drive.forcing.instants.clip(0, self.end)))
        parts = (part_on_facets(whole, *each, facets, drive.wavenumber) for each in fields)
        return max(parts, default=0.0)

    def _cropped(self, tolerance: float) -> Scene:
        """Only in 3-D is it worth the while. Strong viscosity leaves a wave no front to go by."""
        task, drive, rock = self.task, self.drive, self.roughness.fastest
        is_viscous = (rock[VISCOSITY] * drive.content.limit(1e-2) > 0.2 * rock[STIFFNESS]).any()
        has_data = drive.has_data or not len(drive.points)
        if (
            task.geometry.dim < 3
            or task.keep is None
            or is_viscous
            or has_data
            or not self.has_receivers
        ):
            return self.scene
        wavelets = {source.wavelet for shot in task.shots for source in shot}
        onset, speed = min(w.onset(tolerance / 10) for w in wavelets), self._fastest_speed()
        travel, radius = (speed * (time - onset) for time in (self.end, task.keep.max(initial=0)))
        return within_reach(
            self.scene, drive.points.positions, self.listeners.positions, travel, radius
        )

    def on_smaller_cells(self) -> "Job | None":
        """At a jump or among many kinks, those gain more than richer spaces. Collective."""
        roughness, is_coarse = self.roughness, self.roughness.jumps
        if any(field.spacing for field in self.task.problem.material_fields):
            is_coarse = ~roughness.uniform & (
                roughness.counts.max(axis=1) >= tuning.FEWEST_TO_HALVE
            )
        if self._varying or not is_coarse.any():
            return None
        problem = self.task.problem.on_smaller_cells(self.whole.geometry.centres[is_coarse])
        return None if problem is None else Job(self.task.of(problem), self._settings, False, None)

    def scene_in(self, problem: Problem) -> Scene:
        """The same scene, in the rock of another problem on the same mesh."""
        sampler, uniform = _by_cell(rock_sampler(problem, self.whole)), self.scene.uniform
        return replace(self.scene, sampler=sampler, uniform=np.zeros_like(uniform))

    def _probes(self) -> Floats:
        geometry, rng = self.whole.geometry, np.random.default_rng(0)
        rule = geometry.cell_rule(np.arange(geometry.count), 5)
        weights = rule.weights.ravel() / rule.weights.sum()
        chosen = np.cumsum(weights).searchsorted(
            (np.arange(_PROBES) + rng.random(_PROBES)) / _PROBES
        )
        return rule.points.reshape(-1, geometry.dim)[chosen.clip(0, len(weights) - 1)]

    def _is_curved(self) -> np.ndarray:
        geometry, outline = self.whole.geometry, self.scene.outline
        corners = np.array(geometry.reference.facet_vertices)[outline.facets]
        offsets = geometry.nodes[outline.cells[:, None], corners] - outline.centres[:, None]
        heights = np.abs(np.matvec(offsets, outline.normals)).max(axis=1)
        return heights > _STRAIGHT * geometry.radii[outline.cells]

    def _echo_paths(self) -> Floats:
        """For each outer facet, the shortest way from a source by its plane to a listener."""
        outline, drive = self.scene.outline, self.drive
        ends = [] if drive.has_data else [drive.points.positions]
        if self.has_receivers and self.task.keep is not None:
            ends.append(self.listeners.positions)
        normals, index = np.unique(outline.normals.round(9), axis=0, return_inverse=True)
        heights, paths = np.vecdot(outline.centres, outline.normals), np.zeros(len(index))
        for points in filter(len, ends):
            reach = np.array([(points @ normal).max() for normal in normals])
            paths += (heights - reach[index]).clip(0)
        return paths

    def _fastest_speed(self) -> float:
        rock = coefficients_of(self.roughness.fastest)
        return float(front_speeds(rock, self.drive.content.limit(1e-3)).max())

    def steps(self, design: Design) -> Steps:
        """The layers' steps. Where no echo can arrive in time, any will do."""
        cells, geometry = self.scene.outline.cells[self._is_open], self.whole.geometry
        rocks = np.hstack([self.roughness.slowest[:, cells], self.roughness.fastest[:, cells]])
        if not len(cells):
            return Steps(np.ones(1), np.zeros(1), self.roughness.slowest[:, 0])
        order = np.argsort(rocks[STIFFNESS] / rocks[MASS], kind="stable")
        rocks = rocks[:, order[[0, len(order) // 2, -1]]]
        if self._is_late[self._is_open].all():
            return Steps(np.ones(1), np.zeros(1), rocks[:, 1])
        finest = (design.degrees[cells] / geometry.radii[cells]).max() * (geometry.dim > 1)
        clearance = self._paths[self._is_open].min()
        return choose_steps(
            rocks, self.drive.content, self.end, design.accuracy * self._margin, clearance, finest
        )
