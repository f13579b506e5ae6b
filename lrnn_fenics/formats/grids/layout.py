"""An array as a file stores it, with what the file and the user say about its axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.memory import require_memory

_AXIS_NAMES = {
    "x": ("x", "nx", "distance", "lateral", "east", "easting", "lon", "longitude"),
    "y": ("y", "ny", "north", "northing", "lat", "latitude"),
    "z": ("z", "nz", "depth", "elevation", "height", "altitude", "vertical"),
}


@dataclass(frozen=True)
class Hints:
    """What the user says about a grid file. It overrides what the file says.

    Attributes:
        shape: The nodes along each axis. As in `spacing` and `origin`, x comes first.
        axes: The order of the axes in the file, the slowest first: "zx" if depth comes first.
        variable: The name of the array, in a file that holds several.
        format: One of FORMATS.
        upward: The model's last axis is height, and not depth; None if the user has not said.
    """

    dim: int
    shape: tuple[int, ...] | None = None
    spacing: Floats | None = None
    origin: Floats | None = None
    axes: str | None = None
    variable: str | None = None
    format: str | None = None
    upward: bool | None = None

    @property
    def stored_shape(self) -> tuple[int, ...] | None:
        if self.shape is None or self.axes is None:
            return self.shape
        return tuple(self.shape[sorted(self.axes).index(axis)] for axis in self.axes)


@dataclass(frozen=True)
class Axis:
    """One axis of a stored array; None is what the file leaves open.

    Attributes:
        name: "x", "y" or "z".
        step: Negative if the coordinates fall.
        even: Whether all steps are the same.
        upward: Whether the coordinates are heights or depths.
    """

    name: str | None = None
    start: float | None = None
    step: float | None = None
    even: bool = True
    upward: bool | None = None


@dataclass(frozen=True)
class StoredGrid:
    values: np.ndarray
    axes: Sequence[Axis] = ()
    """One for each axis of `values`, or none."""


def axis_name(label: str) -> str | None:
    """The axis that a label such as "Depth (km)" or "model/x_m" stands for."""
    word = re.split(r"[^a-z]", label.rpartition("/")[2].strip().lower())[0]
    return next((axis for axis, names in _AXIS_NAMES.items() if word in names), None)


def axis_through(name: str | None, coordinates: Floats, rounding: float = 0.0) -> Axis:
    """The axis with nodes at `coordinates`, each of which may be off by `rounding`."""
    if len(coordinates) < 2 or not np.isfinite(coordinates).all():
        return Axis(name)
    # As decimals, so that 0.1 in single precision does not become 0.10000000149.
    start = float(str(coordinates[0]))
    end = float(str(coordinates[-1]))
    step = (end - start) / (len(coordinates) - 1)
    gap = np.abs(coordinates - np.linspace(start, end, len(coordinates))).max()
    is_even = bool(gap <= max(rounding, 0.05 * abs(step)))
    return Axis(name, start, step or None, is_even)


def require_room(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """The values are held twice while they are put in order."""
    require_memory(2.0 * max(4, itemsize) * prod(shape), f"the grid {path}", "crop or coarsen it")
