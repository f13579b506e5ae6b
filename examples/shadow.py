"""A saturated bed casts a low-frequency shadow, and a dry one does not.

    python examples/shadow.py [shadow.png]

Two lenses lie side by side above flat beds. Both are equally slow, but the fluid in one makes it
viscous. A row of sources fires at once, and the section is split into single frequencies.
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure
from scipy import signal

import lrnn_fenics as lrnn

WIDTH, DEPTH, SPACING = 1600.0, 700.0, 10.0
HOST = 2000.0
DRY_AT, WET_AT, LENS_DEPTH = 420.0, 1180.0, 230.0
BED_DEPTHS = (430.0, 570.0)
FREQUENCIES = (10.0, 22.0, 40.0)
INTERVAL = 0.004


def rock(has_targets=True):
    x, depth = SPACING * np.indices((round(WIDTH / SPACING) + 1, round(DEPTH / SPACING) + 1))
    dry, wet = (
        has_targets * np.exp(-(((x - centre) / 260) ** 6) - ((depth - LENS_DEPTH) / 60) ** 6)
        for centre in (DRY_AT, WET_AT)
    )
    steps = has_targets * sum(depth > bed for bed in BED_DEPTHS)
    return lrnn.Material(
        speed=lrnn.Grid(HOST * (1 - 0.06 * (dry + wet)) * 1.15**steps, SPACING),
        gamma=lrnn.Grid(4.0 * wet, SPACING),
        eta=lrnn.Grid(2500.0 * wet, SPACING),
    )


def reflections():
    """Times, receivers' x, and what comes back of the wave from the row of sources."""
    section = mesh.create_rectangle(
        MPI.COMM_SELF, [[0.0, 0.0], [WIDTH, DEPTH]], [23, 10], mesh.CellType.quadrilateral
    )
    x = np.arange(20.0, WIDTH, 20.0)
    wavelet = lrnn.Ricker(20.0)
    traces = []
    for has_targets in (True, False):
        problem = lrnn.Problem(
            section,
            end=0.85,
            material=rock(has_targets),
            boundaries=lrnn.Absorbing(),
            sources=[lrnn.PointSource([each, 10.0], wavelet) for each in x],
            receivers=lrnn.Receivers(np.column_stack([x, np.full(len(x), 45.0)]), INTERVAL),
            field="pressure",
        )
        traces.append(lrnn.solve(problem, lrnn.Harmonic(tolerance=3e-3)).traces)
    return traces[0].times - wavelet.delay, x, traces[0].values - traces[1].values


def at_frequency(values, frequency):
    """The amplitude in a Gaussian window of about a period, at each time."""
    lags = INTERVAL * np.arange(-60, 61)
    morlet = np.exp(2j * np.pi * frequency * lags - (frequency * lags / 0.6) ** 2 / 2)
    return np.abs(signal.fftconvolve(values, morlet[:, None], mode="same", axes=0))


if __name__ == "__main__":
    times, x, values = reflections()
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplots(1, 1 + len(FREQUENCIES), sharey=True)
    extent = (x[0], x[-1], times[-1], times[0])
    limit = np.abs(values).max()
    panels[0].imshow(values, extent=extent, aspect="auto", cmap="gray_r", clim=(-limit, limit))
    panels[0].set(title="the section", ylabel="t (s)", ylim=(times[-1], 0.05))
    for axes, frequency in zip(panels[1:], FREQUENCIES, strict=True):
        axes.imshow(at_frequency(values, frequency), extent=extent, aspect="auto", cmap="magma")
        axes.set(title=f"{frequency:g} Hz", ylim=(times[-1], 0.05))
    for axes in panels:
        axes.set_xticks([DRY_AT, WET_AT], ["dry", "saturated"])
    path = sys.argv[1] if len(sys.argv) > 1 else "shadow.png"
    figure.savefig(path)
    print(f"see {path}")
