"""Putting a case's sources and receivers on its mesh."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.formula import AXES
from lrnn_fenics.case.survey import Depth, Survey
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, distribute
from lrnn_fenics.geometry.surface import Surface
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.placement import place_points, place_shots
from lrnn_fenics.problem.sources import PlacedReceivers, Receivers


def place_survey(survey: Survey, mesh: MeshArrays, remarks: list[str]) -> Survey:
    """The survey in the user's own mesh, to which no damping layers have been added yet."""
    if not survey.sources and survey.receivers is None:
        return survey
    geometry = Geometry(
        distribute(MPI.COMM_SELF, mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
    )
    surface = cache(lambda: Surface(geometry))

    def buried(points: Floats, depth: Depth, what: str) -> Floats:
        points = surface().below(points[:, :-1], depth.distance, bool(depth.upward), what)
        if depth.upward is None:
            axis = AXES[mesh.dim - 1]
            levels = points[:, -1]
            taken = (
                f"{axis}min is taken for the surface"
                if survey.upward
                else f"{axis} is taken for depth"
            )
            remarks.append(
                f"{taken}, which puts the {what}s at {axis} = {levels.min():.6g} to "
                f'{levels.max():.6g}; set surface = "{axis}min" to confirm it, or "{axis}max" if '
                f"{axis} is height"
            )
        return points

    positions = {source: source.position for source in survey.sources}
    for depth, sources in survey.source_depths:
        points = buried(np.array([source.position for source in sources]), depth, "source")
        positions.update(zip(sources, points, strict=True))
    shots = [[source.at(positions[source]) for source in shot] for shot in survey.shots.values()]
    placed = place_shots(geometry, shots, remarks.append)

    if (receivers := survey.receivers) is not None:
        stations, channels = receivers.laid_out(shots)
        points = stations.positions
        if survey.receiver_depth is not None:
            points = buried(points, survey.receiver_depth, "receiver")
        points = place_points(geometry, points, "receiver", remarks.append)
        if not receivers.relative:
            receivers = Receivers(points, receivers.interval)
        elif points is not stations.positions or placed != shots:
            receivers = PlacedReceivers(placed, points[channels], receivers.interval)
    ground = None
    if survey.upward and survey.sources:
        firsts = np.array([shot[0].position for shot in placed])
        # A source that rounding has put on the very edge may have no surface over it.
        heights = np.fmax(surface().levels(firsts[:, :-1], upward=True), firsts[:, -1])
        ground = dict(zip(survey.shots, heights.tolist(), strict=True))
    return replace(
        survey,
        shots=dict(zip(survey.shots, placed, strict=True)),
        receivers=receivers,
        ground=ground,
    )
