"""Local reduction: only the directions that the wave operator nearly annihilates are unknowns."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.features.sizing import degree_of_width, wave_count
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.families import Family
from lrnn_fenics.methods.integrals import START, Sampler


def reduce_family(
    family: Family, sampler: Sampler, cell: int, forced: bool, graded: bool
) -> Family:
    """The family's basis, rotated so that near-solutions on `cell` come first.

    The rest carry a least-squares particular solution if the problem is `forced`, and are dropped
    if not. If `graded`, the near-solutions come in order of their importance.
    """
    basis = family.basis
    dim = sampler.geometry.dim
    cells = np.array([cell])
    assert basis.combination is not None and basis.offset is not None
    inside = sampler.volume(cells)
    phi = sampler.jet(inside)
    rock = sampler.rock(cells, inside.points)

    # Near-solutions are as many as the initial values and velocities that the basis can take.
    start = sampler.jet(sampler.instant(inside, START))
    cauchy_data = np.vstack([start.u[0, :, 0], inside.duration / 2 * start.t[0, :, 0]])
    values = np.linalg.svd(cauchy_data, compute_uv=False)
    degree = degree_of_width(basis.width, 1 + dim)
    by_degree = tuning.REDUCTION_MARGIN[dim] * wave_count(degree, dim)
    threshold = 0.1 * np.median(values[: int(by_degree)])
    kept = int(max(by_degree, (values > threshold).sum()))
    if kept > 0.9 * basis.width:
        return family

    # The operator in weak form, which needs no second derivatives in space.
    operator = inside.integral(phi.u, phi.tt + rock.gamma * phi.t)
    operator += inside.dot(phi.grad, phi.grad, rock.speed**2)
    operator += inside.dot(phi.grad, phi.grad_t, rock.eta)
    for index in range(sampler.geometry.reference.facet_count):
        facet, normals = sampler.facet(cells, index)
        trace = sampler.trace(cells, facet, normals)
        operator -= facet.integral(trace.u, trace.flux)
    squares, vectors = np.linalg.eigh(inside.integral(phi.u, phi.u)[0])
    to_orthonormal = vectors / np.sqrt(squares.clip(1e-12 * squares[-1]))

    # The constant stays first. Singular vectors come largest first, so they are reversed.
    left, values, right = np.linalg.svd(to_orthonormal.T @ operator[0, :, 1:], full_matrices=False)
    left = left[:, ::-1]
    values = values[::-1]
    rotation = right[::-1].T
    if graded:  # A solution's weights in the family's own basis fall off about geometrically.
        sizes = np.geomspace(1, 1e-6, len(rotation))[:, None]
        near = rotation[:, : kept - 1]
        near[:] = near @ np.linalg.svd(sizes * near, full_matrices=False)[2].T
    if not forced:
        rotation = rotation[:, : kept - 1]
    rotated = Basis(basis.features, basis.combination @ rotation, basis.offset @ rotation)
    if not forced:
        return replace(family, basis=rotated, kept=kept)
    particular = to_orthonormal @ (left / values)[:, kept - 1 :]
    particular[1:] = rotation.T @ particular[1:]
    return replace(family, basis=rotated, kept=kept, particular=particular)
