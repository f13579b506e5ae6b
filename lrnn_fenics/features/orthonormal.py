"""Turning nearly dependent features into a well-conditioned basis."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.errors import InputError
from lrnn_fenics.features.base import RATE, VALUE, Features, coordinate_axes, gradient
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.features.waves import PlaneWaves
from lrnn_fenics.geometry.reference import time_rule
from lrnn_fenics.linalg.arrays import Floats, chunks
from lrnn_fenics.linalg.block_qr import triangle

# Below this, a direction is mostly rounding error.
NOISE = 1e-12
# A Gram matrix squares the singular values, so it is safe only well above √ε.
_GRAM_IS_SAFE = 1e-6
_BLOCK_ENTRIES = 2e7
_ALIASING = 1e-5


def orthonormalise(
    features: Features,
    time_points: int,
    points: Floats,
    weights: Floats,
    *,
    importance: Floats | None = None,
    threshold: float = NOISE,
    width: int | None = None,
    multiple_of: int = 1,
) -> Basis:
    """The constant, and the features' principal directions, orthonormal in the local H¹ norm.

    Args:
        features: What to combine.
        time_points: The number of Gauss points in time.
        points: Quadrature points (n, dim) in local coordinates.
        weights: Their weights.
        importance: How large each feature's share of a solution is expected to be.
        threshold: Directions whose relative singular value is smaller are dropped.
        width: The number of functions to keep, in place of `threshold`.
        multiple_of: Round the number kept up to a multiple of this, where the rank allows.
    """
    times, time_weights = time_rule(time_points)
    rule = (times, time_weights / 2, points, weights / weights.sum())
    use_gram = width is None and threshold >= _GRAM_IS_SAFE
    # The constant comes first, so eliminating it leaves features with their means removed.
    if use_gram and isinstance(features, PlaneWaves):
        factor = features.gram(*rule)
    elif use_gram:
        factor = reduce(np.add, (block.T @ block for block in _samples(features, *rule)))
    else:
        factor = np.zeros((0, features.width + 1))
        for block in _samples(features, *rule):
            factor = triangle(np.vstack([factor, block]))
    if not np.isfinite(factor).all():
        raise InputError("the features are not finite on a cell; use a smaller weight_range")

    means = factor[0, 1:] / factor[0, 0]
    scale = np.ones(features.width)
    if importance is not None:
        squares = factor.diagonal() if use_gram else (factor**2).sum(axis=0)
        scale = importance / np.sqrt(squares[1:])
    if use_gram:
        gram = (factor[1:, 1:] - np.outer(means, factor[0, 1:])) * np.outer(scale, scale)
        squares, vectors = np.linalg.eigh(gram)
        values = np.sqrt(squares[::-1].clip(0))
        vectors = vectors[:, ::-1]
    else:
        _, values, transposed = np.linalg.svd(factor[1:, 1:] * scale, full_matrices=False)
        vectors = transposed.T

    noise = _GRAM_IS_SAFE / 10 if use_gram else NOISE
    rank = int((values > noise * values[0]).sum())
    wanted = width or 1 + int((values > threshold * values[0]).sum())
    rounded_up = -(-wanted // multiple_of) * multiple_of
    kept = min(rank, rounded_up - 1)
    combination = scale[:, None] * vectors[:, :kept] / values[:kept]
    return Basis(features, combination, means @ combination)


def _samples(
    features: Features, times: Floats, time_weights: Floats, points: Floats, weights: Floats
) -> Iterator[Floats]:
    """Blocks of rows whose column products are H¹ products of the constant and the features."""
    root = np.sqrt(np.outer(weights, time_weights))[..., None]
    derivatives = [VALUE, RATE, *gradient(points.shape[1])]
    size = _BLOCK_ENTRIES / (len(times) * len(derivatives) * features.width)
    for rows in chunks(np.arange(len(points)), size):
        samples = np.zeros((len(derivatives), len(rows), len(times), features.width + 1))
        samples[0, ..., :1] = root[rows]
        tables = features.on_grid(times, points[rows], derivatives, coordinate_axes(points[rows]))
        for table, target in zip(tables, samples, strict=True):
            np.multiply(table, root[rows], out=target[..., 1:])
        yield samples.reshape(-1, features.width + 1)


def points_needed(basis: Basis, corners: Floats, most: int) -> tuple[int, int]:
    """The Gauss points, in time and along an axis, that integrate products of the basis.

    They come from its Legendre series in time at two corners, and along the cell's edges.
    """
    nodes, weights = time_rule(most)
    normalisation = np.sqrt(np.arange(most) + 0.5)[:, None]
    analysis = legendre.legvander(nodes, most - 1).T * weights * normalisation
    lines = corners[0] + (corners[1:, None] - corners[0]) * (nodes[:, None] + 1) / 2
    counts = []
    for times, points in ((nodes, corners[:2]), (np.array([-1.0, 1.0]), np.vstack(lines))):
        (table,) = basis.on_grid(times, points, [RATE], np.zeros((0, *points.shape)))
        if len(times) != most:
            table = table.reshape(len(lines), most, -1)
        series = analysis @ table
        sizes = np.sqrt((series**2).mean(axis=(0, 2)))
        products = np.convolve(sizes, sizes) / (sizes**2).sum()
        counts.append(int(np.flatnonzero(products > _ALIASING).max()) // 2 + 1)
    return counts[0], counts[1]
