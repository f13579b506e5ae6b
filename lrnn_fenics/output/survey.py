"""One picture of a whole survey."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.methods.solution import Solution, Traces
from lrnn_fenics.output.slices import Raster
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GATHERS_SHOWN = 4


def plot_survey(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    solutions: Sequence[Solution] = (),
    *,
    title: str = "",
    upward: bool = False,
) -> "Figure":
    """A Matplotlib figure of the rock, the geometry and, if solved, a few gathers. Collective.

    Args:
        upward: The last coordinate is height. By default it is depth.
    """
    from lrnn_fenics.output import plots  # Matplotlib is slow to import.

    if solutions and len(solutions) != len(shots):
        raise InputError(f"{len(shots)} shots have {len(solutions)} solutions; give one for each")
    view = Raster(problem.as_it_is_now(), shots, upward=upward).model
    traces = [solution.traces for solution in solutions]
    return plots.survey(title, view, a_few(range(1, len(traces) + 1), traces))


def a_few(numbers: Sequence[int], traces: Sequence[Traces | None]) -> dict[int, Traces]:
    """The gathers to show, spread evenly over the survey."""
    chosen = np.linspace(0, len(numbers) - 1, min(len(numbers), _GATHERS_SHOWN)).round().astype(int)
    return {numbers[i]: gather for i in chosen if (gather := traces[i]) is not None}
