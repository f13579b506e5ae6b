"""A picture of a problem as it was understood: the rock, the sides, the sources and receivers."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.output import plots
from lrnn_fenics.output.sides import cut, outer_facets
from lrnn_fenics.output.slices import Raster
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

_COLOURS = {"Dirichlet": "cyan", "Neumann": "darkorange", "Robin": "magenta", "Absorbing": "lime"}


def plot_layout(
    title: str,
    problem: Problem,
    geometry: Geometry,
    shots: Sequence[Sequence[PointSource]],
    corners: tuple[Floats, Floats],
    upward: bool,
) -> Figure:
    """A panel for the speed and for each other coefficient that varies; in 3-D, a map too."""
    raster = Raster(problem, shots, corners, upward)
    dim = problem.dim
    view = raster.model
    # The outer side of a damping layer is drawn on the side of the model that it stands for.
    sides = {kind: v.clip(*corners) for kind, v in outer_facets(problem, geometry).items()}
    shown = [index for index, rock in enumerate(view.rock) if index == 0 or plots.varies(rock)]
    count = len(shown) + 1 if dim == 3 else len(shown)
    columns = min(count, 2)
    rows = -(-count // columns)
    sizes = corners[1] - corners[0]
    width = 12 / columns
    to_scale = 0.8 * width * sizes[-1] / sizes[0] if dim > 1 else 0
    height = np.clip(to_scale, 3, 7 - columns)
    figure = plots.new_figure(title, 12, 0.8 + (height + 0.7) * rows)
    panels = [figure.add_subplot(rows, columns, 1 + index) for index in range(count)]
    in_slice = {k: cut(v, 1, raster.through[1]) for k, v in sides.items()} if dim == 3 else sides
    for axes, index in zip(panels, shown, strict=False):
        plots.draw_rock(axes, view, index)
        axes.set_title(plots.COEFFICIENTS[index] + view.note)
        _draw_sides(axes, in_slice)
    if dim == 3:
        axes = panels[-1]
        level = float(0.55 * corners[0][2] + 0.45 * corners[1][2])
        plots.draw_stations(axes, raster.sources[:, :2], raster.receivers[:, :2])
        _draw_sides(axes, {kind: cut(facets, 2, level) for kind, facets in sides.items()})
        axes.set(title=f"from above, with the sides at z = {level:.4g}", xlabel="x", ylabel="y")
        axes.set_aspect("equal")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6)
    return figure


def _draw_sides(axes: Axes, sides: Mapping[str, Floats]) -> None:
    for kind, facets in sides.items():
        lines = LineCollection([], colors=_COLOURS[kind], linewidths=3.5, label=f"{kind} side")
        if facets.shape[-1] == 1:
            lines.set_transform(axes.get_xaxis_transform())
            lines.set_segments([[(x, 0), (x, 1)] for x in np.ravel(facets)])
        else:
            lines.set_segments(list(facets))
        lines.set(clip_on=False, zorder=2.6, capstyle="round", in_layout=False)
        axes.add_collection(lines, autolim=facets.shape[-1] > 1)
    axes.autoscale_view()
