"""What tells one problem from another."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.boundaries import Absorbing, Robin
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, Wavelet

# A callable is sampled at about this many points, and at no fewer in a cell.
_PROBES = 100_000
_FEWEST_IN_A_CELL = 16


def digest_of(problem: Problem, shots: Sequence[Sequence[PointSource]]) -> str:
    """It changes with any input on this rank. Callables are known only by their samples."""
    digest = hashlib.sha256()
    for part in _inputs(problem, shots):
        array = np.ascontiguousarray(part)
        digest.update(repr((array.shape, array.dtype)).encode())
        digest.update(array.reshape(-1).view(np.uint8))
    return digest.hexdigest()


def _inputs(problem: Problem, shots: Sequence[Sequence[PointSource]]) -> Iterator[ArrayLike]:
    yield from (problem.mesh.geometry.x, problem.material_of_cell, problem.condition_of_facet)
    yield from (problem.end, problem.field, problem.spreading)
    for material in problem.materials:
        for region in material.regions:
            yield from region.state()
    for condition in problem.conditions:
        yield from (type(condition).__name__, getattr(condition, "layer", 0.0))
    states = [field.state() for field in problem.fields]
    for field, state in zip(problem.fields, states, strict=True):
        yield from [_samples(problem, field)] if state is None else state
    wavelets: dict[Wavelet, int] = {}
    for index, shot in enumerate(shots):
        for source in shot:
            number = wavelets.setdefault(source.wavelet, len(wavelets))
            yield [index, number, source.amplitude, *source.position]
    if (wave := problem.plane_wave) is not None:
        number = wavelets.setdefault(wave.wavelet, len(wavelets))
        yield [number, wave.angle, wave.azimuth, wave.amplitude]
    for wavelet in wavelets:
        yield np.array(wavelet.samples())
    if (receivers := problem.receivers) is not None:
        yield from (receivers.positions, receivers.interval, receivers.relative)
        yield from (receivers.records, () if receivers.direction is None else receivers.direction)


def _samples(problem: Problem, field: Field) -> ArrayLike:
    geometry = problem.mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0], : problem.dim]
    rng = np.random.default_rng(0)
    count = max(_FEWEST_IN_A_CELL, _PROBES // max(1, len(nodes)))
    # Weights this uneven reach into the corners too.
    points = rng.dirichlet(np.full(nodes.shape[1], 0.5), count) @ nodes
    times = rng.uniform(0, problem.end, points.shape[:2])
    with np.errstate(all="ignore"):
        return field.evaluate(times, points, np.arange(len(nodes))[:, None], np.ones_like(points))


def sample_problem(
    problem: Problem, shots: Sequence[Sequence[PointSource]], nodes: Floats, slabs: int
) -> Iterator[np.ndarray]:
    """The mesh and tags, and all data at random places in the cells `nodes` (cells, nodes, dim).

    Released checkpoints are named by these, so they must not change.
    """
    rng = np.random.default_rng(0)
    cells = np.arange(len(nodes))
    points = rng.dirichlet(np.ones(nodes.shape[1]), 16) @ nodes
    times = rng.uniform(0, problem.end, points.shape[:2])
    yield from (nodes, problem.condition_of_facet, np.array([problem.end, problem.exact is None]))
    rock = problem.coefficients(points, cells)
    yield from (rock.speed, rock.gamma, rock.eta)
    if ((weight := rock.weight(problem.field)) != 1).any():  # Older checkpoints have no weight.
        yield weight
    fields = [*vars(problem.data).values(), *problem.boundary_fields]
    for condition in problem.conditions:
        yield np.array(type(condition).__name__)
        if isinstance(condition, Absorbing):
            yield np.array(condition.layer)
        elif isinstance(condition, Robin):
            fields.append(condition.kappa)
    for field in fields:
        with np.errstate(all="ignore"):  # Boundary data need not be finite inside.
            yield np.asarray(field.evaluate(times, points, cells[:, None], np.ones_like(points)))
    for index, shot in enumerate(shots):
        for source in shot:
            yield np.array([index, source.amplitude, *source.position])
            yield source.wavelet(np.linspace(0, problem.end, 16 * slabs))
    if problem.receivers is not None:
        yield np.append(problem.receivers.positions, problem.receivers.interval)
