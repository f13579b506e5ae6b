"""The cell size that suits the harmonic method, and a quick forecast of what it would take."""

import numpy as np

from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats, label_rows
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.resolution import WAVELET_LEVEL, shortest_wavelength
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.spectrum import Spectrum

# Real operations in a second on one thread, and in a factorisation of n unknowns: factor · n^power.
_RATE = 4e10
_FACTORISATION = {1: (3e3, 1.0), 2: (600.0, 1.5), 3: (50.0, 2.0)}
# Seconds for a run, a frequency, any cell, a cell of a kind of its own, and a sample of a grid.
_RUN = {1: 0.06, 2: 0.2, 3: 2.0}
_FREQUENCY = 6e-4
_CELL = 3e-4
_KIND = {1: 2e-3, 2: 3e-3, 3: 0.3}
_SAMPLE = 1e-7
_STEPS_PER_DIGIT = 4.0


def cell_sizes(spectrum: Spectrum, medium: Medium, tolerance: float) -> Floats:
    """The side of the cheapest cells in each cell's rock."""
    dim = medium.dim
    return tuning.CELL_PHASE[dim] * shortest_wavelength(spectrum, medium.slowest) / (2 * np.pi)


def harmonic_cost(
    task: Task, medium: Medium, spectrum: Spectrum, tolerance: float
) -> tuple[float, float]:
    """Seconds on one thread and bytes, to a factor of about three. Collective."""
    geometry = task.geometry
    dim = geometry.dim
    owned = slice(geometry.owned)
    shots = len(task.shots)
    sides = 2 * np.abs(np.linalg.det(geometry.jacobians[owned])) ** (1 / dim)
    phases = np.pi * sides / shortest_wavelength(spectrum, medium.slowest)[owned]
    digits = -np.log10(tolerance)
    degrees = 1 + phases + digits * (0.4 + 0.4 * np.sqrt(phases))
    kinds = label_rows(geometry.shapes[owned], medium.labels[owned])
    own = _KIND[dim] * np.where(medium.uniform[owned], 1, (digits / 2) ** 3)
    # A run and its check each sample a grid twice in an interval.
    sampling = 2 * _SAMPLE * (2 * sides / medium.spacing) ** dim
    work = _CELL + own / np.bincount(kinds)[kinds] + sampling
    # Each step of a layer is one more facet. In a small 3-D box those are most of the unknowns.
    is_open = np.append([isinstance(c, Absorbing) for c in task.problem.conditions], False)
    layers = is_open[task.problem.condition_of_facet[geometry.facets[owned]]].sum(axis=1)
    facets = geometry.reference.facet_count / 2 + _STEPS_PER_DIGIT * digits * layers
    on_facets = (facets * degrees ** (dim - 1)).sum() / max(1, dim - 1)
    local = np.array([on_facets, (degrees**dim).sum(), work.sum()])
    unknowns, inside, set_up = geometry.comm.allreduce(local)

    radians = task.problem.end * max(spectrum.wavelet_limit(WAVELET_LEVEL), spectrum.data_frequency)
    frequencies = (0.8 + digits / 5) * (radians / (2 * np.pi) + 2.5 * np.sqrt(radians))
    factor, power = _FACTORISATION[dim]
    entries = 10 * unknowns * {1: 1, 2: np.log2(unknowns + 1), 3: unknowns ** (1 / 3)}[dim]
    kept = 2 * frequencies if task.keep is None else len(task.keep)
    columns = shots if kept else min(shots, task.heard.shape[1] or shots) / 3
    each = _FREQUENCY + (factor * unknowns**power + 16 * entries * columns) / _RATE
    seconds = _RUN[dim] + set_up + each * (frequencies + 3 * tuning.CHECK_FREQUENCIES)
    stored = 8 * (unknowns + inside / 2) * shots * kept + 60 * frequencies * task.heard.size
    return float(seconds), float(2e8 + 100 * entries + 3e3 * inside + stored)
