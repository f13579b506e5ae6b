"""Functions of time and position: numbers, callables and DOLFINx functions behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lrnn_fenics.errors import InputError, format_point, require_number
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.expressions import Expression
from lrnn_fenics.problem.sources import unmasked

ANY_CELL = -1
"""The cell index for points that were not located, as when data are scanned for their scales."""

# Fourth-order central difference.
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)
_STENCIL = (1 / 12, -2 / 3, 2 / 3, -1 / 12)
_RELATIVE_STEP = 2e-4


class Field(ABC):
    """A scalar function of time and position.

    Arguments broadcast against each other: `t` has shape (...), `x` and `normal` (..., dim), and
    `cells`, the local index of the cell that holds each point, (...).
    """

    name: str = "a field"
    constant: float | None = None
    """The value, if it is known to be the same everywhere and always."""
    spacing: float | None = None
    """The distance between the samples of gridded data, which quadrature must resolve."""

    @abstractmethod
    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        """Unchecked values, in any shape that broadcasts to that of the arguments."""

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats] | None:
        """Limits (n,) on the values in boxes with corners (n, 1 + dim), time first, if known."""
        return None

    def refresh(self) -> None:  # noqa: B027
        """Catch up with what the user has changed in place. Collective."""

    def state(self) -> list[np.ndarray] | None:
        """All that can change its values, or None if only samples can tell."""
        return [np.array(self.constant or 0.0)]

    def __call__(
        self, t: Floats | float, x: Floats, cells: Ints, normal: Floats | None = None
    ) -> Floats:
        """Finite values, in the broadcast shape. Boundary data get the outward `normal`."""
        t = np.asarray(t, dtype=float)
        shape = np.broadcast_shapes(t.shape, x.shape[:-1])
        with np.errstate(all="ignore"):
            raw = np.asarray(self.evaluate(t, x, cells, normal))
        if np.iscomplexobj(raw):
            raise InputError(f"{self.name} has complex values; give real ones")
        values = np.broadcast_to(raw.astype(float, copy=False), shape)
        if not np.isfinite(raw).all():
            at = np.unravel_index(np.argmin(np.isfinite(values)), shape)
            point = np.broadcast_to(x, (*shape, x.shape[-1]))[at]
            raise InputError(
                f"{self.name} is {values[at]} at x = {format_point(point)}, "
                f"t = {np.broadcast_to(t, shape)[at]:.6g}; it must be finite on the whole mesh"
            )
        return values

    def rate(
        self, t: Floats, x: Floats, cells: Ints, normal: Floats | None, duration: float
    ) -> Floats:
        """The time derivative of data that `duration`, a slab or a step, resolves."""
        step = _RELATIVE_STEP * duration
        terms = (
            c * self(t + k * step, x, cells, normal)
            for k, c in zip(_OFFSETS, _STENCIL, strict=True)
        )
        return np.asarray(sum(terms)) / step

    def gradient(self, t: Floats | float, x: Floats, cells: Ints, length: Floats) -> Floats:
        """The gradient, shape (..., dim), of data that cells of size `length` (...) resolve."""
        step = _RELATIVE_STEP * np.asarray(length)
        components = []
        for axis in np.eye(x.shape[-1]):
            terms = (
                c * self(t, x + k * step[..., None] * axis, cells)
                for k, c in zip(_OFFSETS, _STENCIL, strict=True)
            )
            components.append(sum(terms) / step)
        return np.stack(components, axis=-1)


type FieldLike = float | Callable[..., Any] | fem.Function | ufl.core.expr.Expr | Field


def padded_to_3d(x: Floats) -> Floats:
    """Points (..., dim) as the (n, 3) array that DOLFINx needs."""
    points = np.zeros((x[..., 0].size, 3))
    points[:, : x.shape[-1]] = x.reshape(-1, x.shape[-1])
    return points


class Constant(Field):
    def __init__(self, value: float, name: str) -> None:
        require_number(name, value)
        self.constant = float(value)
        self.name = name

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self.constant


class _FemConstant(Field):
    """Users change it in place between solves."""

    def __init__(self, given: fem.Constant, name: str) -> None:
        if given.value.size != 1 or np.iscomplexobj(given.value):
            raise InputError(f"{name} is the constant {given.value}; give one real number")
        self._given = given
        self.name = name
        self.refresh()

    @property
    def constant(self) -> float:  # type: ignore[override]
        return float(self._given.value.item())

    def refresh(self) -> None:
        require_number(self.name, self.constant)

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self.constant


class _Callable(Field):
    def __init__(self, function: Callable[..., Any], name: str, timed: bool) -> None:
        self._function = function
        self.name = name
        self._timed = timed

    def state(self) -> None:
        return None

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        shape = np.broadcast_shapes(t.shape, x.shape[:-1]) if self._timed else x.shape[:-1]
        points = padded_to_3d(np.broadcast_to(x, (*shape, x.shape[-1]))).T
        times = (np.broadcast_to(t, shape).ravel(),) if self._timed else ()
        try:
            values = np.asarray(unmasked(self._function(*times, points)))
        except TypeError as error:
            call = "f(t, x), with t of shape (n,) and" if self._timed else "f(x), with"
            raise InputError(
                f"{self.name} failed ({error}); it is called as {call} x of shape (3, n)"
            ) from error
        if values.ndim and values.size != points.shape[1]:
            raise InputError(
                f"{self.name} returned shape {values.shape} for {points.shape[1]} points; "
                "return one value for each column of x"
            )
        return values.reshape(shape) if values.ndim else values


class UflField(Field):
    """It is the same at all times."""

    def __init__(self, expression: Expression, name: str) -> None:
        self._expression = expression
        self.name = name

    @property
    def has_zero_constant(self) -> bool:
        """That is how DOLFINx programs write the time, which they then advance themselves."""
        constants = self._expression.constants
        return any(each.value.size == 1 and not each.value.any() for each in constants)

    def refresh(self) -> None:
        for function in self._expression.functions:
            function.x.scatter_forward()

    def state(self) -> list[np.ndarray]:
        constants = [constant.value for constant in self._expression.constants]
        return constants + [function.x.array for function in self._expression.functions]

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self._expression(padded_to_3d(x), _flat(cells, x)).reshape(x.shape[:-1])


class FiniteElementField(Field):
    """A scalar `fem.Function` on the problem's mesh."""

    def __init__(self, function: fem.Function, name: str) -> None:
        if function.ufl_shape:
            raise InputError(f"{name} has shape {function.ufl_shape}; give a scalar function")
        _require_point_values(function, name)
        self.function = function
        self.name = name

    def refresh(self) -> None:
        """The owners' values hold, even if the user has not scattered them."""
        self.function.x.scatter_forward()

    def state(self) -> list[np.ndarray]:
        return [self.function.x.array]

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self.function.eval(padded_to_3d(x), _flat(cells, x)).reshape(x.shape[:-1])


