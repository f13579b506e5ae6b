"""The interface between networks and schemes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats

type Derivative = tuple[int, ...]
"""The axes to differentiate along, with time as axis 0. The forms need those below."""

VALUE: Derivative = ()
RATE: Derivative = (0,)
ACCELERATION: Derivative = (0, 0)


def gradient(dim: int, of: Derivative = VALUE) -> list[Derivative]:
    """The components of the spatial gradient of VALUE or RATE."""
    return [(*of, axis) for axis in range(1, dim + 1)]


def spatial_axis(derivative: Derivative) -> int:
    """The derivative's one spatial axis, or 0 if it has none."""
    return max(derivative, default=0)


def coordinate_axes(points: Floats) -> Floats:
    """The directions that make spatial derivatives the usual partial ones, at points (n, dim)."""
    return np.repeat(np.eye(points.shape[1])[:, None], len(points), axis=1)


class Features(ABC):
    """`width` functions of a cell's local coordinates (t, y), which lie in or near [−1, 1]."""

    width: int
    kind: ClassVar[str] = ""
    """The name under which these features are saved."""

    @property
    def activation(self) -> str:
        """The name under which these features are reported."""
        return self.kind

    @abstractmethod
    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        """For each derivative, float64 values (n, width) at points (n, 1 + dim).

        Spatial axis i of a derivative is the direction along[i − 1], shape (n, dim).
        """

    def on_grid(
        self,
        times: Floats,
        points: Floats,
        derivatives: Sequence[Derivative],
        along: Floats,
        combination: Floats | None = None,
    ) -> list[Floats]:
        """Values (n, times, width) at each of points (n, dim) at each time.

        With `combination` (width, k), the values of those k sums of features instead.
        """
        grid = np.empty((len(points), len(times), 1 + points.shape[1]))
        grid[..., 0] = times
        grid[..., 1:] = points[:, None]
        along = np.repeat(along, len(times), axis=1)
        tables = self.tabulate(grid.reshape(-1, grid.shape[-1]), derivatives, along)
        if combination is not None:
            tables = [table @ combination for table in tables]
        return [table.reshape(*grid.shape[:2], table.shape[-1]) for table in tables]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that `from_arrays` needs to make the same features again."""
        raise InputError(
            f"{type(self).__name__} features cannot be saved; "
            "save the solution's traces, or its values from to_function, instead"
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(**arrays)
