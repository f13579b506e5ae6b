"""Pictures by which to judge recorded data, and their fit."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.inversion.verdict import Fit
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.output.plots import new_figure

_SHOTS_SHOWN = 3


def plot_data(
    title: str, inspected: Inspected, left_out: Mapping[str, Ints], faults: Mapping[str, Flags]
) -> Figure:
    """A gather as recorded and as compared, the spectrum, and a chart of the traces.

    Args:
        left_out: By cause, the shots' and channels' numbers of traces that `inspected` lacks.
        faults: By kind, flags for its bad traces.
    """
    figure = new_figure(title, 12, 8)
    (raw, seen), (spectrum, chart) = figure.subplots(2, 2)
    traces = inspected.traces
    (rows,) = _gathers(traces, count=1)
    shot = traces.labels[rows[0], 0]
    _draw_gather(raw, traces[rows], traces.values[rows], f"shot {shot}, as recorded")
    is_good = ~np.any([np.zeros(len(traces), bool), *faults.values()], axis=0)
    compared = inspected.window[rows](traces.values[rows]) * is_good[rows, None]
    _draw_gather(seen, traces[rows], compared, "muted, filtered and screened")
    _draw_spectrum(spectrum, inspected)

    marked = dict(left_out) | {kind: traces.labels[flags] for kind, flags in faults.items()}
    marked["spike repaired"] = traces.labels[inspected.spikes.any(axis=1)]
    chart.plot(*traces.labels.T[::-1], ".", color="0.75", markersize=3, label="used")
    for (kind, labels), marker in zip(marked.items(), "xXv^so+", strict=False):
        if len(labels):
            chart.plot(*labels.T[::-1], marker, markersize=4, label=f"{kind}: {len(labels)}")
    chart.set(title="what is left out", xlabel="channel", ylabel="shot")
    chart.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    _whole_numbers(chart, "xy")
    return figure


def plot_fit(title: str, fit: Fit) -> Figure:
    """Observed and modelled gathers side by side, what is left, and the shots' wavelets."""
    comparison = fit._comparison
    traces = comparison.data.traces
    gathers = _gathers(traces, _SHOTS_SHOWN)
    figure = new_figure(f"{title}: {fit}", 12, 3.2 + 2.8 * len(gathers))
    panels = figure.subplots(len(gathers) + 1, 3)
    observed, modelled = comparison.windowed
    for row, rows in zip(panels, gathers, strict=False):
        shown = {
            f"shot {traces.labels[rows[0], 0]}, observed": observed[rows],
            "modelled": modelled[rows],
            "observed − modelled": observed[rows] - modelled[rows],
        }
        for axes, (name, values) in zip(row, shown.items(), strict=True):
            _draw_gather(axes, traces[rows], values, name, scaled_as=observed[rows])
    _draw_wavelets(panels[-1, 0], panels[-1, 1], traces, fit)
    _draw_explained(panels[-1, 2], comparison)
    return figure


def _gathers(traces: TraceSet, count: int) -> list[Ints]:
    """The rows of a few shots, evenly spread, each in the order of its channels."""
    gathers = [rows[np.argsort(traces.labels[rows, 1])] for _, rows in traces.gathers()]
    chosen = np.unique((np.arange(count) + 0.5) * len(gathers) // count).astype(int)
    return [gathers[index] for index in chosen]


def _draw_gather(
    axes: Axes, traces: TraceSet, values: Floats, title: str, scaled_as: Floats | None = None
) -> None:
    """Each trace is scaled by its own peak, or by that of its row in `scaled_as`."""
    peaks = np.abs(values if scaled_as is None else scaled_as).max(axis=1, keepdims=True)
    channels, columns = np.unique(traces.labels[:, 1], return_inverse=True)
    if np.ptp(channels) < 3 * len(channels):  # Channels that are left out show as gaps.
        columns = traces.labels[:, 1] - channels[0]
    image = np.full((columns.max() + 1, len(traces.times)), np.nan)
    image[columns] = values / np.where(peaks > 0, peaks, np.nan)
    extent = (channels[0] - 0.5, channels[-1] + 0.5, traces.times[-1], 0.0)
    axes.imshow(
        image.T,
        extent=extent,
        aspect="auto",
        cmap="gray_r",
        clim=(-0.5, 0.5),
        interpolation="nearest",
    )
    axes.set(title=title, xlabel="channel", ylabel="t", facecolor="mistyrose")
    _whole_numbers(axes, "x")


def _draw_spectrum(axes: Axes, inspected: Inspected) -> None:
    spectra = inspected.spectra
    band = inspected.window.band
    shown = spectra.frequencies <= 2 * band.high
    peak = spectra.total.max()
    for label, power in (("a typical trace", spectra.total), ("its noise", spectra.noise)):
        if power.any():
            axes.semilogy(spectra.frequencies[shown], np.sqrt(power[shown] / peak), label=label)
    axes.axvspan(band.low, band.high, color="green", alpha=0.1, label="band")
    axes.vlines(band.tops, 1e-3, 2, colors="green", linestyles=":", label="stages")
    axes.set(title="spectrum", xlabel="frequency", ylabel="amplitude", ylim=(1e-3, 2))
    axes.legend(fontsize="small")


def _draw_wavelets(shapes: Axes, strengths: Axes, traces: TraceSet, fit: Fit) -> None:
    shots, firsts = np.unique(traces.shots, return_index=True)
    wavelets = fit.wavelets[shots]
    peaks = np.abs(wavelets).max(axis=1)
    shapes.plot(traces.times, (wavelets / peaks[:, None]).T, color="C0", lw=0.7, alpha=0.5)
    last = traces.times[(np.abs(wavelets) > 0.02 * peaks[:, None]).any(axis=0)][-1]
    title = "estimated wavelets" if fit.source == "estimate" else "the given wavelet"
    shapes.set(title=title, xlabel="t", xlim=(0, min(1.2 * last, traces.times[-1])))
    strengths.plot(traces.labels[firsts, 0], peaks, "o", markersize=4)
    strengths.set(title="the wavelet's peak", xlabel="shot", ylim=(0, 1.1 * peaks.max()))
    _whole_numbers(strengths, "x")


def _draw_explained(axes: Axes, comparison: Comparison) -> None:
    data = comparison.data
    observed, modelled = comparison.windowed
    parts = 1 - np.sum((observed - modelled) ** 2, axis=1) / np.sum(observed**2, axis=1)
    for rows, style, label in ((~data.held_out, ".", "fitted"), (data.held_out, "x", "held out")):
        if rows.any():
            percent = 100 * parts[rows].clip(min=0)
            axes.plot(data.traces.offsets[rows], percent, style, markersize=4, label=label)
    axes.set(title="explained of each trace", xlabel="offset", ylabel="%", ylim=(-3, 103))
    axes.legend(fontsize="small")


def _whole_numbers(axes: Axes, which: str) -> None:
    for axis in which:
        axes.locator_params(axis, integer=True)  # type: ignore[arg-type]
