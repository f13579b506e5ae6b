"""Born modelling and migration against Deepwave's `scalar_born`, at equal accuracy.

    make deepwave && python -m comparisons.born

Both linearise about the gallery's smooth model, with constant density and four absorbing sides.
The change is the gallery's beds. Deepwave's time for ten iterations is scaled from one forward and
one adjoint product over a few shots; ours is that of the whole job.
"""

import argparse
import time

from mpi4py import MPI

import deepwave
import numpy as np
import torch
from deepwave.time_dispersion import correct_receivers, correct_source
from dolfinx import mesh
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import convolve
from scipy.sparse.linalg import lsqr

import lrnn_fenics as lrnn
from comparisons import records
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import thread_count

SPACING = 20.0
FREQUENCY = 7.0
END = 2.0
INTERVAL = 0.008
ITERATIONS = 10
SOURCES = np.column_stack([120.0 + 80 * np.arange(48), np.full(48, 40.0)])
RECEIVERS = np.column_stack([80.0 + 40 * np.arange(97), np.full(97, 40.0)])
COMPARED = [10, 30]
BACKGROUND = np.load(records.EXAMPLES / "marine_start.npy").astype(float)
CHANGE = np.load(records.EXAMPLES / "marine_speed.npy") - BACKGROUND
SIZE = SPACING * (np.array(BACKGROUND.shape) - 1)


def our_jacobian(sources: Floats, tolerance: float) -> lrnn.Jacobian:
    corners = [np.zeros(2), SIZE]
    problem = lrnn.Problem(
        mesh.create_rectangle(MPI.COMM_SELF, corners, [25, 10], mesh.CellType.quadrilateral),
        end=END,
        material=lrnn.Material(lrnn.Grid(BACKGROUND, SPACING)),
        boundaries=lrnn.Absorbing(),
        receivers=lrnn.Receivers(RECEIVERS, INTERVAL),
        field="pressure",
    )
    shots = lrnn.shots_at(sources, lrnn.Ricker(FREQUENCY))
    return lrnn.Jacobian(lrnn.Simulation(problem, shots, lrnn.Harmonic(tolerance=tolerance)))


def on_nodes(spacing: float, given: Floats) -> tuple[Floats, Floats]:
    """The speed and its change, from 1 / ξ² as finite differences should see it."""
    axes = [SPACING * np.arange(count) for count in BACKGROUND.shape]
    nodes = spacing * np.moveaxis(np.indices(np.rint(SIZE / spacing + 1).astype(int)), 0, -1)
    speed, change = (RegularGridInterpolator(axes, each)(nodes) for each in (BACKGROUND, given))
    # Samples of a broken line overstate its short waves, by what this filter takes off.
    weights = np.array([1, 10, 1]) / 12
    mass, lighter = (
        convolve(values, np.outer(weights, weights), mode="nearest")
        for values in (speed**-2, change / speed**3)
    )
    return mass**-0.5, lighter * mass**-1.5


def deepwave_born(refinement: int, given: Floats) -> tuple[Floats, float]:
    """The compared shots' traces, and the seconds of a forward and an adjoint product."""
    torch.set_num_threads(thread_count())
    torch.set_flush_denormal(True)
    spacing = SPACING / refinement
    speed, change = (torch.tensor(values).float() for values in on_nodes(spacing, given))
    substeps = int(np.ceil(INTERVAL * BACKGROUND.max() * np.sqrt(2) / (0.6 * spacing)))
    step = INTERVAL / substeps
    # The record runs on and fades, so that correcting its dispersion in time does not ring.
    times = step * np.arange(substeps * int((END + 1 / FREQUENCY) / INTERVAL))
    fading = torch.tensor(np.cos(np.pi / 2 * ((times - END) * FREQUENCY).clip(0, 1)) ** 2)
    wavelet = correct_source(torch.tensor(lrnn.Ricker(FREQUENCY)(times)), step).float()
    shots = len(COMPARED)
    began = time.perf_counter()
    recorded = deepwave.scalar_born(
        speed,
        spacing,
        step,
        dv=change.requires_grad_(),
        source_amplitudes=wavelet.repeat(shots, 1, 1),
        source_locations=torch.tensor(SOURCES[COMPARED, None] / spacing).round().long(),
        sc_receiver_locations=torch.tensor(RECEIVERS / spacing).round().long().repeat(shots, 1, 1),
        accuracy=8,
        pml_freq=FREQUENCY,
        model_gradient_sampling_interval=substeps,
    ).sc_receiver_amplitudes
    recorded.backward(recorded.detach())
    seconds = time.perf_counter() - began
    # Its source is −f / ξ² of ours, over one node's area.
    scale = -1 / (BACKGROUND[0, 0] * spacing) ** 2
    corrected = scale * correct_receivers(recorded.detach().double() * fading, step)
    return corrected.numpy()[..., ::substeps][..., : round(END / INTERVAL) + 1].mT, seconds


def difference(traces: Floats, reference: Floats) -> float:
    """Relative to the worse gather's size."""
    errors = np.linalg.norm(traces - reference, axis=(1, 2))
    return float((errors / np.linalg.norm(reference, axis=(1, 2))).max())


def measure_deepwave(refinement: int, reference: Floats) -> records.Row:
    traces, seconds = min(
        (deepwave_born(refinement, CHANGE) for _ in range(2)), key=lambda run: run[1]
    )
    scaled = seconds * ITERATIONS * len(SOURCES) / len(COMPARED)
    return {"difference": difference(traces, reference), "seconds": scaled}


def measure_ours(tolerance: float, reference: Floats) -> records.Row:
    began = time.perf_counter()
    jacobian = our_jacobian(SOURCES, tolerance)
    set_up = time.perf_counter() - began
    traces = jacobian.recording.born(speed=CHANGE)
    began = time.perf_counter()
    lsqr(jacobian, traces.ravel(), iter_lim=ITERATIONS, atol=0, btol=0)
    seconds = set_up + time.perf_counter() - began
    return {"difference": difference(traces[COMPARED], reference), "seconds": seconds}


def measure_scatterer(refinement: int) -> records.Row:
    """One node of the grid is faster."""
    change = np.zeros(BACKGROUND.shape)
    change[90, 35] = 100.0
    ours = our_jacobian(SOURCES[COMPARED], 1e-2).recording.born(speed=change)
    return {"difference": difference(deepwave_born(refinement, change)[0], ours)}


def main(options: argparse.Namespace) -> None:
    saved = records.Records(options, "born")
    reference = our_jacobian(SOURCES[COMPARED], 1e-3).recording.born(speed=CHANGE)
    rows = [saved.measure({"run": "tolerance 0.01"}, measure_ours, 1e-2, reference)]
    for refinement in (1, 2, 3):
        name = f"Deepwave, h = {SPACING / refinement:.3g} m"
        rows.append(saved.measure({"run": name}, measure_deepwave, refinement, reference))
    header = ["run", "difference from ours at 1e-3", f"seconds for {ITERATIONS} iterations"]
    lines = [
        [row["run"], records.error(row["difference"]), records.seconds(row["seconds"])]
        for row in rows
    ]
    small = saved.measure({"run": "scatterer"}, measure_scatterer, 3)["difference"]
    remark = (
        f"For a scatterer of one node, its finest run and ours differ by {records.error(small)}."
    )
    saved.write_tables({"born": f"{records.table(header, lines)}\n\n{remark}"})


if __name__ == "__main__":
    main(records.parser(__doc__).parse_args())
