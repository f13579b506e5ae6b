"""Loading a case file."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.boxes import Meshing, generate_box, read_corners
from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.materials import read_materials
from lrnn_fenics.case.meshes import MESH_KEYS, read_mesh_file
from lrnn_fenics.case.model import Model
from lrnn_fenics.case.outputs import Outputs, read_outputs
from lrnn_fenics.case.padding import add_layers
from lrnn_fenics.case.placement import place_survey
from lrnn_fenics.case.remeshing import CaseMeshes
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.sides import assign_sides, describe_left_out, read_sides
from lrnn_fenics.case.survey import read_survey
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, box_mesh
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.choice import Automatic, needs_harmonic
from lrnn_fenics.methods.harmonic.cost import cell_sizes as harmonic_cell_sizes
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.published.method import PublishedMethod
from lrnn_fenics.methods.registry import METHODS
from lrnn_fenics.methods.resolution import cell_sizes
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.units import check_units
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

_METHOD_KEYS = (
    *("name", "tolerance", "width", "depth", "activation", "weight_range", "seed", "penalty"),
    *("time_penalty", "quadrature", "collocation", "draws", "solver"),
)
_HARMONIC = Meshing(harmonic_cell_sizes, is_harmonic=True)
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


def load_case(
    path: str | PathLike[str], overrides: Iterable[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Case:
    """Read a case file, with overrides such as "method.width=200". Collective over `comm`."""
    try:
        with collective(comm):
            document = read_document(Path(path), overrides)
        return build_case(document, Path(path).stem, None, comm)
    except InputError as error:
        raise in_file(path, error) from error


def in_file(path: str | PathLike[str], error: InputError) -> InputError:
    return error if str(error).startswith(str(path)) else InputError(f"{path}: {error}")


def build_case(document: Section, name: str, meshing: Meshing | None, comm: MPI.Comm) -> Case:
    """Without `meshing`, the mesh suits the case's method. Collective."""
    remarks: list[str] = []
    with collective(comm):
        title = document.text("title") if "title" in document else name
        time = document.section("time", ("end", "slabs"))
        method, outputs = _read_method(document, time, remarks), read_outputs(document)
        document.section("baseline", BASELINE_KEYS)
        section = document.section("mesh", MESH_KEYS)
        mesh = read_mesh_file(section, comm)
        dim = read_corners(section).shape[1] if mesh is None else mesh.dim
        survey = read_survey(document, dim)
        model = Model(
            document,
            dim,
            time.number("end", above=0),
            read_materials(document, dim),
            read_sides(document, dim),
            survey.sources,
            survey.stations,
        )
        _check_units(model, _outline(read_corners(section)) if mesh is None else mesh)
        given, is_harmonic = mesh, isinstance(method, Harmonic | Automatic) and meshing is None
        # A layer that the case asks for by name is added, whichever method then runs.
        is_plain = "exact" not in document and not any(
            getattr(s.condition, "layer", 0) for s in model.sides
        )
        is_harmonic &= isinstance(method, Harmonic) or is_plain
        if mesh is None and is_harmonic:
            mesh = generate_box(section, model, _HARMONIC, method.tolerance, comm)
        if is_harmonic and isinstance(method, Automatic) and mesh is not None:
            is_harmonic = _suits_harmonic(method, model, mesh)
        is_published = isinstance(method, PublishedMethod)
        meshing = meshing or Meshing(
            cell_sizes, meets_sources=is_published, damps_by_gamma=is_published
        )
        if mesh is None or not is_harmonic:
            mesh = given or generate_box(section, model, meshing, method.tolerance, comm)
        left_out = describe_left_out(assign_sides(model.sides, mesh), mesh)
        _check_grids(model, mesh)
        survey = place_survey(survey, mesh, remarks)
        model = replace(model, sources=survey.sources, receivers=survey.stations)
        domain, layers = model.on(mesh), dict[str, float]()
        if not is_harmonic:
            domain, layers = add_layers(
                model, domain, meshing, method.tolerance, outputs.shows_field, comm
            )
    first = next(iter(survey.shots.values()))
    problem = replace(model.problem(domain, comm), sources=first, receivers=survey.receivers)
    if is_harmonic:
        meshes = CaseMeshes(problem, mesh, model, section, method.tolerance, outputs.shows_field)
        problem = replace(problem, _remesher=meshes)
    settings: dict[str, Any] = {"cell_type": mesh.cell_type, "cell_count": len(domain.mesh.cells)}
    if "box" in section:
        settings["cells"] = [len(np.unique(axis)) - 1 for axis in mesh.points.T]
    remarks += [left_out + (", from `exact`" if "exact" in document else " 0")] if left_out else []
    settings["damping_layers"] = layers
    return Case(
        title,
        problem,
        method,
        survey.shots,
        outputs,
        mesh.corners,
        settings,
        remarks,
        survey.from_points,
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


def _suits_harmonic(method: Automatic, model: Model, mesh: MeshArrays) -> bool:
    problem = model.problem(model.on(mesh), MPI.COMM_SELF)
    # Padding continues initial data beyond the sides, and the causal method is then the quicker.
    if method.needs_causal() or problem.has_initial_data:
        return False
    if any(field.spacing for field in problem.material_fields):
        return True
    geometry = Geometry(problem.mesh)
    return needs_harmonic(problem, geometry, Medium(problem, geometry), model.sources) is not None


def _outline(corners: Floats) -> MeshArrays:
    """A coarse mesh of a box, to sample the rock on before the cells are sized."""
    count = {1: 256, 2: 16, 3: 6}[corners.shape[1]]
    return box_mesh([np.linspace(low, high, count + 1) for low, high in corners.T], simplices=False)


def _check_units(model: Model, mesh: MeshArrays) -> None:
    """Wrong units would ask for a huge mesh, or huge layers, before any method could say so."""
    if "exact" not in model.document:
        problem = model.problem(model.on(mesh), MPI.COMM_SELF)
        check_units(problem, Geometry(problem.mesh), model.sources)


def _check_grids(model: Model, mesh: MeshArrays) -> None:
    """Sample the rock at the mesh's nodes and the grids' bad ones, which quadrature could miss."""
    if grids := [field for field in model.material_fields if isinstance(field, Grid)]:
        problem = model.problem(model.on(mesh), MPI.COMM_SELF)
        geometry = Geometry(problem.mesh)
        cells = np.arange(geometry.count)
        problem.coefficients(geometry.just_inside(cells, geometry.nodes), cells)
        nodes = np.vstack([grid.bad_nodes() for grid in grids])
        nodes = nodes[((nodes >= mesh.corners[0]) & (nodes <= mesh.corners[1])).all(axis=1)]
        nodes = nodes[:: 1 + len(nodes) // 20_000]
        location = search(geometry, nodes)
        points = geometry.just_inside(location.cells, nodes[location.points, None])
        problem.coefficients(points, location.cells)
