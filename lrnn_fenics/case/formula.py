"""Formulas of t, x, y and z. They are parsed against a whitelist and never executed as code."""

import ast
import difflib
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from lrnn_fenics.case.intervals import Range, range_of
from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.fields import Field

MOST_CHARACTERS = 4000
MOST_DEPTH = 100
AXES = ("x", "y", "z")
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_NUMPY_FUNCTIONS = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "exp",
    "log",
    "log10",
    "sqrt",
    "abs",
    "sign",
    "floor",
    "ceil",
)
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _NUMPY_FUNCTIONS},
    "erf": (1, special.erf),
    "erfc": (1, special.erfc),
    "atan2": (2, np.atan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


class Formula(Field):
    """A checked expression. Comparisons give 1 or 0.

    Args:
        text: The expression.
        name: What error messages call it.
        variables: The names that it may use, besides pi.
        derived: Lift the limits on size, for derivatives of a formula that met them.
    """

    def __init__(
        self, text: str, name: str, variables: tuple[str, ...], *, derived: bool = False
    ) -> None:
        shown = text if len(text) <= 60 else text[:57] + "..."
        self.name = name if derived else f'{name} = "{shown}"'
        self._variables = variables
        if not derived and len(text) > MOST_CHARACTERS:
            raise self.error(f"has {len(text):,} characters; shorten it to {MOST_CHARACTERS:,}")
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(" ".join(text.replace("−", "-").split()), mode="eval").body
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", error)
            raise self.error(f"is not a formula ({reason}); write it like 2*sin(pi*x)**2") from None
        except (RecursionError, MemoryError):
            raise self.error(f"is nested too deeply; use at most {MOST_DEPTH} levels") from None
        # Steps are (function, operand steps), or (None, a variable or a number); equal ones merge.
        self._steps: dict[tuple[Any, Any], int] = {}
        self._compile(self.tree, depth=-4 * MOST_DEPTH if derived else 0)
        self._last_use: dict[int, int] = {}
        self.used: set[str] = set()
        for (function, operands), step in self._steps.items():
            if function is not None:
                self._last_use |= dict.fromkeys(operands, step)
            elif isinstance(operands, str):
                self.used.add(operands)
        with np.errstate(all="ignore"):
            if not self.used:
                self.constant = float(self.at({}))
        if self.constant is not None and not np.isfinite(self.constant):
            raise self.error(f"is {self.constant}; give a finite value")

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.name} {complaint}")

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self.at({"t": t} | dict(zip(AXES, np.moveaxis(x, -1, 0), strict=False)))

    def at(self, variables: dict[str, Any]) -> Any:
        values: dict[int, Any] = {}
        for (function, operands), step in self._steps.items():
            if function is None:
                values[step] = variables[operands] if isinstance(operands, str) else operands
                continue
            values[step] = np.asarray(function(*(values[i] for i in operands)), dtype=float)
            for done in {i for i in operands if self._last_use[i] == step}:
                del values[done]
        return values[len(self._steps) - 1]

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        variables = dict(zip(("t", *AXES), zip(low.T, high.T, strict=True), strict=False))
        ranges: list[Range] = []
        with np.errstate(all="ignore"):
            for function, operands in self._steps:
                if function is not None:
                    ranges.append(range_of(function, *(ranges[i] for i in operands)))
                elif isinstance(operands, str):
                    ranges.append(variables[operands])
                else:
                    ranges.append((np.float64(operands),) * 2)
        lowest, highest = ranges[-1]
        return np.broadcast_to(lowest, len(low)), np.broadcast_to(highest, len(low))

    def _step(self, function: Callable[..., Any] | None, operands: Any) -> int:
        return self._steps.setdefault((function, operands), len(self._steps))

    def _compile(self, node: ast.expr, depth: int) -> int:
        if depth > MOST_DEPTH:
            raise self.error(f"is nested too deeply; use at most {MOST_DEPTH} levels")

        def operands(*nodes: ast.expr) -> tuple[int, ...]:
            return tuple(self._compile(child, depth + 1) for child in nodes)

        def fold(function: Callable[..., Any], steps: Any) -> int:
            return reduce(lambda a, b: self._step(function, (a, b)), steps)

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1e300:
                    raise self.error("has a number above 1e300; rescale the problem")
                return self._step(None, float(value))
            case ast.Name(id=name) if name == "pi" or name in self._variables:
                return self._step(None, np.pi if name == "pi" else name)
            case ast.Name(id=name):
                raise self.error(f"uses {name!r}; here it can use {', '.join(self._variables)}, pi")
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("uses ^; write powers with **")
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                raise self.error("uses & or |; join conditions with `and` and `or`")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._step(_OPERATORS[type(op)], operands(left, right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._step(_OPERATORS[type(op)], operands(operand))
            case ast.BoolOp(op, values):
                return fold(_OPERATORS[type(op)], operands(*values))
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                pairs = zip(ops, pairwise(operands(left, *others)), strict=True)
                return fold(np.logical_and, [self._step(_OPERATORS[type(o)], p) for o, p in pairs])
            case ast.Call(ast.Name() as callee, arguments, []):
                callee.id = _ALIASES.get(callee.id, callee.id)
                return self._step(self._function(callee.id, len(arguments)), operands(*arguments))
        raise self.error(
            f"contains {type(node).__name__.lower()} syntax, which is not mathematics; "
            "use numbers (with a decimal point), arithmetic, comparisons and functions"
        )

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        if name not in _FUNCTIONS:
            nearest = difflib.get_close_matches(name.lower(), _FUNCTIONS, 1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(_FUNCTIONS)}"
            raise self.error(f"calls the unknown function {name!r}; {hint}")
        wanted, function = _FUNCTIONS[name]
        if count != wanted:
            raise self.error(f"gives {name} {count} arguments; it takes {wanted}")
        return function

    def switches(self, axis: str, low: float, high: float) -> list[float]:
        """The coordinates at which a comparison that involves only `axis` changes."""
        nodes = list(ast.walk(self.tree))
        numbers = [float(leaf) for f, leaf in self._steps if not f and not isinstance(leaf, str)]
        # Thin beds lie between any fixed samples, but on or around the formula's own numbers.
        own_numbers = np.outer([-1, 1], numbers).clip(low, high)
        samples = np.union1d(np.linspace(low, high, 2001), own_numbers)
        found: list[float] = []
        for node in nodes:
            if isinstance(node, ast.Compare):
                for left, right in pairwise([node.left, *node.comparators]):
                    text = f"({ast.unparse(left)}) - ({ast.unparse(right)})"
                    gap = Formula(text, self.name, self._variables, derived=True)
                    if gap.used == {axis}:
                        found += _roots(lambda s, gap=gap: gap.at({axis: s}), samples)
        return found


def _roots(function: Callable[..., Any], samples: Floats) -> list[float]:
    from scipy import optimize  # Slow to import, and most cases have no conditions.

    with np.errstate(all="ignore"):
        signs = np.sign(function(samples))
        precision = 1e-15 * np.ptp(samples)
        crossings = [
            float(optimize.brentq(function, samples[i], samples[i + 1], xtol=precision))
            for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)
        ]
    inside_flat = np.convolve(signs == 0, np.ones(3), "same") == 3
    return [*samples[(signs == 0) & ~inside_flat], *crossings]
