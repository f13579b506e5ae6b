"""A case's contents before they are put on a mesh, and the problem that they make on one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.case.materials import Entry, assign_materials
from lrnn_fenics.case.plane_wave import read_plane_wave
from lrnn_fenics.case.section import Section
from lrnn_fenics.case.sides import LEFT_OUT, Side, assign_sides
from lrnn_fenics.geometry.mesh_arrays import MeshArrays
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.boundaries import Condition, Neumann
from lrnn_fenics.problem.fields import ANY_CELL, Field
from lrnn_fenics.problem.material import FIELDS, Coefficients, Material
from lrnn_fenics.problem.problem import SPREADINGS, Problem
from lrnn_fenics.problem.sources import PointSource, Receivers

if TYPE_CHECKING:
    from lrnn_fenics.case.manufactured import Manufactured


@dataclass(frozen=True)
class LabelledMesh:
    """A mesh with an index into `materials` on each cell, and into `conditions` on each side."""

    mesh: MeshArrays
    materials: Sequence[Material]
    cell_labels: Ints
    conditions: Sequence[Condition]
    boundary_labels: Ints

    def facets_on(self, side: int) -> Ints:
        """The outer facets that lie on a face of the bounding box."""
        return np.flatnonzero(self.mesh.on_side(side)[self.mesh.boundary[0]].all(axis=1))


@dataclass(frozen=True)
class Model:
    document: Section
    dim: int
    end: float
    entries: Sequence[Entry]
    sides: Sequence[Side]
    sources: Sequence[PointSource]
    receivers: Receivers | None

    @property
    def material_fields(self) -> list[Field]:
        fields = (
            field for entry in self.entries for field in (entry.where, *entry.material.fields)
        )
        return [field for field in fields if field is not None]

    def on(self, mesh: MeshArrays) -> LabelledMesh:
        labels = assign_sides(self.sides, mesh)
        conditions = [*(side.condition for side in self.sides), Neumann()]
        labels = np.where(labels == LEFT_OUT, len(self.sides), labels)
        return LabelledMesh(mesh, *assign_materials(self.entries, mesh), conditions, labels)

    def problem(self, domain: LabelledMesh, comm: MPI.Comm) -> Problem:
        """Collective."""
        mesh, cell_tags, facet_tags = domain.mesh.create(
            comm, domain.cell_labels, domain.boundary_labels
        )
        used = np.unique(domain.boundary_labels).tolist()
        boundaries = {label: domain.conditions[label] for label in used}
        problem = Problem(
            mesh,
            self.end,
            material=dict(enumerate(domain.materials)),
            boundaries=boundaries,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            sources=self.sources,
            receivers=self.receivers,
            field=self.document.choice("field", FIELDS) if "field" in self.document else FIELDS[0],
        )
        if "spreading" in self.document:
            problem = replace(problem, spreading=self.document.choice("spreading", SPREADINGS))
        if self._manufactured is None:
            return replace(problem, **self._data)

        def rock(x: Floats, cells: Ints) -> Coefficients:
            if len(domain.materials) == 1 or (cells == ANY_CELL).all():
                return domain.materials[0].sample(x, cells)
            flat = np.broadcast_to(cells, x.shape[:-1]).ravel()
            sampled = problem.coefficients(x.reshape(len(flat), 1, -1), flat)
            return Coefficients(*(c.reshape(x.shape[:-1]) for c in vars(sampled).values()))

        exact = self._manufactured
        edges = domain.mesh.points[domain.mesh.cells[:, :2]]
        if len(self.entries) == 1 and all(f.constant is not None for f in self.material_fields):
            uniform = self.entries[0].material.sample(np.zeros(self.dim), np.asarray(ANY_CELL))
            forcing = exact.uniform_forcing(
                *map(float, (uniform.speed, uniform.gamma, uniform.eta))
            )
        else:
            length = np.linalg.norm(np.diff(edges, axis=1), axis=2).min() / 4
            forcing = exact.forcing(rock, length, problem.field)
        return replace(
            problem,
            boundaries={label: exact.with_data(c, rock) for label, c in boundaries.items()},
            forcing=forcing,
            initial_u=exact.solution.u,
            initial_velocity=exact.solution.velocity,
            exact=exact.solution,
        )

    @cached_property
    def _data(self) -> dict[str, Any]:
        initial = self.document.section("initial", ("u", "velocity"))
        return {
            "forcing": self.document.field("forcing", ("t", *AXES[: self.dim])),
            "initial_u": initial.field("u", ("t", *AXES[: self.dim])),
            "initial_velocity": initial.field("velocity", ("t", *AXES[: self.dim])),
            "plane_wave": read_plane_wave(self.document, self.sides),
        }

    @cached_property
    def _manufactured(self) -> "Manufactured | None":
        if "exact" not in self.document:
            return None
        from lrnn_fenics.case.manufactured import Manufactured  # SymPy is slow to import.

        self.document.exclude("exact", "forcing", "initial", "source", "plane_wave")
        formula = Formula(str(self.document.get("exact")), "exact", ("t", *AXES[: self.dim]))
        return Manufactured(formula, self.dim)
