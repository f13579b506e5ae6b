"""Raw float32 values. Nothing in such a file says how to read it, so the values must."""

from math import prod
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.grids.layout import Hints, StoredGrid, require_room
from lrnn_fenics.formats.text import warn
from lrnn_fenics.linalg.arrays import Floats, Ints

# The checks look at this many values, however large the file is.
_SAMPLES = 50_000
# No rock property spans this many orders of magnitude; bytes in the wrong order do.
_ABSURD_RANGE = 1e30


def read_raw(path: Path, hints: Hints) -> StoredGrid:
    size = path.stat().st_size
    shape = hints.stored_shape
    if shape is None:
        raise InputError(f"{path} is read as {size // 4:,} raw float32 values; give their shape")
    wanted = 4 * prod(shape)
    if size != wanted:
        hint = "convert it from float64" if size == 2 * wanted else "correct the shape"
        raise InputError(
            f"{path} has {size:,} bytes, but shape = {list(hints.shape or ())} of float32 needs "
            f"{wanted:,}; {hint}"
        )
    require_room(path, shape, 4)
    values = np.fromfile(path, "<f4").reshape(shape)
    if looks_byte_swapped(values):
        raise InputError(
            f"{path} has values of absurd sizes, as if its bytes were in the wrong order; save it "
            "as little-endian float32, or as .npy"
        )
    check_stripes(path, values)
    return StoredGrid(values)


def looks_byte_swapped(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        sample = values.flat[_some(values.size)].astype(float)
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not sample.size:
        return False
    # Fill values such as −999 are few and alike; swapped bytes give negatives of every size.
    negatives = np.unique(sample[sample < 0])
    sizes = np.abs(sample)
    wild = len(negatives) > 3 and negatives[0] / negatives[-1] > 1e6
    return bool(wild or sizes.max() > _ABSURD_RANGE * sizes.min() or sizes.max() < 1e-30)


def check_stripes(path: Path, values: np.ndarray) -> None:
    """Warn if the values make a picture in another order of the shape, and not in this one."""
    *slow, fast = values.shape
    flat = values.reshape(-1)
    trials = [(flat, fast, other) for other in slow]
    if len(slow) == 2:  # The slower axes are judged by one number for each row of the fastest.
        with np.errstate(all="ignore"):
            means = values[..., :: 1 + fast // 8].mean(axis=-1).reshape(-1)
        trials.append((means, slow[1], slow[0]))
    for sequence, given, other in trials:
        if min(other, given) > 1 and other != given and _rows_are_rather(sequence, other, given):
            warn(
                f"{path} looks like stripes in the shape that is given, and like a model with the "
                f"axes of {given} and {other} nodes swapped; check the order of `shape`, in which "
                'x comes first, and if the file has depth first, add axes = "zx" (or "zyx")'
            )
            return


def _rows_are_rather(values: Floats, length: int, given: int) -> bool:
    """Whether a sequence is made of rows of `length`, and not of the `given` length.

    True rows resemble the next one, and the values jump where one ends and the next begins. The
    first sign misses flat layers, which look smooth in any shape; the second misses a lone body.
    """
    count = len(values)

    def change(starts: Ints, lag: Ints | int) -> float:
        with np.errstate(all="ignore"):
            steps = np.abs(values[np.add(starts, lag)].astype(float) - values[starts])
        return float(steps[np.isfinite(steps)].sum() / max(1, len(steps)))

    def has_seams(rows: int, unless: int = count) -> bool:
        ends = rows * (1 + _some(count // rows - 1))
        inner = 1 + _some(count - 1)
        inner = inner[(inner % length > 0) & (inner % given > 0)]
        return change(ends[ends % unless > 0], -1) > 4 * change(inner, -1)

    anywhere = _some(count)
    spread = change(anywhere, np.random.default_rng(1).permutation(anywhere) - anywhere)
    rough = change(_some(count - length), length)
    rough_as_given = change(_some(count - given), given)
    if rough >= 0.5 * spread:
        return False
    if has_seams(length, given):
        return True
    fits_as_given = rough_as_given < 0.5 * spread and has_seams(given)
    return rough < 0.6 * rough_as_given and not fits_as_given


def _some(count: int) -> Ints:
    """Indices below `count`. They are scattered, since a stride could keep step with rows."""
    if count <= _SAMPLES:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(count, size=_SAMPLES))
