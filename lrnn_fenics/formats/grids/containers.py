"""Files of named arrays: NumPy, MATLAB, HDF5 and NetCDF."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.grids.layout import (
    Axis,
    Hints,
    StoredGrid,
    axis_name,
    axis_through,
    require_room,
)
from lrnn_fenics.formats.grids.missing import unpacked, without_absurd
from lrnn_fenics.formats.text import warn


@dataclass(frozen=True)
class _Variable:
    """An array that may still be on disk.

    Attributes:
        dimensions: For each axis, the name of the variable with its coordinates, or a label.
        transposed: Whether `data` has its axes in the opposite order to the one its author saw.
    """

    data: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: Sequence[str] = ()
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(self.data.shape)
        return shape[::-1] if self.transposed else shape

    @property
    def rank(self) -> int:
        return sum(count > 1 for count in self.shape)

    def read(self, path: Path) -> np.ndarray:
        """The values, unpacked as the CF conventions say, with NaN for those that are missing."""
        require_room(path, self.shape, self.data.dtype.itemsize)
        values = unpacked(np.asarray(self.data[...]), self.attributes, bool(self.dimensions))
        return values.T if self.transposed else values


type _Variables = Mapping[str, _Variable]


def read_numpy(path: Path, hints: Hints) -> StoredGrid:
    with path.open("rb") as file:
        signature = file.read(6)
        if signature.startswith(b"PK"):
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            return _choose(path, {name: _Variable(arrays[name]) for name in arrays}, {}, hints)
    if signature != b"\x93NUMPY":
        raise InputError(f"{path} is not a whole NumPy array; save it again")
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    require_room(path, mapped.shape, mapped.itemsize)
    return StoredGrid(np.array(mapped))


def read_matlab(path: Path, hints: Hints) -> StoredGrid:
    if _is_hdf5(path):  # Version 7.3.
        return read_hdf5(path, hints, matlab=True)
    from scipy.io import loadmat  # It is slow to import.

    def members(record: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, _Variable]]:
        for name, value in record.items():
            if isinstance(value, dict):
                yield from members(value, f"{prefix}{name}/")
            elif isinstance(value, np.ndarray | np.number | float | int):
                yield prefix + name, _Variable(np.asarray(value))

    require_room(path, [path.stat().st_size], 1)
    variables = dict(members(loadmat(path, simplify_cells=True), prefix=""))
    return _choose(path, variables, {}, hints)


def read_hdf5(path: Path, hints: Hints, matlab: bool = False) -> StoredGrid:
    """Plain HDF5, and NetCDF-4 and MATLAB 7.3, which are built on it."""
    import h5py

    variables = {}

    def note(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        matlab_class = _text(item.attrs.get("MATLAB_class"))
        # NetCDF-4 keeps an empty array for a dimension that has no coordinates.
        is_stub = str(_text(item.attrs.get("NAME"))).startswith("This is a netCDF dimension")
        if not (is_stub or name.startswith("#") or matlab_class in ("char", "logical")):
            labels = [axis[0].name[1:] if len(axis) else axis.label for axis in item.dims]
            dimensions = labels if any(labels) else ()
            transposed = matlab or matlab_class is not None
            variables[name] = _Variable(item, item.attrs, dimensions, transposed)

    with h5py.File(path, "r") as file:
        file.visititems(note)
        return _choose(path, variables, file.attrs, hints)


def read_netcdf(path: Path, hints: Hints) -> StoredGrid:
    if _is_hdf5(path):
        return read_hdf5(path, hints)
    from scipy.io import netcdf_file

    require_room(path, [path.stat().st_size], 1)
    data = path.read_bytes()
    if data.startswith(b"CDF\x05"):
        raise InputError(f"{path} is in NetCDF's CDF-5 form; convert it with nccopy -k nc4")
    # From memory, a damaged length cannot ask for more bytes than there are.
    with netcdf_file(io.BytesIO(data)) as file:
        variables = {
            name: _Variable(variable.data, variable._attributes, variable.dimensions)
            for name, variable in file.variables.items()
        }
        return _choose(path, variables, file._attributes, hints)


def _is_hdf5(path: Path) -> bool:
    import h5py  # It is slow to import.

    return bool(h5py.is_hdf5(path))


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _choose(
    path: Path, found: _Variables, attributes: Mapping[str, Any], hints: Hints
) -> StoredGrid:
    """The array that is named, or the only one that can be the grid."""
    variables = {name: v for name, v in found.items() if v.data.dtype.kind in "iuf"}
    if hints.variable is not None:
        wanted = hints.variable.strip("/")
        names = [name for name in variables if wanted in (name, name.replace("/", "."))]
        names = names or [name for name in variables if name.endswith(f"/{wanted}")]
        complaint = f"{len(names) or 'no'} arrays of real numbers called {hints.variable!r}"
    else:
        dimensions = {name for variable in variables.values() for name in variable.dimensions}
        names = [
            name
            for name, variable in variables.items()
            if variable.rank == hints.dim and not axis_name(name) and name not in dimensions
        ]
        complaint = f"{len(names) or 'no'} arrays that could be a {hints.dim}-D grid"
    if len(names) != 1:
        listed = ", ".join(f"{name} {list(v.shape)}" for name, v in list(variables.items())[:30])
        raise InputError(
            f"{path} has {complaint}; name one with `variable`. It holds: {listed or 'none'}"
        )
    grid = variables[names[0]]
    folder = names[0].rpartition("/")[0]
    beside = {
        name.rpartition("/")[2]: variable
        for name, variable in sorted(variables.items(), key=lambda item: item[0].count("/"))
        if name != names[0] and name.rpartition("/")[0] in ("", folder)
    }
    if grid.dimensions:
        axes = [_named_axis(path, name, variables.get(name)) for name in grid.dimensions]
    else:
        axes = _matching_axes(path, grid.shape, beside, hints)
    if hints.axes and len(hints.axes) == len(axes):
        axes = [replace(axis, name=name) for axis, name in zip(axes, hints.axes, strict=True)]
    small = {name: v.data[...] for name, v in beside.items() if np.prod(v.shape) <= 3}
    values = grid.read(path)
    return StoredGrid(values, _with_steps(axes, grid, [grid.attributes, small, attributes]))


def _named_axis(path: Path, label: str, coordinates: _Variable | None) -> Axis:
    if coordinates is None or len(coordinates.shape) != 1:
        return Axis(axis_name(label))
    name = axis_name(str(_text(coordinates.attributes.get("axis", "")))) or axis_name(label)
    return _directed(axis_through(name, without_absurd(coordinates.read(path))), coordinates)


def _directed(axis: Axis, coordinates: _Variable) -> Axis:
    """CF marks the vertical axis, whatever its name, by the way in which it is `positive`."""
    direction = "".join(np.ravel(coordinates.attributes.get("positive", "")).astype(str))
    upward = {"up": True, "down": False}.get(direction.strip().lower())
    return axis if upward is None else replace(axis, name=axis.name or "z", upward=upward)


def _matching_axes(
    path: Path, shape: tuple[int, ...], beside: _Variables, hints: Hints
) -> list[Axis]:
    """Axes from arrays called x, z and the like, which only their lengths tie to the grid's."""
    axes = [Axis()] * len(shape)
    named = []
    for label, variable in beside.items():
        name = axis_name(label)
        if name and variable.rank:
            named.append((name, variable))
    for name, variable in sorted(named, key=lambda item: item[0]):
        if name in (axis.name for axis in axes):
            continue
        if variable.rank == 1:
            coordinates = variable.read(path).ravel()
            fits = [i for i, n in enumerate(shape) if n == len(coordinates) and not axes[i].name]
            if len(fits) > 1 and hints.axes and name in hints.axes:
                fits = [i for i in fits if i == hints.axes.index(name)] or fits
            elif len(fits) > 1 and not hints.axes:
                warn(
                    f"{path} does not show which of its equally long axes is {name}, so the "
                    'earlier one is taken; say axes = "xz", or "zx" if depth comes first'
                )
            if fits:
                axes[fits[0]] = _directed(axis_through(name, coordinates), variable)
        elif variable.shape == shape:  # As from meshgrid.
            values = variable.read(path)
            lines = [np.moveaxis(values, i, 0).reshape(n, -1)[:, 0] for i, n in enumerate(shape)]
            along = int(np.argmax([np.ptp(line) for line in lines]))
            axes[along] = _directed(axis_through(name, lines[along]), variable)
    return axes


def _with_steps(axes: list[Axis], grid: _Variable, tables: list[Mapping[str, Any]]) -> list[Axis]:
    """Fill the gaps from entries such as `spacing` and `origin`, or `dx` and `x0`."""
    used = [i for i, count in enumerate(grid.shape) if count > 1]
    filled = list(axes)

    def lookup(position: int, names: list[str]) -> float | None:
        for entry in (np.ravel(table[name]) for name in names for table in tables if name in table):
            if entry.dtype.kind in "iuf" and entry.size in (1, len(used)):
                return float(str(entry[position % entry.size]))
        return None

    for position, index in enumerate(used[:3]):
        axis = axes[index]
        if axis.step is not None:
            continue
        if axis.name:
            letters = axis.name
        elif len(used) == 2 and position == 1:
            letters = "zy"
        else:
            letters = "xyz"[position]
        starts = [name for letter in letters for name in (f"{letter}0", f"o{letter}")]
        steps = [f"d{letter}" for letter in letters]
        filled[index] = replace(
            axis,
            start=lookup(position, [*starts, "origin"]),
            step=lookup(position, [*steps, "spacing"]),
        )
    return filled
