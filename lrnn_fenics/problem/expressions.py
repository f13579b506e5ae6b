"""UFL expressions, evaluated with NumPy.

A compiled one knows only the points that it was compiled for, and the solvers have their own.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats, Ints


def _special(name: str) -> Callable[..., Any]:
    """SciPy's special functions are slow to import, and few runs need them."""
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.float_power,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Erf": _special("erf"),
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Atan2": np.arctan2,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "BesselJ": _special("jv"),
    "BesselY": _special("yv"),
    "BesselI": _special("iv"),
    "BesselK": _special("kv"),
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NE": np.not_equal,
    "Real": np.real,
    "Conj": np.conj,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Indexed": lambda tensor, index: tensor[index],
}
_TERMINALS = (
    classes.SpatialCoordinate,
    classes.RealValue,
    classes.Zero,
    classes.MultiIndex,
    fem.Constant,
    fem.Function,
)
_INTERPOLATE = (
    "give a callable, or interpolate it into a fem.Function f on a space V: "
    "f.interpolate(fem.Expression(expression, V.element.interpolation_points))"
)


class Expression:
    """A scalar expression of the coordinates, constants and the values of functions."""

    def __init__(self, expression: classes.Expr, name: str) -> None:
        if expression.ufl_shape or expression.ufl_free_indices:
            raise InputError(f"{name} is a UFL expression that is no scalar; give one component")
        self._nodes = list(unique_post_traversal(expand_indices(expand_derivatives(expression))))
        for node in self._nodes:
            if not isinstance(node, _TERMINALS) and type(node).__name__ not in _OPERATIONS:
                raise InputError(
                    f"{name} is a UFL expression with a {type(node).__name__}, which cannot be "
                    f"evaluated at the solvers' own points; {_INTERPOLATE}"
                )
        self.functions = [node for node in self._nodes if isinstance(node, fem.Function)]
        self.constants = [node for node in self._nodes if isinstance(node, fem.Constant)]

    def __call__(self, points: Floats, cells: Ints) -> Floats:
        """Values (n,) at points (n, 3) in `cells` (n,)."""
        values: dict[classes.Expr, Any] = {}
        for node in self._nodes:
            if node.ufl_operands:
                values[node] = _OPERATIONS[type(node).__name__](*map(values.get, node.ufl_operands))
            else:
                values[node] = _terminal(node, points, cells)
        return np.broadcast_to(values[self._nodes[-1]], len(points))


def _terminal(node: classes.Expr, points: Floats, cells: Ints) -> Any:
    """Its components come first, and the points last."""
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, classes.SpatialCoordinate):
        return points.T
    if isinstance(node, fem.Function):
        return node.eval(points, cells).T.reshape(*node.ufl_shape, len(points))
    return node.value if isinstance(node, fem.Constant) else float(node)
