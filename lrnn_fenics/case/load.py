"""Loading a case file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.boxes import Box, read_corners
from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.materials import read_materials
from lrnn_fenics.case.meshes import MESH_KEYS, read_mesh_file
from lrnn_fenics.case.meshing import CaseMesh, CaseOrigin, Mesher
from lrnn_fenics.case.model import Model
from lrnn_fenics.case.outline import CaseOutline, coarse_box
from lrnn_fenics.case.outputs import Outputs, frames, kept_times, read_outputs
from lrnn_fenics.case.placement import place_survey
from lrnn_fenics.case.recorded.survey import Recorded, read_recorded
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.sides import assign_sides, describe_left_out, read_sides
from lrnn_fenics.case.survey import fit_instruments, read_survey, stated_upward
from lrnn_fenics.errors import InputError, TooLargeError
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.base import Method
from lrnn_fenics.methods.cost import Resources
from lrnn_fenics.methods.diagnosis import narrow_data
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.plan import CaseProblem, RunPlan, make_plan
from lrnn_fenics.methods.registry import METHODS
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Stopwatch, Task
from lrnn_fenics.methods.units import check_units
from lrnn_fenics.problem.fingerprint import digest_of
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

_METHOD_KEYS = (
    "name",
    "tolerance",
    "width",
    "depth",
    "activation",
    "weight_range",
    "seed",
    "penalty",
    "time_penalty",
    "quadrature",
    "collocation",
    "draws",
    "solver",
)
BASELINE_KEYS = ("degree", "penalty", "steps", "cells", "petsc_options")


@dataclass(frozen=True)
class Case:
    """A loaded case file: `solve(case.problem, case.method)` solves it.

    Attributes:
        problem: Its sources are those of the first shot.
        shots: The sources by shot number; the key is None if the file numbers none.
        corners: The model's bounding box, without the damping layers that were added.
        mesh_settings: The mesh as it was made.
        remarks: Defaults that the user should know of.
        from_points: The shots were given by `source.line` or `source.positions`.
        upward: The last coordinate is height, and not depth.
        ground: If so, the height of the surface over each shot's first source.
        has_wavelet: False if a `[survey]` gives none. The sources' Ricker wavelet then stands in.
        recorded: How the files of a `[survey]` became the shots and receivers.
    """

    title: str
    problem: Problem
    method: NetworkMethod
    shots: dict[int | None, list[PointSource]]
    outputs: Outputs
    corners: tuple[Floats, Floats]
    mesh_settings: dict[str, Any]
    remarks: list[str]
    from_points: bool = False
    upward: bool = False
    ground: dict[int | None, float] | None = None
    has_wavelet: bool = True
    recorded: Recorded | None = None


def load_case(
    path: str | PathLike[str], overrides: Iterable[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Case:
    """Read a case file, with overrides such as "method.width=200". Collective over `comm`."""
    try:
        with collective(comm):
            document = read_document(Path(path), overrides)
        return build_case(document, Path(path).stem, comm)
    except InputError as error:
        raise in_file(path, error) from error


def in_file(path: str | PathLike[str], error: InputError) -> InputError:
    return error if str(error).startswith(str(path)) else InputError(f"{path}: {error}")


def build_case(
    document: Section,
    name: str,
    comm: MPI.Comm,
    solver: Callable[[float], Method] | None = None,
    cells: Section | None = None,
) -> Case:
    """Read the case, analyse it, plan its run, and only then build the plan's mesh. Collective.

    Args:
        solver: Makes the method to plan for in place of the case's, from the tolerance.
        cells: A section whose `cells` overrides that of `[mesh]`.
    """
    remarks: list[str] = []
    resources = Resources.of(comm)
    with collective(comm):
        title = document.text("title") if "title" in document else name
        time = document.section("time", ("end", "slabs"))
        method = _read_method(document, time, remarks)
        outputs = read_outputs(document)
        document.section("baseline", BASELINE_KEYS)
        section = document.section("mesh", MESH_KEYS)
        mesh = read_mesh_file(section, comm)
        dim = read_corners(section).shape[1] if mesh is None else mesh.dim
        recorded = None
        if "survey" in document:
            bounds = coarse_box(list(read_corners(section).T)) if mesh is None else mesh
            upward = stated_upward(section, dim)
            survey, recorded = read_recorded(document, time, bounds, upward, remarks)
        else:
            survey = read_survey(document, section, dim)
        model = Model(
            document=document,
            dim=dim,
            end=recorded.end if recorded else time.number("end", above=0),
            entries=read_materials(document, dim, survey.upward),
            sides=read_sides(document, dim),
            sources=survey.sources,
            receivers=survey.stations,
        )
        box = None
        if mesh is None:
            box = Box.read(section, section if cells is None else cells, model, comm)
            mesh = coarse_box(box.breaks)
        survey = place_survey(survey, mesh, remarks)
        fit_instruments(document, survey.receivers)
        model = replace(model, sources=survey.sources, receivers=survey.stations)
        outline = CaseOutline.of(model, mesh, method.tolerance)
        _check_rock(outline.analysis)

        planned = method if solver is None else solver(method.tolerance)
        shots = [list(shot) for shot in survey.shots.values()]
        channels = np.zeros((len(shots), 0), dtype=int)
        if survey.receivers is not None:
            _, channels = survey.receivers.laid_out(shots)
        keep = kept_times(outputs, frames(outputs, model.end, dim, method, survey.from_points))
        task = Task(outline.analysis, shots, channels, keep, Stopwatch())
        mesher = Mesher(model, outline, box, outputs.shows_field, comm)
        plan = make_plan(task, planned, mesher.mesh_plans(planned), resources)
        _refuse_too_narrow(plan, outline.analysis)
        chosen = plan.mesh_plan
        assert isinstance(chosen, CaseMesh)
        left_out = describe_left_out(assign_sides(model.sides, chosen.arrays), chosen.arrays)
    if left_out:
        remarks.append(left_out + (", from `exact`" if "exact" in document else " 0"))
    problem = replace(chosen.problem, sources=list(shots[0]), receivers=survey.receivers)
    given = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    # The user may change these tables, and the origin's must stay as they are.
    given |= {name: dict(given[name]) for name in ("material", "boundaries")}
    origin = CaseOrigin(mesher, problem, digest_of(problem, shots), task, planned, plan)
    return Case(
        title=title,
        problem=CaseProblem(**given, origin=origin),
        method=method,
        shots=survey.shots,
        outputs=outputs,
        corners=mesh.corners,
        mesh_settings=chosen.settings(),
        remarks=remarks,
        from_points=survey.from_points,
        upward=bool(survey.upward),
        ground=survey.ground,
        has_wavelet=recorded is None or recorded.has_wavelet,
        recorded=recorded,
    )


def _read_method(document: Section, time: Section, remarks: list[str]) -> NetworkMethod:
    section = document.section("method", _METHOD_KEYS)
    name = section.choice("name", METHODS) if "name" in section else "causal"
    kind = METHODS[name] if "name" in section else Automatic
    known = {field.name for field in fields(kind)}
    settings = {key: value for key, value in section.table.items() if key in known}
    # Not an error, so that one file can be run with each method in turn.
    unused = [key for key in section.table if key not in (*known, "name")]
    remarks += [f"the {name} method has no use for method.{key}" for key in unused]
    slabs = time.count("slabs") if "slabs" in time else None
    if slabs and kind is Harmonic:
        remarks.append("the harmonic method has no use for time.slabs")
    with section.blame():
        return kind(**settings, slabs=None if kind is Harmonic else slabs)


def _check_rock(analysis: Analysis) -> None:
    """Before the cells are sized: wrong units would ask for a huge mesh."""
    problem = analysis.problem
    geometry = analysis.geometry
    if grids := [field for field in problem.material_fields if isinstance(field, Grid)]:
        # Quadrature could miss the mesh's nodes, and the grids' bad ones.
        cells = np.arange(geometry.count)
        problem.coefficients(geometry.just_inside(cells, geometry.nodes), cells)
        nodes = np.vstack([grid.bad_nodes() for grid in grids])
        nodes = nodes[((nodes >= analysis.box[0]) & (nodes <= analysis.box[1])).all(axis=1)]
        nodes = nodes[:: 1 + len(nodes) // 20_000]
        location = search(geometry, nodes)
        points = geometry.just_inside(location.cells, nodes[location.points, None])
        problem.coefficients(points, location.cells)
    if problem.exact is None:
        check_units(analysis)


def _refuse_too_narrow(plan: RunPlan, analysis: Analysis) -> None:
    """Any other case that is too large for this machine still loads, and can be checked."""
    remedy = narrow_data(analysis)
    if remedy and plan.mesh_plan and plan.mesh_plan.is_generated:
        cost = plan.options[0].forecast()
        if not cost.fits:
            raise TooLargeError(
                f"a run on {plan.mesh_plan.census.total():,.0f} cells {cost.shortage}; {remedy}"
            )
