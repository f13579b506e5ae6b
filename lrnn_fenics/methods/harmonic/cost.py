"""The cell size that suits the harmonic method, and a quick forecast of what it would take."""

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats, label_rows
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.resolution import WAVELET_LEVEL, shortest_wavelength
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.spectrum import Spectrum

# Real operations in a second on one thread, and in a factorisation of n unknowns: factor · n^power.
_RATE, _FACTORISATION = 2e10, {1: (3e3, 1.0), 2: (900.0, 1.5), 3: (50.0, 2.0)}
# Seconds for a run, a frequency, any cell, and a cell of a kind of its own.
_RUN, _FREQUENCY, _CELL, _KIND = {1: 0.06, 2: 0.35, 3: 2.0}, 6e-4, 5e-4, {1: 3e-3, 2: 6e-3, 3: 0.3}
_ROUGH_CELL = {1: 2.0, 2: 6.0, 3: 10.0}
_STEPS_PER_DIGIT = 4.0


def cell_sizes(spectrum: Spectrum, medium: Medium, tolerance: float) -> Floats:
    """The side of the cheapest cells in each cell's rock."""
    dim = medium.dim
    return tuning.CELL_PHASE[dim] * shortest_wavelength(spectrum, medium.slowest) / (2 * np.pi)


def harmonic_cost(
    task: Task, medium: Medium, spectrum: Spectrum, tolerance: float
) -> tuple[float, float]:
    """Seconds on one thread and bytes, to a factor of about three. Collective."""
    geometry: Geometry = task.geometry
    dim, owned, shots, end = geometry.dim, slice(geometry.owned), len(task.shots), task.problem.end
    sides = 2 * np.abs(np.linalg.det(geometry.jacobians[owned])) ** (1 / dim)
    phases = np.pi * sides / shortest_wavelength(spectrum, medium.slowest)[owned]
    digits = -np.log10(tolerance)
    degrees = 1 + phases + digits * (0.4 + 0.4 * np.sqrt(phases))
    facets = geometry.reference.facet_count / 2
    kinds = label_rows(geometry.shapes[owned], medium.labels[owned])
    work = np.where(medium.uniform[owned], 1, _ROUGH_CELL[dim] * (digits / 2) ** 2)
    work = _CELL + _KIND[dim] * work / np.bincount(kinds)[kinds]
    # Each step of a layer is one more facet. In a small 3-D box those are most of the unknowns.
    is_open = np.append([isinstance(c, Absorbing) for c in task.problem.conditions], False)
    layers = is_open[task.problem.condition_of_facet[geometry.facets[owned]]].sum(axis=1)
    local = [
        ((facets + _STEPS_PER_DIGIT * digits * layers) * degrees ** (dim - 1)).sum()
        / max(1, dim - 1),
        (degrees**dim).sum(),
        work.sum(),
    ]
    unknowns, inside, set_up = geometry.comm.allreduce(np.array(local))

    highest = max(spectrum.wavelet_limit(WAVELET_LEVEL), spectrum.data_frequency)
    frequencies = (0.8 + digits / 5) * (highest * end / (2 * np.pi) + 2.5 * np.sqrt(highest * end))
    factor, power = _FACTORISATION[dim]
    entries = (
        40 * unknowns ** (4 / 3 if dim == 3 else 1) * (np.log2(unknowns + 1) if dim == 2 else 1) / 4
    )
    kept = 2 * frequencies if task.keep is None else len(task.keep)
    columns = shots if kept else min(shots, task.heard.shape[1] or shots) / 3
    each = _FREQUENCY + (factor * unknowns**power + 16 * entries * columns) / _RATE
    seconds = _RUN[dim] + set_up + each * (frequencies + 3 * tuning.CHECK_FREQUENCIES)
    stored = 8 * (unknowns + inside / 2) * shots * kept + 60 * frequencies * task.heard.size
    return float(seconds), float(2e8 + 100 * entries + 3e3 * inside + stored)
