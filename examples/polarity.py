"""A hard sea floor reflects pressure with one sign, and displacement with the other.

Run: python examples/polarity.py [picture.png]
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import lrnn_fenics as lrnn

SPEEDS, DENSITIES = (1.5, 2.4), (1.03, 2.2)  # Of the water and the bed, in km/s and g/cm³.
SOURCE, RECEIVER, FLOOR = 0.1, 0.25, 0.5  # Depths, in km.


def trace(field: str) -> tuple[np.ndarray, np.ndarray]:
    """The times, and what the receiver records."""
    line = mesh.create_interval(
        MPI.COMM_WORLD, 16, [0.0, 0.8], ghost_mode=mesh.GhostMode.shared_facet
    )
    material = lrnn.Material(
        speed=lambda x: np.where(x[0] < FLOOR, *SPEEDS),
        density=lambda x: np.where(x[0] < FLOOR, *DENSITIES),
    )
    problem = lrnn.Problem(
        line,
        end=0.7,
        field=field,
        material=material,
        boundaries=lrnn.Absorbing(),
        sources=[lrnn.PointSource([SOURCE], lrnn.Ricker(15.0))],
        receivers=lrnn.Receivers([[RECEIVER]], interval=1 / 600),
    )
    traces = lrnn.solve(problem, keep=[]).traces
    assert traces
    return traces.times, traces.values[:, 0]


def reflection(times: np.ndarray, values: np.ndarray) -> float:
    """The multiple of the direct wave that the echo is."""
    lag = 2 * (FLOOR - RECEIVER) / SPEEDS[0]
    direct = np.where(times < lag, values, 0)
    return float(np.interp(times + lag, times, values) @ direct / (direct @ direct))


if __name__ == "__main__":
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    for axes, field in zip(
        figure.subplots(2, sharex=True), ("pressure", "displacement"), strict=True
    ):
        times, values = trace(field)
        axes.plot(times, values / np.abs(values).max())
        axes.text(0.2, 1.1, "direct wave", ha="center")
        axes.text(0.533, 1.1, f"echo: {reflection(times, values):+.3f} times it", ha="center")
        axes.set(ylabel=field, ylim=(-1.2, 1.5), yticks=[-1, 0, 1])
    axes.set_xlabel("time (s)")
    if MPI.COMM_WORLD.rank == 0:
        path = sys.argv[1] if len(sys.argv) > 1 else "polarity.png"
        figure.savefig(path)
        print(f"see {path}")
