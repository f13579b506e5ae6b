"""Sources and receivers in a mesh whose facets only approximate the ground that they stand on."""

from collections.abc import Callable, Sequence

import numpy as np

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import locate, search
from lrnn_fenics.geometry.surface import Surface
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.sources import PointSource

# A part of the mesh's size, within which two points are the same but for rounding.
COINCIDENT = 1e-6


def place_points(
    geometry: Geometry, points: Floats, what: str, tell: Callable[[str], None]
) -> Floats:
    """Move points that are just outside the mesh onto it, and refuse others. Collective.

    Args:
        what: Names one of the points in messages.
        tell: Is given a sentence if any point moves. If none does, `points` itself is returned.
    """
    placed = points
    if geometry.dim > 1 and points.shape[1] == geometry.dim:
        if not (outside := ~search(geometry, points).found).any():
            return points
        placed = points.copy()
        placed[outside] = Surface(geometry).nearest(points[outside])
    locate(geometry, placed, what)
    if (gaps := np.linalg.norm(placed - points, axis=1)).any():
        tell(
            f"{np.count_nonzero(gaps)} of {len(points)} {what}s lay just outside the mesh, and "
            f"were moved onto its surface; the furthest by {gaps.max():.2g}, from "
            f"{format_point(points[gaps.argmax()])} to {format_point(placed[gaps.argmax()])}"
        )
    return placed


def place_shots(
    geometry: Geometry, shots: Sequence[Sequence[PointSource]], tell: Callable[[str], None]
) -> list[list[PointSource]]:
    """As `place_points`, for the sources of all shots."""
    sources = [source for shot in shots for source in shot]
    for index, source in enumerate(sources):
        if source.position.shape != (geometry.dim,):
            raise InputError(
                f"source {index} has {source.position.size} coordinates in a {geometry.dim}-D "
                f"mesh; give {geometry.dim}"
            )
    points = np.reshape([source.position for source in sources], (-1, geometry.dim))
    placed = iter(place_points(geometry, points, "source", tell) if sources else ())
    return [[source.at(next(placed)) for source in shot] for shot in shots]
