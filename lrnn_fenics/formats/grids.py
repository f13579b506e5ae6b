"""Values on a regular grid: NumPy, raw float32 and SEG-Y files."""

import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import segyio

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import require_file
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import require_memory

_SEGY_FORMAT_BYTES = slice(3224, 3226)
_SEGY_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
# No rock property spans this many orders of magnitude; bytes in the wrong order do.
_ABSURD_RANGE = 1e30


def read_grid(path: Path, shape: tuple[int, ...] | None, dim: int) -> Floats:
    """The values as float64, with the first axis along x."""
    require_file(path)
    require_memory(8.0 * path.stat().st_size, f"the grid {path}", "crop or coarsen it")
    if path.suffix.lower() == ".npy":
        values = _read_numpy(path)
    elif path.suffix.lower() in (".segy", ".sgy"):
        values = _read_segy(path)
        if shape and dim != 2 and shape[-1] == values.shape[1] and np.prod(shape) == values.size:
            values = values.reshape(shape)
    else:
        values = _read_raw(path, shape)
    if shape is not None and values.shape != shape:
        raise InputError(f"{path} holds {list(values.shape)} values; correct shape = {list(shape)}")
    if values.ndim != dim or min(values.shape) < 2:
        raise InputError(
            f"{path} holds {list(values.shape)} values, and the mesh is {dim}-D; give a {dim}-D "
            "grid with 2 or more nodes on each axis (for 3-D SEG-Y, give its shape)"
        )
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def _read_numpy(path: Path) -> np.ndarray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a whole NumPy array ({error}); save it again") from error
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; save an array of floats or integers")
    return values


def _read_raw(path: Path, shape: tuple[int, ...] | None) -> np.ndarray:
    size = path.stat().st_size
    if shape is None:
        raise InputError(f"{path} is read as {size // 4:,} raw float32 values; give their shape")
    wanted = 4 * int(np.prod(shape, dtype=object))
    if size != wanted:
        hint = "convert it from float64" if size == 2 * wanted else "correct the shape"
        raise InputError(
            f"{path} has {size:,} bytes, but shape = {list(shape)} of float32 needs {wanted:,}; "
            f"{hint}"
        )
    values = np.fromfile(path, "<f4").reshape(shape)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)]).astype(float)
    # Fill values such as −999 are few and alike; swapped bytes give negatives of every size.
    negatives = np.unique(values[values < 0])
    wild = len(negatives) > 3 and float(negatives[0]) / float(negatives[-1]) > 1e6
    if sizes.size and (wild or sizes.max() > _ABSURD_RANGE * sizes.min() or sizes.max() < 1e-30):
        raise InputError(
            f"{path} has values from {sizes.min():.3g} to {sizes.max():.3g}, as if its bytes were "
            "in the wrong order; save it as little-endian float32, or as .npy"
        )
    return values


def _read_segy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        code = file.read(3600)[_SEGY_FORMAT_BYTES]
    orders: tuple[Literal["big", "little"], ...] = ("big", "little")
    order = next((o for o in orders if int.from_bytes(code, o) in _SEGY_FORMATS), None)
    if order is None:
        raise InputError(
            f"{path} has no known SEG-Y sample format; save it with IBM or IEEE floats"
        )
    try:
        with (
            warnings.catch_warnings(action="error"),
            segyio.open(path, ignore_geometry=True, endian=order) as segy,
        ):
            return np.atleast_2d(segy.trace.raw[:])
    except (RuntimeError, OSError, IndexError, Warning) as error:
        raise InputError(f"{path} is not a whole SEG-Y file ({error}); export it again") from error
