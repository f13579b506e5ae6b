"""The harmonic method's work and memory."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.sizing import polynomial_count
from lrnn_fenics.geometry.sampling import grid_spacing
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cells.form import term_count
from lrnn_fenics.methods.resolution import highest_wavenumber
from lrnn_fenics.methods.task import Task

# The kinds of work in each stage of an attempt.
STAGES = {
    "cells": ("cells", "kinds", "rough_kinds", "samples"),
    "frequencies": ("frequencies", "leaves", "factors", "solves", "fields"),
    "check": ("check_kinds", "check_factors"),
}
# The PML's elements, for each digit of the tolerance.
_STEPS_PER_DIGIT = 3.0
# Likewise the solves along the strike.
_NODES_PER_DIGIT = 2.7
# The part of a tensor product of functions that a square or a cube keeps.
_KEPT_OF_A_PRODUCT = {1: 1.0, 2: 0.85, 3: 0.62}


@dataclass(frozen=True)
class Degrees:
    """Those of the edges in each row of a census, and the sizes of the band, the PML and the rule
    along the strike."""

    of_cells: Floats
    frequencies: float
    pml_steps: float
    strike_nodes: float


def guess_degrees(task: Task, census: Census) -> Degrees:
    """Collective."""
    analysis = task.analysis
    digits = -np.log10(task.tolerance)
    phases = census.sides * highest_wavenumber(analysis, census.rock.slowest, census.data) / 2
    degrees = 1 + 0.75 * phases + digits * (0.3 + 0.35 * np.sqrt(phases))
    intervals = census.sides / grid_spacing(task.problem)
    for_grids = np.minimum(tuning.MOST_FOR_ROCK[census.dim], digits * np.sqrt(intervals))
    degrees = np.maximum(degrees, for_grids * ~census.rock.uniform).clip(2)

    omega = max(analysis.spectrum.highest, census.data.frequency)
    if task.problem.has_initial_data:
        omega = max(omega, 1.5 * census.largest(census.data.highest_frequency(census.rock.fastest)))
    radians = omega * task.problem.end
    frequencies = (0.8 + digits / 5) * (radians / (2 * np.pi) + 2.5 * np.sqrt(radians))
    has_echoes = analysis.has_echoes or task.kept(of_all=1) > 0
    return Degrees(
        of_cells=degrees,
        frequencies=frequencies,
        pml_steps=_STEPS_PER_DIGIT * digits if has_echoes else 1,
        strike_nodes=_NODES_PER_DIGIT * digits if task.problem.is_spherical else 1,
    )


def harmonic_cost(task: Task, census: Census, degrees: Degrees, resources: Resources) -> Cost:
    """Collective."""
    problem = task.problem
    dim = census.dim
    shots = len(task.shots)
    is_rough = ~census.rock.uniform
    frequencies = degrees.frequencies
    solves = frequencies * degrees.strike_nodes
    checked = max(tuning.CHECK_FREQUENCIES, frequencies / tuning.FREQUENCIES_PER_CHECK)
    checked *= degrees.strike_nodes
    richer = np.maximum(degrees.of_cells + 1.2, tuning.CHECK_GROWTH * degrees.of_cells * is_rough)
    run = _Matrix.of(census, degrees.of_cells, degrees.pml_steps)
    check = _Matrix.of(census, richer, degrees.pml_steps + 1)

    # A cell with a load on it is reduced alone.
    points = len(task.analysis.sources) + (
        len(problem.receivers.positions) if problem.receivers else 0
    )
    loaded = 1.0 if problem.has_data else min(1.0, points / census.total())
    own = np.where(is_rough, 1.0, np.maximum(1 / census.alike, loaded * run.is_reduced))
    kept = task.kept(2 * frequencies)
    columns = shots if kept else min(shots, task.channels.shape[1] or shots) / 3
    samples = (2 * census.sides / grid_spacing(problem) + degrees.of_cells) ** dim
    timed = (problem.data.forcing, *problem.boundary_fields)
    times = problem.receivers.sample_count(problem.end) if problem.receivers else 0
    work = {
        f"run_{dim}d": 1.0,
        "scan": float(problem.has_data),
        "separation": float(any(field.constant != 0 for field in timed)),
        "forcing": (problem.data.forcing.constant != 0) * census.total(run.sizes),
        "initial_data": problem.has_initial_data * census.total(own * run.sizes**2),
        "near_fields": min(len(task.analysis.sources), 8) * census.largest(check.sizes) ** 2,
        "cells": census.total(),
        "kinds": census.total(own * run.sizes**2.5),
        "rough_kinds": census.total(is_rough),
        "samples": census.total(is_rough * samples),
        "frequencies": solves,
        "leaves": solves * census.total(own * run.blocks**2),
        "factors": solves * run.flops,
        "solves": solves * run.entries * columns,
        "fields": frequencies * run.unknowns * shots * min(kept, 8),
        "check_kinds": census.total(own * check.sizes**2.5),
        "check_factors": checked * (run.flops + check.flops + census.total(own * check.sizes**3)),
        "traces": frequencies * task.channels.size * (times + 4 * frequencies),
    }

    entry = 4 * term_count(problem.is_spherical)
    matrices = entry * census.total(own * (run.blocks**2 + check.blocks**2))
    unreduced = min(entry * census.total(own * check.sizes**2), tuning.UNREDUCED_BYTES)
    bases = (
        8 * census.total(own * run.is_reduced * run.sizes * run.blocks) * (1 if kept else loaded)
    )
    indices = 3e3 * census.total() + 250 * (run.unknowns + check.unknowns)
    assembly = 160 * census.largest(check.sizes) ** 2 + 4e7 * (census.total(is_rough) > 10)
    factors = 16 * (check.entries + check.largest_front + 3 * check.unknowns * columns)
    weights = 8 * run.unknowns * shots * kept
    traces = task.channels.size * (60 * frequencies + 16 * times)
    size = matrices + unreduced + bases + indices + weights + traces
    return Cost("harmonic", work, size + resources.threads * max(assembly, factors), resources)


@dataclass(frozen=True)
class _Matrix:
    """The system at one frequency.

    Attributes:
        sizes: The functions of each row's cells; `blocks` are those left by the reduction.
        flops: Those of its factorisation, which has so many `entries`.
    """

    sizes: Floats
    blocks: Floats
    is_reduced: np.ndarray
    unknowns: float
    flops: float
    entries: float
    largest_front: float

    @classmethod
    def of(cls, census: Census, degrees: Floats, pml_steps: float) -> "_Matrix":
        dim = census.dim
        facets = census.reference.facet_count
        if census.reference.is_simplex:
            sizes = polynomial_count(degrees, dim)
            on_a_facet = degrees ** (dim - 1) / max(1, dim - 1)
        else:
            sizes = _KEPT_OF_A_PRODUCT[dim] * (degrees + 1) ** dim
            on_a_facet = _KEPT_OF_A_PRODUCT[dim - 1] * degrees ** (dim - 1)
        around = np.minimum(facets * on_a_facet, sizes)
        is_reduced = sizes - around >= tuning.SMALLEST_REDUCED
        modes = np.where(is_reduced, (sizes - around) / 3, sizes - around)
        in_layers = pml_steps * census.total(census.open_facets * on_a_facet)

        # The mesh and its PML are taken for a lattice, with as many unknowns on a plane.
        cells = census.total()
        per_cell = census.mean(on_a_facet) ** (1 / max(1, dim - 1))
        cubes = cells * facets / (2 * dim) / (1.5 if facets == dim + 1 and dim > 1 else 1)
        nodes = per_cell * census.extent * (cubes / census.extent.prod()) ** (1 / dim)
        thickness = in_layers / (nodes.prod() / nodes).sum()
        flops, entries, largest = _dissection(nodes.clip(1) + thickness, per_cell)
        own = np.where(census.rock.uniform, 1 / census.alike, 1.0)
        blocks = around + modes
        return cls(
            sizes=sizes,
            blocks=blocks,
            is_reduced=is_reduced,
            unknowns=census.total(around / 2 + modes) + in_layers,
            flops=flops + 4 / 3 * census.total(own * (blocks**3 - around**3)),
            entries=entries + census.total(own * modes * (modes / 2 + around)),
            largest_front=largest,
        )


def _dissection(nodes: Floats, per_cell: float) -> tuple[float, float, float]:
    """The flops, entries and largest front of nested dissection, on a lattice cut down to cells."""
    flops = entries = largest = 0.0
    boxes = 1.0
    size = nodes.astype(float)
    while size.max() > 1.4 * per_cell:
        faces = size.prod() / size
        separator = faces[size.argmax()]
        boundary = 2 * faces @ (1 - size / nodes)
        flops += boxes * 4 / 3 * ((separator + boundary) ** 3 - boundary**3)
        entries += boxes * separator * (separator / 2 + boundary)
        largest = max(largest, (separator + boundary) ** 2)
        size[size.argmax()] /= 2
        boxes *= 2
    return flops, entries, largest
