"""Finding the features of a field that are narrow enough to fall between ordinary samples."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.problem.fields import ANY_CELL, Field

# Once there are this many boxes, places that fill the second number are located well enough.
_MANY_BOXES = 5000
_BOXES_OF_A_LARGE_PLACE = 500
# A scan has this many points in all. It sees a bell whose width is a sixth of their spacing.
# Along a single axis, bounds find what is narrow far more cheaply, so fewer will do.
_SCANNED_POINTS = 2**17
# The search by bounds follows this many boxes, down to this many halvings of each axis.
_FOLLOWED_BOXES = 512
_MOST_HALVINGS = 22
# Each grid of a scan has at least so many points along an axis.
_COARSEST_SCAN = 18
_FINDS_PER_GRID = 6


def switch_boxes(field: Field, low: Floats, high: Floats, smallest: float) -> Floats:
    """The bounding boxes (n, 2, dim) of the connected places where a condition changes value.

    No place between the corners `low` and `high` (dim,) is missed, however small, but a field
    with no `bounds` gives none. Boxes exceed their places by about `smallest`, or by a small part
    of their size.
    """
    low = np.asarray(low, dtype=float)
    dim = len(low)
    step = np.asarray(high) - low
    indices = np.zeros((1, dim), dtype=int)
    boxes = []
    while len(indices):
        starts = np.pad(low + step * indices, ((0, 0), (1, 0)))
        if (bounds := field.bounds(starts, starts + np.append(0.0, step))) is None:
            break
        indices = indices[bounds[0] != bounds[1]]
        if (finest := step.max() <= smallest) or len(indices) > _MANY_BOXES:
            open_ = np.ones(len(indices), dtype=bool)
            for _, members in groups(_places(indices)):
                if finest or len(members) > _BOXES_OF_A_LARGE_PLACE:
                    open_[members] = False
                    ends = [indices[members].min(axis=0), indices[members].max(axis=0) + 1]
                    boxes.append(low + step * np.array(ends))
            indices = indices[open_]
        parts = 1 + (step > step.max() / 2)
        children = np.array(list(product(*map(range, parts))))
        step = step / parts
        indices = (indices[:, None] * parts + children).reshape(-1, dim)
    return np.array(boxes).reshape(-1, 2, dim)


def _places(indices: Ints) -> Ints:
    """A label for each box of a grid, equal for those that touch."""
    pairs = KDTree(indices).query_pairs(1.5, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(indices),) * 2)
    return connected_components(graph, directed=False)[1]


def sample_anywhere(field: Field, points: Floats) -> Floats:
    """Values at points (..., 1 + dim), time first; NaN where the field is undefined."""
    x = points[..., 1:]
    normal = np.ones(x.shape[-1]) / np.sqrt(x.shape[-1])
    with np.errstate(all="ignore"):
        values = np.real(field.evaluate(points[..., 0], x, np.asarray(ANY_CELL), normal))
    return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), x.shape[:-1])


def narrow_points(field: Field, low: Floats, high: Floats, level: float, most: int = 1) -> Floats:
    """Points (n, 1 + dim), time first, on the sharpest features between two corners.

    Features below `level` of the field's largest value are ignored. Some of the points may lie on
    features that prove harmless. Of features that are about equally narrow, `most` are sought.
    """
    axes = _varying_axes(field, low, high)
    found = [np.zeros((0, len(low)))]
    size = 0.0
    # A small spot may vary along an axis that no sample found to matter.
    bounded = field.bounds(low[None], high[None]) is not None
    scans = [axes] if bounded else [axes, np.flatnonzero(high > low)]
    total = _SCANNED_POINTS if not bounded or len(axes) > 1 else _SCANNED_POINTS // 16
    for scanned in dict.fromkeys(tuple(scan.tolist()) for scan in scans if len(scan)):
        points = _grid(low, high, list(scanned), total)
        values = sample_anywhere(field, points)
        size = max(size, float(np.abs(np.nan_to_num(values)).max()))
        # A feature stands out on the grid whose spacing is about its width.
        while len(values) >= _COARSEST_SCAN:
            found.append(_outliers(points, values, level * size, max(most, _FINDS_PER_GRID)))
            coarser = (slice(None, None, 3),) * len(scanned)
            points = points[coarser]
            values = values[coarser]
    return np.vstack([*found, _follow_bounds(field, low, high, axes, level * size, most)])


def largest_jump(
    field: Field, low: Floats, high: Floats, axes: Sequence[int], level: float
) -> tuple[float, Floats]:
    """The largest jump along `axes`, as a part of the field's size, and the point where it is."""
    anchors = narrow_points(field, low, high, level)
    best = 0.0
    place = low
    if not len(anchors):
        return best, place
    size = 0.0
    for axis in axes:
        # Close in on the largest step between neighbours, from windows of several lengths.
        halves = np.tile((high - low)[axis] / 8.0 ** np.arange(6), len(anchors))
        points = np.repeat(np.repeat(anchors, 6, axis=0)[:, None], 17, axis=1)
        centres = points[:, 0, axis].copy()
        rows = np.arange(len(points))
        ends = np.clip([centres - halves, centres + halves], low[axis], high[axis])
        for _ in range(10):
            points[..., axis] = np.linspace(ends[0], ends[1], points.shape[1], axis=1)
            values = sample_anywhere(field, points)
            size = max(size, np.abs(np.nan_to_num(values)).max())
            steps = np.abs(np.nan_to_num(np.diff(values)))
            ends = points[rows, steps.argmax(axis=1) + np.array([[0], [1]]), axis]
        if steps.max() > best:
            best = float(steps.max())
            place = points[steps.max(axis=1).argmax(), 0]
    return best / (size or 1.0), place