class _UflOfFunctions(UflField, FiniteElementField):
    """Like its `function`, the one of the highest degree, it is known only cell by cell."""

    def __init__(self, expression: Expression, name: str) -> None:
        super().__init__(expression, name)
        for function in expression.functions:
            _require_point_values(function, name)
        if len({id(f.function_space.mesh._cpp_object) for f in expression.functions}) > 1:
            raise InputError(f"{name} has functions on several meshes; interpolate them onto one")
        self.function = max(
            expression.functions, key=lambda f: f.ufl_element().embedded_superdegree
        )


def _flat(cells: Ints, x: Floats) -> Ints:
    return np.broadcast_to(cells, x.shape[:-1]).astype(np.int32).ravel()


def _require_point_values(function: fem.Function, name: str) -> None:
    element = function.ufl_element()
    if any(part.is_quadrature for part in (element, *element.sub_elements)):
        raise InputError(
            f"{name} is on a quadrature element, which has no values between its points; "
            'project it onto a space such as ("DG", 1)'
        )
    if element.is_mixed:
        raise InputError(
            f"{name} is a UFL expression of a function f on a mixed element; give f.sub(i), or "
            "interpolate the expression into a fem.Function"
        )


def as_field(value: FieldLike, name: str, *, timed: bool) -> Field:
    """Wrap user data. A callable is f(t, x) if `timed` and f(x) if not, with x of shape (3, n)."""
    if isinstance(value, Field):
        return value
    if isinstance(value, fem.Function):
        return FiniteElementField(value, name)
    if isinstance(value, fem.Constant):
        return _FemConstant(value, name)
    if isinstance(value, ufl.constantvalue.RealValue | ufl.constantvalue.Zero):
        return Constant(float(value), name)
    if isinstance(value, ufl.core.expr.Expr):  # It can be called, but not with arrays of points.
        expression = Expression(value, name)
        if expression.functions:
            return _UflOfFunctions(expression, name)
        return UflField(expression, name)
    if isinstance(value, fem.Expression):
        raise InputError(f"{name} is compiled for fixed points; give the UFL expression itself")
    if isinstance(value, Real):
        return Constant(float(value) if not isinstance(value, bool) else value, name)
    if callable(value):
        return _Callable(value, name, timed)
    raise InputError(f"{name} = {value!r} is not valid; give a number, callable or fem.Function")
