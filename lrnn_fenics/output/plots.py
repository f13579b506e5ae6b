"""Pictures of the model, the field and the traces."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.solution import Traces
from lrnn_fenics.output.slices import Slice

_MOST_CURVES = 8
COEFFICIENTS = ("speed ξ", "diffusive attenuation γ", "viscous attenuation η", "density ρ")


def overview(title: str, view: Slice, traces: Traces | None) -> Figure:
    extents = [np.ptp(axis) for axis in view.axes.values()]
    is_wide = len(extents) == 1 or extents[0] > 1.5 * extents[1]
    figure = new_figure(title, 12, 6) if is_wide else new_figure(title, 14, 4.4)
    panels = figure.subplot_mosaic("mmmrr;fffrr" if is_wide else "mfr")
    model = panels["m"]
    field = panels["f"]
    records = panels["r"]
    _draw_model(model, view)
    # The middle one of the frames in which the field has arrived and not yet faded.
    sizes = np.nansum(view.values.reshape(len(view.times), -1) ** 2, axis=1)
    lively = np.flatnonzero(sizes >= 0.03 * sizes.max())
    frame = int(lively[len(lively) // 2])
    _draw_field(field, view, frame, _limit(view.values[frame]))
    if traces is None:
        other = 0 if frame else -1
        _draw_field(records, view, other, _limit(view.values[other]))
    elif len(traces.positions) > _MOST_CURVES:
        _draw_gather(records, traces)
    else:
        records.plot(traces.times, traces.values, lw=1.2)
        records.legend([f"r{index}" for index in range(len(traces.positions))], fontsize="small")
        records.set(title="traces", xlabel="t", ylabel=_name(traces))
    return figure


def survey(title: str, view: Slice, gathers: Mapping[int, Traces]) -> Figure:
    """The model and the geometry, over some gathers by shot number."""
    # Fixed margins: a layout engine would draw everything twice.
    figure = new_figure(title, 12, 8 if gathers else 5, fitted=False)
    rows = 2 if gathers else 1
    grid = figure.add_gridspec(rows, len(gathers) or 1, left=0.07, right=0.97, top=0.9, bottom=0.09)
    grid.update(hspace=0.3, wspace=0.08)
    _draw_model(figure.add_subplot(grid[0, :]), view)
    for column, (number, traces) in enumerate(gathers.items()):
        axes = figure.add_subplot(grid[1, column])
        if len(traces.positions) > _MOST_CURVES:
            _draw_gather(axes, traces, scale=False)
        else:
            axes.plot(traces.values / (np.abs(traces.values).max() or 1), traces.times, lw=1)
            axes.set(xlabel=f"{_name(traces)} / peak", ylabel="t")
            axes.set_ylim(traces.times[-1] or 1.0, 0)
        axes.set_title(f"shot {number}")
        if column:
            axes.set(ylabel="", yticks=[])
    return figure


def gather(title: str, traces: Traces) -> Figure:
    figure = new_figure(title, 8, 6)
    _draw_gather(figure.subplots(), traces)
    return figure


def snapshots(title: str, view: Slice) -> Figure:
    figure = new_figure(title, 14, 7)
    for frame, axes in enumerate(figure.subplots(2, len(view.times) // 2).flat):
        _draw_field(axes, view, frame, _limit(view.values[frame]))
    return figure


def save_animation(title: str, view: Slice, path: Path) -> None:
    figure = new_figure(title, 6.4, 5)
    axes = figure.subplots()
    canvas = FigureCanvasAgg(figure)
    image = _draw_field(axes, view, 0, _limit(view.values))
    images = []
    for _ in range(3):  # Let the layout settle, and then hold it still.
        figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for time, values in zip(view.times, view.values, strict=True):
        if image is None:
            axes.lines[0].set_ydata(values)
        else:
            image.set_data(values.T)
        axes.set_title(f"t = {time:.4g}{view.note}")
        canvas.draw()
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    images[0].save(path, save_all=True, append_images=images[1:], duration=100, loop=0)


def new_figure(title: str, width: float, height: float, fitted: bool = True) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained" if fitted else None, dpi=100)
    # A title from a file's name may hold bytes that the locale could not decode.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def _name(traces: Traces) -> str:
    return traces.quantity or "u"


def _limit(values: Floats) -> float:
    """A colour limit that the peak at a source does not take over."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(max(np.percentile(sizes, 99.7), sizes.max() / 20)) or 1.0


