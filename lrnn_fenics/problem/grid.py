"""Values on a regular grid, as a field."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fields import ANY_CELL, Field
from lrnn_fenics.problem.sources import finite_array, unmasked


class Grid(Field, Editable):
    """Values at the nodes origin + index · spacing, interpolated linearly.

    Nodes that are masked, not finite or too small are an error only where they are used. A large
    grid keeps its precision. Each solve reads the array as it then is.

    Args:
        values: With x as the first axis.
        spacing: One for all axes, or one for each; likewise `origin`.
    """

    def __init__(
        self,
        values: ArrayLike,
        spacing: ArrayLike,
        origin: ArrayLike = 0.0,
        name: str = "the grid",
        may_vanish: bool = True,
    ) -> None:
        self.name = name
        self.may_vanish = may_vanish
        self.values = np.atleast_1d(values)
        dim = self.values.ndim
        kind = self.values.dtype.kind
        if kind not in "iuf" or dim > 3 or min(self.values.shape) < 2:
            raise InputError(
                f"{name} has the shape {self.values.shape} and the type {self.values.dtype}; give "
                "real numbers, with 2 or more nodes on each of 1 to 3 axes"
            )
        steps = finite_array("the spacing", spacing)
        corner = finite_array("the origin", origin)
        if not {steps.shape, corner.shape} <= {(), (dim,)} or steps.min() <= 0:
            raise InputError(
                f"{name} has the spacing {steps} and the origin {corner}; give one number or "
                f"{dim} for each, and a spacing above 0"
            )
        self.steps = np.full(dim, steps)
        self.origin = np.full(dim, corner)
        self.spacing = float(self.steps.min())
        self.refresh()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"spacing": self.steps}

    def refresh(self) -> None:
        values = np.ascontiguousarray(unmasked(self.values))
        self._bad: np.ndarray | None = None
        self._usable = values
        if not (self._is_valid(values.min()) and np.isfinite(values.max())):
            self._bad = ~(np.isfinite(values) & self._is_valid(values))
            self._usable = np.where(self._bad, 1, values)

    def state(self) -> list[np.ndarray]:
        return [unmasked(self.values), self.steps, self.origin]

    def _is_valid(self, values: Any) -> Any:
        return values >= 0 if self.may_vanish else values > 0

    def lines(self, axis: int) -> Floats:
        return self.origin[axis] + self.steps[axis] * np.arange(self.values.shape[axis])

    def bad_nodes(self) -> Floats:
        if self._bad is None:
            return np.zeros((0, self.values.ndim))
        return self.origin + self.steps * np.argwhere(self._bad)

    def _locate(self, x: Floats, checked: bool) -> tuple[Ints, list[Floats]]:
        """For points (n, dim), the flat index of the node before each, and how far on they are."""
        fractions = []
        for axis, count in enumerate(self.values.shape):
            index = np.subtract(x[:, axis], self.origin[axis], dtype=float)
            index /= self.steps[axis]
            lowest = index.min(initial=0)
            highest = index.max(initial=0)
            # The slack lets numerical derivatives step just outside.
            if checked and (lowest < -0.01 or highest > count - 0.99):
                self._refuse_extent(x)
            if lowest >= 0 and highest < count - 1:
                node = np.floor(index)
            else:
                np.clip(index, 0, count - 1, out=index)
                node = np.fmin(np.floor(index), count - 2)
            index -= node
            fractions.append(index)
            # Whole numbers are exact as floats, and so need only one conversion.
            if axis == 0:
                first = node
            else:
                first *= count
                first += node
        return first.astype(np.intp), fractions

    def _interpolate(
        self, values: np.ndarray, first: Ints, fractions: list[Floats], offset: int = 0
    ) -> Floats:
        """Along the last axes, for which there are `fractions`, from nodes `offset` further on."""
        if not fractions:
            return values.reshape(-1)[offset:].take(first).astype(float, copy=False)
        stride = values.strides[-len(fractions)] // values.itemsize
        low = self._interpolate(values, first, fractions[1:], offset)
        high = self._interpolate(values, first, fractions[1:], offset + stride)
        high -= low
        high *= fractions[0]
        return np.add(low, high, out=low)

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        if x.shape[-1] != self.values.ndim:
            raise InputError(
                f"{self.name} has {self.values.ndim} axes, on a {x.shape[-1]}-D mesh; "
                "give it as many"
            )
        checked = bool((cells != ANY_CELL).any())
        first, fractions = self._locate(x.reshape(-1, x.shape[-1]), checked)
        if checked and self._bad is not None:
            share = self._interpolate(self._bad, first, fractions)
            if share.max(initial=0) > 1e-5:
                self._refuse_node(self._bad, first[share.argmax()])
        return self._interpolate(self._usable, first, fractions).reshape(x.shape[:-1])

    def gather(self, x: Floats, values: Floats) -> Floats:
        """Other values at the same nodes, interpolated at points (n, dim)."""
        return self._interpolate(np.ascontiguousarray(values), *self._locate(x, checked=False))

    def spread(self, x: Floats, amounts: Floats, into: Floats) -> None:
        """The transpose of `gather`: add amounts (n,) at points (n, dim) to their nodes."""
        first, fractions = self._locate(x, checked=False)
        for corner in np.ndindex((2,) * into.ndim):
            shares = [f if far else 1 - f for f, far in zip(fractions, corner, strict=True)]
            nodes = first + np.ravel_multi_index(corner, into.shape)
            np.add.at(into.reshape(-1), nodes, amounts * np.prod(shares, axis=0))

    def _refuse_extent(self, x: Floats) -> None:
        last = self.origin + self.steps * (np.array(self.values.shape) - 1)
        raise InputError(
            f"{self.name} covers {format_point(self.origin)} to {format_point(last)}, but is "
            f"needed from about {format_point(x.min(axis=0))} to {format_point(x.max(axis=0))}; "
            "check that spacing and origin are in the mesh's units (km or m), and that the first "
            'axis of the grid is x (else set axes = "zx")'
        )

    def _refuse_node(self, bad: np.ndarray, first: int) -> None:
        corner = np.array(np.unravel_index(first, bad.shape))
        around = bad[tuple(slice(i, i + 2) for i in corner)]
        node = tuple((corner + np.argwhere(around)[0]).tolist())
        raise InputError(
            f"{self.name} is {unmasked(self.values)[node]:g} at node {node}, position "
            f"{format_point(self.origin + self.steps * node)} ({bad.sum():,} nodes are like it); "
            f"it must be finite and {'0 or more' if self.may_vanish else 'above 0'}, so mend the "
            "grid or keep the mesh away from there"
        )
