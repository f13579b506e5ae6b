"""What a thin bed reflects at each frequency, when it is dry and when it holds water.

Run: python examples/bed_reflection.py [picture.png]
"""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import lrnn_fenics as lrnn

HOST, BED = 1, 2
TOP, THICKNESS = 0.6, 0.05  # km
FREQUENCIES = np.linspace(3, 35, 65)


def reflectivity(rock: str) -> np.ndarray:
    """The size of the bed's reflection coefficient at each of FREQUENCIES."""
    line = mesh.create_interval(
        MPI.COMM_WORLD, 20, [0.0, 1.0], ghost_mode=mesh.GhostMode.shared_facet
    )
    cells = np.arange(line.topology.index_map(1).size_local, dtype=np.int32)
    depths = mesh.compute_midpoints(line, 1, cells)[:, 0]
    regions = np.where((depths > TOP) & (depths < TOP + THICKNESS), BED, HOST).astype(np.int32)

    host = lrnn.Material(speed=1.19)
    problem = lrnn.Problem(
        line,
        end=2.0,
        material={HOST: host, BED: lrnn.Material.rock(rock, "km")},
        cell_tags=mesh.meshtags(line, 1, cells, regions),
        boundaries=lrnn.Absorbing(),
        sources=[lrnn.PointSource([0.1], lrnn.Ricker(15.0))],
        receivers=lrnn.Receivers([[0.3]], interval=0.004),
    )
    with_bed = lrnn.solve(problem).traces
    direct = lrnn.solve(replace(problem, material=host)).traces
    assert with_bed and direct
    fourier = np.exp(-2j * np.pi * np.outer(FREQUENCIES, direct.times))
    return np.abs(fourier @ (with_bed.values - direct.values) / (fourier @ direct.values))[:, 0]


if __name__ == "__main__":
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name in ("water-saturated", "dry-sandstone"):
        axes.plot(FREQUENCIES, reflectivity(name), label=name)
    axes.set(
        xlabel="frequency (Hz)", ylabel="reflection coefficient", title="A bed of 50 m", ylim=0
    )
    axes.legend()
    if MPI.COMM_WORLD.rank == 0:
        path = sys.argv[1] if len(sys.argv) > 1 else "bed_reflection.png"
        figure.savefig(path)
        print(f"see {path}")
