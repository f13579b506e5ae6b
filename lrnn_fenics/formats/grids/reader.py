"""Telling a grid file's format, and turning its array so that x comes first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.grids import containers, madagascar, raw, traces
from lrnn_fenics.formats.grids.layout import Axis, Hints, StoredGrid
from lrnn_fenics.formats.grids.missing import without_absurd
from lrnn_fenics.formats.text import reading, require_file, warn
from lrnn_fenics.linalg.arrays import Floats


@dataclass(frozen=True)
class _Format:
    title: str
    read: Callable[[Path, Hints], StoredGrid]
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    has_variables: bool = False


FORMATS = {
    "numpy": _Format(
        title="a NumPy array",
        read=containers.read_numpy,
        suffixes=(".npy", ".npz"),
        signatures=(b"\x93NUMPY",),
        has_variables=True,
    ),
    "matlab": _Format(
        title="a MATLAB file",
        read=containers.read_matlab,
        suffixes=(".mat",),
        signatures=(b"MATLAB ",),
        has_variables=True,
    ),
    "hdf5": _Format(
        title="HDF5",
        read=containers.read_hdf5,
        suffixes=(".h5", ".hdf5", ".he5"),
        signatures=(b"\x89HDF\r\n\x1a\n",),
        has_variables=True,
    ),
    "netcdf": _Format(
        title="NetCDF",
        read=containers.read_netcdf,
        suffixes=(".nc", ".nc4", ".cdf"),
        signatures=(b"CDF",),
        has_variables=True,
    ),
    "segy": _Format("SEG-Y", traces.read_segy, (".segy", ".sgy")),
    "su": _Format("Seismic Unix", traces.read_su, (".su",)),
    "rsf": _Format("Madagascar's RSF", madagascar.read_rsf, (".rsf",)),
    "raw": _Format("raw float32", raw.read_raw, (".f32", ".bin", ".raw", ".rsf@")),
}
_ARCHIVES = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"PK\x03\x04", b"\x28\xb5\x2f\xfd")
_GIT_LFS = b"version https://git-lfs"


@dataclass(frozen=True)
class GridFile:
    """Values at the nodes origin + index · spacing, x first. Single precision stays single."""

    values: Floats
    spacing: Floats
    origin: Floats


def read_grid(path: Path, hints: Hints) -> GridFile:
    require_file(path)
    with reading(path, "a grid"):
        kind = FORMATS[hints.format or _identify(path, hints)]
    if hints.variable is not None and not kind.has_variables:
        raise InputError(f"{path} is {kind.title}, which holds one array; delete `variable`")
    with reading(path, kind.title):
        stored = kind.read(path, hints)
    values, axes = _x_first(path, stored, hints)
    if hints.shape is not None and values.shape != hints.shape:
        advice = ""
        if hints.axes is None and sorted(values.shape) == sorted(hints.shape):
            advice = ', or give its order of axes, such as axes = "zx" if depth comes first'
        raise InputError(
            f"{path} holds {list(values.shape)} values; correct shape = {list(hints.shape)}{advice}"
        )
    axes[-1] = _as_in_model(path, axes[-1], hints)
    falling = [index for index, axis in enumerate(axes) if (axis.step or 0.0) < 0]
    origin = np.array([axis.start or 0.0 for axis in axes])
    for index in falling:
        origin[index] += (axes[index].step or 0.0) * (values.shape[index] - 1)
    if falling and hints.origin is not None and not np.allclose(origin, hints.origin):
        warn(
            f"{path} has falling coordinates, so its values are reversed, and `origin` is the "
            f"corner that the file has at {format_point(origin)}; check that the rock is the right "
            "way round"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        precision = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        values = np.ascontiguousarray(np.flip(values, tuple(falling)), precision)
    spacing = _spacing(path, axes, hints)
    return GridFile(
        values=without_absurd(values),
        spacing=spacing,
        origin=origin if hints.origin is None else hints.origin,
    )


def _as_in_model(path: Path, vertical: Axis, hints: Hints) -> Axis:
    """Depths become heights, or heights depths, if the file and the model say different things."""
    if vertical.upward and hints.upward is None and hints.dim > 1:
        warn(
            f'{path} has heights (positive = "up"), which are taken as they are for the last '
            'coordinate; set mesh.vertical = "height" if that is right, or "depth" to negate them'
        )
    if vertical.upward is None or hints.upward in (None, vertical.upward):
        return vertical
    start = vertical.start and -vertical.start
    step = vertical.step and -vertical.step
    return replace(vertical, start=start, step=step)


def _identify(path: Path, hints: Hints) -> str:
    """The format that the first bytes show, or else the suffix."""
    with path.open("rb") as file:
        head = file.read(512)
    suffix = path.suffix.lower()
    named = next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)
    # Raw values may begin with any bytes, and so with a short signature.
    fits_raw = hints.shape is not None and path.stat().st_size == 4 * prod(hints.shape)
    if fits_raw and named == "raw":
        return named
    for name, kind in FORMATS.items():
        if head.startswith(kind.signatures):
            return name
    if head.startswith(_GIT_LFS):
        raise InputError(f"{path} is only a pointer to the real file; run git lfs pull")
    if head.startswith(_ARCHIVES) and suffix != ".npz" and not fits_raw:
        raise InputError(f"{path} is a compressed archive; unpack it")
    if named:
        return named
    if head and not head.translate(None, b"0123456789+-.,;eE \t\r\n"):
        raise InputError(
            f"{path} is text; save the grid as .npy, with numpy.loadtxt and numpy.save"
        )
    if not fits_raw:
        raise InputError(
            f"the format of {path} shows neither in its suffix nor in its first bytes; give "
            f"`format`, one of {', '.join(FORMATS)} (raw float32 needs its shape too)"
        )
    warn(
        f"{path} has an unknown suffix, and is read as raw little-endian float32 because its size "
        'fits the shape; say format = "raw" if that is right'
    )
    return "raw"


def _x_first(path: Path, stored: StoredGrid, hints: Hints) -> tuple[np.ndarray, list[Axis]]:
    values = stored.values.squeeze()
    if values.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; save an array of floats or integers")
    if values.ndim != hints.dim or not values.size:
        raise InputError(
            f"{path} holds {list(stored.values.shape)} values, and the mesh is {hints.dim}-D; give "
            f"a {hints.dim}-D grid with 2 or more nodes on each axis (for a cube of traces whose "
            "headers have no positions, give its shape)"
        )
    axes = [axis for axis, n in zip(stored.axes, stored.values.shape, strict=False) if n > 1]
    axes = axes or [Axis()] * hints.dim
    order = _order(hints.axes or [axis.name for axis in axes])
    return values.transpose(order), [axes[index] for index in order]


def _order(names: Sequence[str | None]) -> list[int]:
    """The axes in the order x, y, z. Those without a name take the first letters that are left."""
    left = iter(sorted({"x", "y", "z"} - set(names)))
    return np.argsort([name or next(left) for name in names], kind="stable").tolist()


def _spacing(path: Path, axes: Sequence[Axis], hints: Hints) -> Floats:
    uneven = " and ".join(a.name or f"axis {i}" for i, a in enumerate(axes) if not a.even)
    if uneven and hints.spacing is None:
        raise InputError(f"{path} is not evenly spaced along {uneven}; resample it so that it is")
    if uneven:
        warn(
            f"{path} is not evenly spaced along {uneven}, by its own coordinates, but is taken to "
            "be; fill its gaps, or resample it"
        )
    if hints.spacing is not None:
        return hints.spacing
    spacing = np.abs([axis.step or np.nan for axis in axes])
    starts = [axis.start or 0.0 for axis in axes]
    if not np.isfinite([*spacing, *starts]).all():
        raise InputError(f"{path} does not say how far apart its nodes are; give `spacing`")
    return spacing