def _varying_axes(field: Field, low: Floats, high: Floats) -> Ints:
    starts, ends = np.random.default_rng(0).uniform(low, high, (2, 4096, len(low)))
    values = np.nan_to_num(sample_anywhere(field, starts))
    varying = []
    whole = field.bounds(low[None], high[None])
    for along in np.eye(len(low), dtype=bool):
        moved = np.nan_to_num(sample_anywhere(field, np.where(along, ends, starts)))
        planes = field.bounds(np.where(along, starts[:8], low), np.where(along, starts[:8], high))
        narrower = whole and planes and (np.array(whole) != np.array(planes)).any()
        varying.append(bool(narrower or (moved != values).any()))
    return np.flatnonzero(varying)


def _grid(low: Floats, high: Floats, axes: list[int], total: int) -> Floats:
    count = int(total ** (1 / len(axes)))
    points = np.tile((low + high) / 2, (*(count,) * len(axes), 1))
    parts = (np.moveaxis(np.indices(points.shape[:-1]), 0, -1) + 0.5) / count
    points[..., axes] = low[axes] + (high - low)[axes] * parts
    return points


def _outliers(points: Floats, values: Floats, least: float, most: int) -> Floats:
    """The points of a grid that their neighbours predict worst, and by over `least`."""
    surprise = np.zeros(values.shape)
    for axis in range(values.ndim):
        # A lone value of 1 has an eighth difference of 70.
        differences = np.abs(np.nan_to_num(np.diff(values, 8, axis=axis))) / 70
        inner = np.moveaxis(surprise, axis, 0)[4:-4]
        np.maximum(inner, np.moveaxis(differences, axis, 0), out=inner)
    found: list[Floats] = []
    while len(found) < most and surprise.max() > least:
        at = np.unravel_index(surprise.argmax(), surprise.shape)
        found.append(points[at])
        surprise[tuple(slice(max(0, i - 8), i + 9) for i in at)] = 0
    return np.array(found).reshape(-1, points.shape[-1])


def _follow_bounds(
    field: Field, low: Floats, high: Floats, axes: Ints, least: float, most: int
) -> Floats:
    """Halve the boxes whose bounds most exceed their samples, until samples show why.

    What interval arithmetic overestimates shrinks with a box; a hidden feature does not.
    """
    starts = low[None]
    step = (high - low).astype(float)
    found = [np.zeros((0, len(low)))]
    units = np.zeros((1 + 2 ** len(axes), len(low)))
    units[:, axes] = [(0.5,) * len(axes), *product((0, 1), repeat=len(axes))]
    seen = np.array([[-np.inf], [np.inf]])
    for axis in np.tile(axes, _MOST_HALVINGS):
        if not len(starts) or (bounds := field.bounds(starts, starts + step)) is None:
            break
        points = starts[:, None] + units * step
        values = np.nan_to_num(sample_anywhere(field, points))
        surprise = np.maximum(seen[0, :, None] - values, values - seen[1, :, None])
        largest = surprise.max(axis=1)
        boxes = np.argsort(-largest, kind="stable")[: min(most, (largest > least).sum())]
        found.append(points[boxes, surprise[boxes].argmax(axis=1)])
        seen = np.stack([values.min(axis=1), values.max(axis=1)])
        excess = np.maximum(seen[0] - bounds[0], bounds[1] - seen[1])
        kept = np.argsort(-excess, kind="stable")[: min(_FOLLOWED_BOXES, (excess > least).sum())]
        step[axis] /= 2
        starts = np.vstack([starts[kept], starts[kept] + step * (np.arange(len(low)) == axis)])
        seen = np.tile(seen[:, kept], 2)
    return np.vstack(found)
