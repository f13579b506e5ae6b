"""Samples that tell one problem from another."""

from collections.abc import Iterator, Sequence

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.boundaries import Absorbing, Robin
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource


def sample_problem(
    problem: Problem, shots: Sequence[Sequence[PointSource]], nodes: Floats, slabs: int
) -> Iterator[np.ndarray]:
    """The mesh and tags, and all data at random places in the cells `nodes` (cells, nodes, dim)."""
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
