"""Recover a wet bed's γ and speed from its reflection, and see how far noise moves them.

Run: python examples/wet_bed.py [picture.png]
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import lrnn_fenics as lrnn

HOST, BED = 0, 1
TOP, THICKNESS = 0.3, 0.05  # km
WET, DRY = 90.0, 56.0  # γ, in 1/s
NOISE = (0.01, 0.03, 0.1)  # Its standard deviation, over the reflection's peak.


def bed_of(rock):
    """A source and a receiver above a bed of this rock, in a host that does not damp."""
    line = mesh.create_interval(MPI.COMM_SELF, 8, [0.0, 0.4])
    cells = np.arange(8, dtype=np.int32)
    depths = mesh.compute_midpoints(line, 1, cells)[:, 0]
    regions = np.where((depths > TOP) & (depths < TOP + THICKNESS), BED, HOST).astype(np.int32)
    return lrnn.Problem(
        line,
        end=1.0,
        material={HOST: lrnn.Material(speed=1.19), BED: lrnn.Material.rock(rock, "km")},
        cell_tags=mesh.meshtags(line, 1, cells, regions),
        boundaries=lrnn.Absorbing(),
        sources=[lrnn.PointSource([0.02], lrnn.Ricker(15.0))],
        receivers=lrnn.Receivers([[0.08]], interval=0.002),
    )


def record(noise, rng):
    """The wet bed's trace, by another method than the inversion's, with each level of noise."""
    traces = lrnn.solve(bed_of("water-saturated"), lrnn.Causal(tolerance=1e-5)).traces
    peak = np.abs(traces.values[traces.times > 0.35]).max()
    noisy = [traces.values + each * peak * rng.normal(size=traces.values.shape) for each in noise]
    return traces.times, noisy


def recover(trace):
    """The bed's γ and speed, from a start that takes it for dry."""
    settings = lrnn.Inversion(
        parameters=["gamma", "speed"],
        fixed={"gamma": [True, False], "speed": [True, False]},  # The host is known.
        frequencies=[20.0],
        damping=0.5,  # The record ends in silence, so its cut needs no hiding.
        tolerance=1e-4,
    )
    result = lrnn.invert(lrnn.Simulation(bed_of("dry-sandstone")), trace[None], settings)
    return result.parameters["gamma"][BED], result.parameters["speed"][BED]


if __name__ == "__main__":
    levels = np.array([0, *np.repeat(NOISE, 20)])
    times, traces = record(levels, np.random.default_rng(0))
    gammas, speeds = np.transpose([recover(trace) for trace in traces])

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(times, traces[-1], c="0.6", lw=0.7, label=f"wet, with {NOISE[-1]:.0%} of noise")
    left.plot(times, traces[0], label="wet")
    left.plot(times, lrnn.solve(bed_of("dry-sandstone")).traces.values, "--", label="dry")
    limit = 1.6 * np.abs(traces[0][times > 0.35]).max()
    left.set(xlabel="t (s)", xlim=(0.35, 0.85), ylim=(-limit, limit), title="The bed's reflection")
    left.legend()
    for size, level in enumerate(reversed(NOISE)):
        mine = levels == level
        right.plot(gammas[mine], speeds[mine], "o", ms=6 - size, label=f"{level:.0%} of noise")
        print(f"{level:4.0%} of noise: γ = {gammas[mine].mean():.1f} ± {gammas[mine].std():.1f}")
    print(f"    no noise: γ = {gammas[0]:.2f}, and the truth is {WET:g}")
    right.plot(WET, 1.47, "k+", ms=14, label="wet, the truth")
    right.plot(DRY, 1.19, "kx", label="dry, the start")
    right.set(xlabel="γ (1/s)", ylabel="speed (km/s)", title="What each inversion finds")
    right.legend()
    path = sys.argv[1] if len(sys.argv) > 1 else "wet_bed.png"
    figure.savefig(path)
    print(f"see {path}")
