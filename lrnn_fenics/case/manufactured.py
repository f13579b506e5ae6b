"""The forcing and the initial and boundary data that make a formula the exact solution."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Robin
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import ExactSolution

type RockAt = Callable[[Floats, Ints], Coefficients]

MOST_DERIVATIVE_TERMS = 8000
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


class _Derived(Field):
    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function = function
        self.name = name

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        return self._function(t, x, cells, normal)


class _Coefficient(Field):
    """mξ² or mη."""

    def __init__(self, rock: RockAt, name: str, kind: str) -> None:
        self._rock = rock
        self.name = name
        self._kind = kind

    def evaluate(self, t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Any:
        rock = self._rock(x, cells)
        return rock.weight(self._kind) * (rock.speed**2 if self.name == "speed" else rock.eta)


class Manufactured:
    """Derivatives of an `exact` formula. SymPy is given the checked tree, and never text."""

    def __init__(self, exact: Formula, dim: int) -> None:
        self._exact = exact
        self._variables = ("t", *AXES[:dim])
        self._t, *self._axes = (sympy.Symbol(name) for name in self._variables)
        u = self._symbolic(exact.tree)
        self._rate = self._derivative(u, self._t)
        self._acceleration = self._derivative(self._rate, self._t)
        slopes = [self._derivative(u, axis) for axis in self._axes]
        self._laplacian = sum(map(self._derivative, slopes, self._axes))
        self._laplacian_rate = self._derivative(self._laplacian, self._t)
        self._slope_rates = [self._field(self._derivative(slope, self._t)) for slope in slopes]
        self.solution = ExactSolution(
            u=exact,
            velocity=self._field(self._rate),
            gradient=[self._field(slope) for slope in slopes],
        )

    def uniform_forcing(self, speed: float, gamma: float, eta: float) -> Field:
        """In one rock the terms can cancel, which shows that there is no forcing at all."""
        terms = (self._acceleration, self._rate, self._laplacian, self._laplacian_rate)
        factors = (sympy.Float(factor, 20) for factor in (1.0, gamma, -(speed**2), -eta))
        return self._field(sympy.Add(*map(operator.mul, factors, terms)))

    def forcing(self, rock: RockAt, length: float, kind: str) -> Field:
        """For any rock and kind of field. The rock is differenced, well below `length`."""
        terms = (self._acceleration, self._rate, self._laplacian, self._laplacian_rate)
        fields = [self._field(term) for term in terms]
        pairs = (("speed", self.solution.gradient), ("eta", self._slope_rates))

        def evaluate(t: Floats, x: Floats, cells: Ints, normal: Floats | None) -> Floats:
            here = rock(x, cells)
            tt, rate, laplacian, laplacian_rate = (f.evaluate(t, x, cells, None) for f in fields)
            total = tt + here.gamma * rate - here.speed**2 * laplacian - here.eta * laplacian_rate
            for name, slopes in pairs:
                change = _Coefficient(rock, name, kind).gradient(0.0, x, cells, np.asarray(length))
                change = change / np.asarray(here.weight(kind))[..., None]
                for axis, slope in enumerate(slopes):
                    total = total - change[..., axis] * slope.evaluate(t, x, cells, None)
            return total

        return _Derived(evaluate, f"the forcing that comes from {self._exact.name}")

    def with_data(self, condition: Condition, rock: RockAt) -> Condition:
        """The same kind of condition, with the value that the exact solution has."""
        if isinstance(condition, Dirichlet):
            return Dirichlet(self._exact)

        def evaluate(t: Floats, x: Floats, cells: Ints, normal: Floats) -> Floats:
            def outward(slopes: list[Field]) -> Any:
                parts = (slope.evaluate(t, x, cells, None) for slope in slopes)
                return sum(map(operator.mul, parts, np.moveaxis(normal, -1, 0)))

            slope = outward(self.solution.gradient)
            if isinstance(condition, Robin):
                kappa = condition.kappa.evaluate(t, x, cells, None)
                return slope + kappa * self._exact.evaluate(t, x, cells, None)
            here = rock(x, cells)
            rate = self.solution.velocity.evaluate(t, x, cells, None)
            return here.speed**2 * slope + here.eta * outward(self._slope_rates) + here.speed * rate

        value = _Derived(evaluate, f"the boundary value that comes from {self._exact.name}")
        if isinstance(condition, Robin):
            return Robin(condition.kappa, value)
        return Absorbing(value)

    def _field(self, expression: sympy.Expr) -> Field:
        if expression.has(sympy.I, sympy.zoo, sympy.nan, sympy.oo):
            raise self._exact.error("is not real and finite; correct it")
        name = f"a derivative of {self._exact.name}"
        text = sympy.sstr(expression.subs(sympy.E, sympy.Float(np.e, 20)), order="none")
        return Formula(text, name, self._variables, derived=True)

    def _derivative(self, expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        _, derivative_size = _sizes(expression, variable)
        if derivative_size > MOST_DERIVATIVE_TERMS:
            raise self._exact.error(
                f"has derivatives of over {MOST_DERIVATIVE_TERMS:,} terms; simplify it, or give "
                "forcing, initial and boundary data instead"
            )
        return expression.diff(variable)

    def _symbolic(self, node: ast.expr) -> sympy.Expr:
        text = ast.unparse(node)
        if isinstance(node, ast.Name):
            return sympy.pi if node.id == "pi" else sympy.Symbol(node.id)
        # Numbers are floats, since exact powers of integers can take for ever.
        part = Formula(text, self._exact.name, self._variables, derived=True)
        is_arithmetic = isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC
        if part.constant is not None and not (is_arithmetic and "pi" in text):
            return sympy.Float(part.constant, 20)
        match node:
            case ast.BinOp(left, ast.Pow(), right):
                power = self._symbolic(right)
                whole = power.is_Float and abs(power) <= 64 and float(power).is_integer()
                return self._symbolic(left) ** (sympy.Integer(power) if whole else power)
            case ast.BinOp(left, op, right) if is_arithmetic:
                return _ARITHMETIC[type(op)](self._symbolic(left), self._symbolic(right))
            case ast.BinOp(left, ast.Mod(), right):
                quotient = _steplike(f"floor(({ast.unparse(left)}) / ({ast.unparse(right)}))")
                return self._symbolic(left) - quotient * self._symbolic(right)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._symbolic(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.Call(ast.Name(name), arguments) if name not in ("sign", "floor", "ceil"):
                return self._call(name, arguments)
        return _steplike(text)

    def _call(self, name: str, nodes: list[ast.expr]) -> sympy.Expr:
        texts = [ast.unparse(n) for n in nodes]
        arguments = [self._symbolic(n) for n in nodes]
        if name in ("where", "min", "max"):
            test = {"where": "({}) != 0", "min": "({}) < ({})", "max": "({}) > ({})"}[name]
            first = _steplike(test.format(*texts))
            return first * arguments[-2] + (1 - first) * arguments[-1]
        if name == "abs":
            return _steplike(f"sign({texts[0]})") * arguments[0]
        if name == "hypot":
            return sympy.sqrt(arguments[0] ** 2 + arguments[1] ** 2)
        if name == "log10":
            return sympy.log(arguments[0]) / sympy.Float(np.log(10), 20)
        return getattr(sympy, name)(*arguments)


def _steplike(text: str) -> sympy.Symbol:
    """A piecewise constant: its derivative is zero, and it prints as its own formula."""
    return sympy.Symbol(f"({text})")


def _sizes(expression: sympy.Expr, variable: sympy.Symbol) -> tuple[int, int]:
    """The number of nodes in an expression, and a bound on that in its derivative."""
    parts = [_sizes(argument, variable) for argument in expression.args]
    size = 1 + sum(own for own, _ in parts)
    copies = 0 if expression.is_Add else size
    return size, int(expression == variable) + sum(d + copies for _, d in parts if d)