def _pixel_edges(centres: Floats) -> tuple[float, float]:
    """The outer edges of the first pixel and of the last."""
    return 1.5 * centres[0] - centres[1] / 2, 1.5 * centres[-1] - centres[-2] / 2


def _draw(axes: Axes, view: Slice, values: Floats, label: str, **style: object) -> AxesImage | None:
    (name, x), *depth = view.axes.items()
    axes.set_xlabel(name)
    if not depth:
        axes.plot(x, values)
        axes.set_ylabel(label)
        return None
    depth_name, z = depth[0]
    axes.set_ylabel(depth_name)
    left, right = _pixel_edges(x)
    top, bottom = _pixel_edges(z)
    image = axes.imshow(values.T, extent=(left, right, bottom, top))
    image.set(**style)
    is_to_scale = 0.25 < (right - left) / (bottom - top) < 4
    axes.set(aspect="equal" if is_to_scale else "auto", autoscale_on=False)
    axes.yaxis.set_inverted(not view.upward)
    axes.figure.colorbar(image, label=label, shrink=0.8, fraction=0.05, pad=0.03)
    return image


def varies(values: Floats) -> bool:
    return bool(np.nanmax(values) - np.nanmin(values) > 1e-9 * np.nanmax(values))


def draw_rock(axes: Axes, view: Slice, index: int) -> None:
    """One of COEFFICIENTS, under the sources and the receivers."""
    rock = view.rock[index]
    if not varies(rock):
        rock = np.nanmax(rock) + 0 * rock
    _draw(axes, view, rock, COEFFICIENTS[index], cmap="cividis")
    stations = [view.sources, view.receivers]
    if len(view.axes) == 1:
        stations = [np.insert(points, 1, np.nanmin(rock), axis=1) for points in stations]
    draw_stations(axes, *stations)


def draw_stations(axes: Axes, sources: Floats, receivers: Floats) -> None:
    for points, marker, size, colour, label in (
        (receivers, "v", 5, "white", "receiver"),
        (sources, "*", 13 if len(sources) < 10 else 9, "red", "source"),
    ):
        if len(points):
            # Where markers crowd, dark edges would be all that shows.
            edge = 0.6 if len(points) < 150 else 0.25
            (line,) = axes.plot(*points.T, marker, ms=size, c=colour, mec="k", mew=edge, zorder=3)
            line.set(
                label=f"{label}s" if len(points) > 1 else label, clip_on=False, in_layout=False
            )


def _draw_model(axes: Axes, view: Slice) -> None:
    """The first coefficient that varies. A bed may differ in γ alone, so high γ is hatched."""
    varying = [varies(rock) for rock in view.rock]
    title = "model" + view.note
    draw_rock(axes, view, int(np.argmax(varying)))
    if varying[0] and varying[1] and len(view.axes) == 2:
        gamma = view.rock[1]
        levels = [(np.nanmin(gamma) + np.nanmax(gamma)) / 2, np.inf]
        hatched = axes.contourf(*view.axes.values(), gamma.T, levels, colors="none", hatches=["//"])
        hatched.set_edgecolor("darkorange")
        title += f", hatched where γ > {levels[0]:.3g}"
    axes.set_title(title)
    axes.set_anchor("C")
    if len(view.sources) or len(view.receivers):
        axes.legend(loc="lower right", fontsize="x-small", ncols=2, framealpha=0.6)


def _draw_field(axes: Axes, view: Slice, frame: int, limit: float) -> AxesImage | None:
    axes.set_title(f"t = {view.times[frame]:.4g}{view.note}")
    image = _draw(axes, view, view.values[frame], "u", cmap="RdBu_r", clim=(-limit, limit))
    if image is None:
        axes.set_ylim(-1.2 * limit, 1.2 * limit)
    return image


def _draw_gather(axes: Axes, traces: Traces, scale: bool = True) -> None:
    # Clipping lets weak reflections show beside the direct wave.
    limit = float(np.percentile(np.abs(traces.values), 96)) or 1.0
    extent = (-0.5, len(traces.positions) - 0.5, traces.times[-1] or 1.0, 0.0)
    image = axes.imshow(
        traces.values, extent=extent, aspect="auto", cmap="gray_r", vmin=-limit, vmax=limit
    )
    axes.set(title="gather", xlabel="receiver", ylabel="t")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if scale:
        axes.figure.colorbar(image, label=f"{_name(traces)} (clipped)", shrink=0.8)
