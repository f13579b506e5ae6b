"""Values on a regular grid, as a field."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.fields import ANY_CELL, Field


class Grid(Field):
    """Values at the nodes origin + index · spacing, interpolated linearly.

    Nodes that are not finite, or too small, are an error only where they are used.
    """

    def __init__(
        self, values: Floats, spacing: Floats, origin: Floats, name: str, may_vanish: bool
    ) -> None:
        self.name, self.spacing = name, float(spacing.min())
        self.steps, self.origin, self._raw = spacing, origin, values
        self._bad = ~np.isfinite(values) | (values < 0 if may_vanish else values <= 0)
        self._bound = "0 or more" if may_vanish else "above 0"
        self._values = np.where(self._bad, 1.0, values)
        self._any_bad = bool(self._bad.any())

    def lines(self, axis: int) -> Floats:
        return self.origin[axis] + self.steps[axis] * np.arange(self._raw.shape[axis])

    def bad_nodes(self) -> Floats:
        return self.origin + self.steps * np.argwhere(self._bad)

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        last = np.array(self._raw.shape) - 1
        index = ((x - self.origin) / self.steps).reshape(-1, len(last))
        if (cells != ANY_CELL).any():
            self._check(index, last)
        return map_coordinates(self._values, index.T, order=1, mode="nearest").reshape(x.shape[:-1])

    def _check(self, index: Floats, last: Ints) -> None:
        # The slack lets numerical derivatives step just outside.
        if (index < -0.01).any() or (index > last + 0.01).any():
            low, high = (self.origin + self.steps * f(index, axis=0) for f in (np.min, np.max))
            raise InputError(
                f"{self.name} covers {format_point(self.origin)} to "
                f"{format_point(self.origin + self.steps * last)}, but is needed from about "
                f"{format_point(low)} to {format_point(high)}; check that spacing and origin are "
                "in the mesh's units (km or m), and that the first axis of the grid is x"
            )
        if self._any_bad:
            share = map_coordinates(self._bad.astype(np.float32), index.T, order=1, mode="nearest")
            if share.max(initial=0) > 1e-5:
                corner = np.floor(index[share.argmax()]).clip(0, last - 1).astype(int)
                around = self._bad[tuple(slice(i, i + 2) for i in corner)]
                node = tuple((corner + np.argwhere(around)[0]).tolist())
                raise InputError(
                    f"{self.name} is {self._raw[node]:g} at node {node}, position "
                    f"{format_point(self.origin + self.steps * node)} ({self._bad.sum():,} nodes "
                    f"are like it); it must be finite and {self._bound}, so mend the grid or keep "
                    "the mesh away from there"
                )
