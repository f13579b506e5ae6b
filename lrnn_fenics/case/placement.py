"""Putting a case's sources and receivers on its mesh."""

from mpi4py import MPI

from lrnn_fenics.case.survey import Survey
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, distribute
from lrnn_fenics.methods.checks import locate_survey


def place_survey(survey: Survey, mesh: MeshArrays, remarks: list[str]) -> Survey:
    """The survey, in the user's own mesh: the damping layers are added later."""
    if survey.sources or survey.receivers:
        whole = distribute(MPI.COMM_SELF, mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
        locate_survey(Geometry(whole), survey.sources, survey.stations)
    return survey
