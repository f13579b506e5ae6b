"""Other meshes of a case, for a method that its first one does not suit."""

from dataclasses import dataclass, replace

from mpi4py import MPI

from lrnn_fenics.case.boxes import Meshing, generate_box, halve_box
from lrnn_fenics.case.model import Domain, Model
from lrnn_fenics.case.padding import add_layers
from lrnn_fenics.case.section import Section
from lrnn_fenics.geometry.mesh_arrays import MeshArrays
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.resolution import cell_sizes
from lrnn_fenics.problem.fields import FiniteElementField
from lrnn_fenics.problem.problem import Problem

_ON_THE_MESH = ("mesh", "material", "boundaries", "cell_tags", "facet_tags")


@dataclass(frozen=True)
class CaseMeshes:
    """The `Remesher` of a case that was meshed for the harmonic method.

    Attributes:
        made: The problem as the case made it. One that a program has tied to a mesh is left alone.
        mesh: That of `made`.
        section: The case's `[mesh]`.
        shows_field: Echoes matter everywhere, and not only at the receivers.
    """

    made: Problem
    mesh: MeshArrays
    model: Model
    section: Section
    tolerance: float
    shows_field: bool

    def for_time_stepping(self, problem: Problem) -> Problem:
        if self._is_changed(problem):
            return problem
        with collective(self._comm):
            mesh, meshing = self.mesh, Meshing(cell_sizes)
            if "box" in self.section:
                mesh = generate_box(self.section, self.model, meshing, self.tolerance, self._comm)
            domain, _ = add_layers(
                self.model,
                self.model.on(mesh),
                meshing,
                self.tolerance,
                self.shows_field,
                self._comm,
            )
        return self._moved(problem, domain)

    def finer(self, problem: Problem, points: Floats) -> Problem | None:
        if self._is_changed(problem) or "box" not in self.section or "cells" in self.section:
            return None
        with collective(self._comm):
            mesh = halve_box(self.mesh, points, self.model, self._comm)
            domain = self.model.on(mesh)
        moved = self._moved(problem, domain)
        return replace(moved, _remesher=replace(self, made=moved, mesh=mesh))

    @property
    def _comm(self) -> MPI.Comm:
        return self.made.mesh.comm

    def _is_changed(self, problem: Problem) -> bool:
        if any(isinstance(field, FiniteElementField) for field in vars(problem.data).values()):
            return True
        return any(getattr(problem, name) is not getattr(self.made, name) for name in _ON_THE_MESH)

    def _moved(self, problem: Problem, domain: Domain) -> Problem:
        other = self.model.problem(domain, self._comm)
        return replace(problem, _remesher=None, **{n: getattr(other, n) for n in _ON_THE_MESH})
