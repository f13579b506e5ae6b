"""The causal method's work and memory."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.features.sizing import degree_of_width, polynomial_count, wave_count
from lrnn_fenics.geometry.sampling import grid_spacing
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.resolution import cell_sizes, slab_count
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.problem import Problem

# Vectors of weights that the sweeps hold, besides those that are kept.
_WORK_VECTORS = 80
# A callable is given every pair of a time and a point, where a formula takes them apart.
_CALLABLE_OVER_FORMULA = 8.0


@dataclass(frozen=True)
class Sizes:
    """Those of the bases, for each row of a census.

    Attributes:
        degrees: That in space which each basis amounts to.
        has_waves: Whether its features solve the equation.
        own_blocks: The part of a cell's blocks that it shares with no other.
        quadrature: The Gauss points along each axis, if they are given.
    """

    slabs: int
    widths: Floats
    degrees: Floats
    has_waves: Flags
    own_blocks: Floats
    quadrature: int | None


def guess_sizes(task: Task, census: Census, settings: NetworkMethod) -> Sizes:
    """Collective."""
    dim = census.dim
    filled = np.clip(census.sides / cell_sizes(task.analysis, census.rock, census.data), 0, 2)
    has_waves = census.rock.uniform & (task.problem.data.forcing.constant == 0)
    degrees = 1 + np.sqrt(filled) * (1.5 - 1.5 * np.log10(task.tolerance)) + 2 * filled
    degrees = (degrees * (1.5 if dim == 1 else 1)).clip(3)
    widths = np.where(has_waves, wave_count(degrees, dim), polynomial_count(degrees, 1 + dim))
    if settings.width:
        has_waves = np.zeros_like(has_waves)
        degrees[:] = degree_of_width(settings.width, 1 + dim)
        widths[:] = settings.width
    return Sizes(
        slabs=settings.slabs or slab_count(task.analysis, census),
        widths=widths,
        degrees=degrees,
        has_waves=has_waves,
        quadrature=settings.quadrature,
        # Equal cells still differ by which sides of the mesh they touch.
        own_blocks=np.minimum(1, 3**dim / census.alike),
    )


def causal_cost(task: Task, census: Census, sizes: Sizes, resources: Resources) -> Cost:
    """Collective."""
    problem = task.problem
    dim = census.dim
    shots = len(task.shots)
    slabs = sizes.slabs
    widths = sizes.widths
    facets = census.reference.facet_count
    is_forced = problem.data.forcing.constant != 0
    is_rough = ~census.rock.uniform

    per_axis = np.maximum(sizes.degrees + 2, 3 * census.sides / grid_spacing(problem))
    per_axis = sizes.quadrature or min(census.largest(per_axis), 40 if dim < 3 else 14)
    points = per_axis**dim * (sizes.quadrature or census.largest(sizes.degrees) + 2)
    moving = 1 - np.clip(task.analysis.arrivals.first(census.centres) / problem.end, 0, 1)
    courant = census.mean(census.rock.fastest.speed / census.sides) * problem.end / slabs
    sweeps = slabs * (1 + courant if dim > 1 else 1) * moving
    blocks = facets * widths**2
    own = sizes.own_blocks
    widest = census.largest(widths)
    work = {
        f"run_{dim}d": 1.0,
        "scan": float(problem.has_data),
        "slabs": slabs,
        "cells": census.total(),
        "bases": widest**2 * points**0.5,
        "kinds": census.total(own),
        "uniform_blocks": census.total(~is_rough * own * blocks * np.sqrt(widths)),
        "general_blocks": census.total(~is_rough * ~sizes.has_waves * own * widths**2 * points),
        "rough_blocks": census.total(is_rough * own * widths**2 * points),
        "vectors": shots * census.total(sweeps * widths),
        "shared_sweeps": shots * census.total(sweeps * blocks),
        "own_sweeps": census.total(sweeps * own * blocks),
        "forcing": _forcing_weight(problem) * slabs * points * census.total(),
        "initial_data": problem.has_initial_data * per_axis**dim * census.total(widths),
        "sources": len(task.analysis.sources) * slabs * 4.0**dim * per_axis ** (dim - 1),
    }

    # Bytes for an entry of a block, in the sweeps' precision and in the embedded solution's.
    entry = 8 + 4 * tuning.EMBEDDED
    matrices = census.total(own * widths**2) * (facets * entry + 22)
    unknowns = shots * census.total(widths)
    window = min(tuning.WINDOW_ENTRIES * resources.ranks, tuning.LONGEST_WINDOW * unknowns)
    vectors = 8 * (unknowns * (task.kept(slabs) + _WORK_VECTORS) + (3 + 4 * is_forced) * window)
    columns = min(widest, polynomial_count(census.largest(sizes.degrees), 1 + dim))
    tables = 8 * (12 * points * columns + 30 * widest**2 + 30 * slabs)
    batches = resources.threads * (1e8 if is_forced or census.total(is_rough) else 3e7)
    size = (matrices + vectors) / resources.ranks + tables + min(batches, 100 * matrices)
    return Cost("causal", work, size, resources)


def _forcing_weight(problem: Problem) -> float:
    forcing = problem.data.forcing
    if forcing.constant is not None:
        return float(forcing.constant != 0)
    origin = np.zeros((1, 1 + problem.dim))
    return _CALLABLE_OVER_FORMULA if forcing.bounds(origin, origin) is None else 1.0
