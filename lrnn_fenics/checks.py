"""Checks of a problem against its mesh, made before any method starts."""

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.locate import locate
from lrnn_fenics.methods.base import Task


def check_task(task: Task) -> None:
    """Raise on input that cannot be solved, and warn about what is likely a mistake."""
    problem, geometry = task.problem, task.geometry
    sources = [source for shot in task.shots for source in shot]
    for index, source in enumerate(sources):
        if source.position.shape != (geometry.dim,):
            raise InputError(
                f"source {index} has {source.position.size} coordinates in a {geometry.dim}-D "
                f"mesh; give {geometry.dim}"
            )
    if sources:
        locate(geometry, np.array([source.position for source in sources]), "source")
    if problem.receivers is not None:
        locate(geometry, problem.receivers.positions, "receiver")
