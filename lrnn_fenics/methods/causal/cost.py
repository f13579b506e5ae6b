"""A quick forecast of what the causal method would take, for choosing a method."""

import numpy as np

from lrnn_fenics.features.sizing import polynomial_count, wave_count
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import label_rows
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.resolution import (
    cell_sizes,
    problem_spectrum,
    slab_count,
)
from lrnn_fenics.methods.settings import NetworkMethod

# Seconds on one thread, for a block of n × n: to assemble one, over n^2.5; and to sweep over it
# for one slab and one shot, over n², where cells share it and where they do not.
# Fitted to the times of `python -m comparisons.accuracy`.
_UNIFORM_ASSEMBLY, _VARYING_ASSEMBLY = 3e-7, 1e-6
_SHARED_SWEEPS, _OWN_SWEEPS = 6e-9, 4e-8
_OVERHEAD_OF_A_RUN, _OVERHEAD_OF_A_SLAB = 0.1, 2e-3


def causal_cost(task: Task, settings: NetworkMethod) -> tuple[float, float]:
    """Seconds on one thread and bytes, over all ranks, to a factor of about three. Collective.

    They are those of the first attempt. A faint trace may call for more.
    """
    problem, geometry, tolerance = task.problem, task.geometry, settings.tolerance
    dim, owned, shots = geometry.dim, slice(geometry.owned), len(task.shots)
    sources = [source for shot in task.shots for source in shot]
    medium = Medium(problem, geometry)
    spectrum = problem_spectrum(problem, geometry, sources, tolerance)
    slabs = settings.slabs or slab_count(spectrum, geometry, medium, problem.end)

    sides = 2 * np.abs(np.linalg.det(geometry.jacobians[owned])) ** (1 / dim)
    filled = np.clip(sides / cell_sizes(spectrum, medium, tolerance)[owned], 0, 2)
    waves = medium.uniform[owned] & (problem.data.forcing.constant == 0)
    degrees = -np.log10(tolerance) * (0.7 + filled) + 1 + 2 * filled
    counts = [
        wave_count(degree, dim) if wave else polynomial_count(degree, 1 + dim)
        for degree, wave in zip(degrees, waves, strict=True)
    ]
    widths = np.full(geometry.owned, settings.width) if settings.width else np.array(counts)

    kinds = label_rows(geometry.shapes[owned], medium.labels[owned])
    # Equal cells still differ by which sides of the mesh they touch.
    own = np.minimum(1, 3**dim / np.bincount(kinds)[kinds])
    blocks = geometry.reference.facet_count / 4 * widths**2
    assembly = (
        np.where(medium.uniform[owned], _UNIFORM_ASSEMBLY, _VARYING_ASSEMBLY)
        * own
        * np.sqrt(widths)
    )
    sweeps = slabs * (_SHARED_SWEEPS * shots + _OWN_SWEEPS * own)
    kept = slabs if task.keep is None else len(task.keep)
    local = [
        blocks @ (assembly + sweeps),
        100 * blocks @ own + 8 * widths.sum() * shots * (kept + 80),
    ]
    seconds, size = geometry.comm.allreduce(np.array(local))
    return float(_OVERHEAD_OF_A_RUN + _OVERHEAD_OF_A_SLAB * slabs + seconds), float(size)
