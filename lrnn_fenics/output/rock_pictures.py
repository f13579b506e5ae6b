"""Pictures of a gradient, an inversion and an image. With `upward`, the last axis is height."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrnn_fenics.inversion.imaging import Image
from lrnn_fenics.inversion.invert import Inverted
from lrnn_fenics.inversion.iterates import Step
from lrnn_fenics.inversion.parameters import grid_of
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.output.plots import draw_stations, new_figure


def plot_gradients(
    title: str, simulation: Simulation, gradients: Mapping[str, Floats], upward: bool = False
) -> Figure:
    """Each parameter, beside the misfit's derivative by it."""
    figure = new_figure(title, 12, 0.4 + 3.2 * len(gradients))
    rows = figure.subplots(len(gradients), 2, squeeze=False)
    for (left, right), (name, gradient) in zip(rows, gradients.items(), strict=True):
        _draw(left, simulation, name, simulation.parameter(name), title=name, stations=True)
        limits = _about_zero(gradient, 82)  # The peaks at the sources would hide all the rest.
        _draw(right, simulation, name, gradient, title=f"∂ misfit / ∂ {name}", limits=limits)
    _orient(figure, upward)
    return figure


def plot_inversion(
    title: str,
    simulation: Simulation,
    result: Inverted,
    truth: Mapping[str, Floats] | None = None,
    upward: bool = False,
) -> Figure:
    """The start, the result, and the truth if it is known or else the change; and the history."""
    count = len(result.parameters)
    figure = new_figure(title, 12, 0.4 + 6 * count)
    panels = figure.subplots(2 * count, 2)
    for index, (name, found) in enumerate(result.parameters.items()):
        first, second, third, spare = panels[2 * index : 2 * index + 2].flat
        start = simulation.parameter(name)
        true = (truth or {}).get(name)
        shown = np.array([start, found] if true is None else [start, true])
        limits = np.nanmin(shown), np.nanmax(shown)
        _draw(
            first,
            simulation,
            name,
            start,
            title=f"{name} at the start",
            limits=limits,
            stations=True,
        )
        _draw(second, simulation, name, found, title=f"{name} found", limits=limits)
        if true is None:
            _draw(
                third,
                simulation,
                name,
                found - start,
                title="change",
                limits=_about_zero(found - start),
            )
        else:
            _draw(third, simulation, name, true, title=f"true {name}", limits=limits)
        spare.set_visible(index == count - 1)
    _draw_history(panels[-1, -1], result.history)
    panels[-1, -1].set_title(
        f"misfit of the whole traces: from {result.initial_misfit:.3g} to {result.misfit:.3g}"
    )
    _orient(figure, upward)
    return figure


def plot_image(title: str, simulation: Simulation, result: Image, upward: bool = False) -> Figure:
    """The background, above the change of speed that the migration found."""
    figure = new_figure(title, 11, 7.5)
    above, below = figure.subplots(2)
    speed = simulation.parameter("speed")
    _draw(above, simulation, "speed", speed, title="speed of the background", stations=True)
    limits = _about_zero(result.values)
    _draw(below, simulation, "speed", result.values, title="change of speed", limits=limits)
    _orient(figure, upward)
    return figure


def _orient(figure: Figure, upward: bool) -> None:
    """Put the ground at the top of every section."""
    for axes in figure.axes:
        if axes.images:
            axes.yaxis.set_inverted(not upward)


def _about_zero(values: Floats, percentile: float = 99) -> tuple[float, float]:
    """Colour limits that clip the largest values."""
    limit = float(np.nanpercentile(np.abs(values), percentile) or np.nanmax(np.abs(values)) or 1)
    return -limit, limit


def _draw(
    axes: Axes,
    simulation: Simulation,
    name: str,
    values: Floats,
    title: str,
    limits: tuple[float, float] | None = None,
    stations: bool = False,
) -> None:
    axes.set_title(title)
    if name == "wavelet":
        axes.plot(simulation.times, values)
        axes.set_xlabel("t")
        return
    grid = grid_of(simulation.problem, name)
    if grid is None:
        axes.bar_label(axes.bar(np.arange(len(values)).astype(str), values), fmt="%.4g")
        axes.set(xlabel="material", ymargin=0.12)
    elif values.ndim == 1:
        axes.plot(grid.lines(0), values)
        axes.set_xlabel("x")
    else:
        section = values
        if values.ndim == 3:
            middle = values.shape[1] // 2
            section = values[:, middle]
            axes.set_title(f"{title}, y = {grid.lines(1)[middle]:.4g}")
        half_steps = np.array([-0.5, 0.5])
        left, right = grid.lines(0)[[0, -1]] + grid.steps[0] * half_steps
        top, bottom = grid.lines(-1)[[0, -1]] + grid.steps[-1] * half_steps
        is_signed = limits is not None and limits[0] < 0
        image = axes.imshow(
            section.T,
            extent=(left, right, bottom, top),
            aspect="auto",
            cmap="RdBu_r" if is_signed else "turbo",
            clim=limits,
        )
        axes.set(xlabel="x", ylabel="xyz"[values.ndim - 1], autoscale_on=False)
        axes.figure.colorbar(
            image, extend="both" if is_signed else "neither", fraction=0.05, pad=0.02
        )
        receivers = simulation.problem.receivers
        if stations and receivers is not None:
            sources = np.array([source.position for shot in simulation.shots for source in shot])
            positions = receivers.laid_out(simulation.shots)[0].positions
            draw_stations(axes, sources[:, [0, -1]], positions[:, [0, -1]])


def _draw_history(axes: Axes, history: Sequence[Step]) -> None:
    for (_, frequency), steps in groupby(history, lambda step: (step.stage, step.frequency)):
        points = np.array([(step.iteration, step.misfit) for step in steps])
        axes.semilogy(*points.T, ".-", label=f"{frequency:.3g}")
    axes.set(xlabel="iteration", ylabel="relative misfit of the stage")
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** 0.3)  # Room for the legend.
    axes.legend(title="frequencies up to", fontsize="small", title_fontsize="small", ncols=3)
