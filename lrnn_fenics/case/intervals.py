"""Interval arithmetic: the range of each function that a formula may call, over ranges of inputs.

A range may be wider than the truth, but never narrower by more than rounding error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

type Range = tuple[Any, Any]


def range_of(function: Callable[..., Any], *operands: Range) -> Range:
    """The lowest and highest value of `function`; infinite where nothing is known."""
    if function in _MONOTONE:
        low, high = _hull(*map(function, operands[0]))
    elif function in _RULES:
        low, high = _RULES[function](*operands)
    else:
        return -np.inf, np.inf
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _hull(*values: Any) -> Range:
    stacked = np.array(np.broadcast_arrays(*values), dtype=float)
    return stacked.min(axis=0), stacked.max(axis=0)


def _unless(unknown: Any, known: Range) -> Range:
    return np.where(unknown, -np.inf, known[0]), np.where(unknown, np.inf, known[1])


def _holds_zero(a: Range) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _at_corners(function: Callable[..., Any], a: Range, b: Range) -> Range:
    return _hull(*(function(x, y) for x in a for y in b))


def _size(a: Range) -> Range:
    low, high = _hull(*map(np.abs, a))
    return np.where(_holds_zero(a), 0.0, low), high


def _power(base: Range, exponent: Range) -> Range:
    whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    even = whole & (exponent[0] % 2 == 0)
    smallest, largest = _size(base)
    low = np.where(even, smallest, base[0])
    high = np.where(even, largest, base[1])
    pole = (low < 0) & (~whole | ((high >= 0) & (exponent[0] < 0)))
    return _unless(pole, _at_corners(np.power, (low, high), exponent))


def _cosine(a: Range) -> Range:
    def holds(angle: float) -> Any:
        return np.floor((a[1] - angle) / (2 * np.pi)) >= np.ceil((a[0] - angle) / (2 * np.pi))

    low, high = _hull(*map(np.cos, a))
    return np.where(holds(np.pi), -1.0, low), np.where(holds(0), 1.0, high)


def _tangent(a: Range) -> Range:
    return _unless(_holds_zero(_cosine(a)), (np.tan(a[0]), np.tan(a[1])))


def _angle(y: Range, x: Range) -> Range:
    low, high = _at_corners(np.atan2, y, x)
    cut = _holds_zero(y) & (x[0] <= 0)
    return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)


def _remainder(a: Range, b: Range) -> Range:
    smooth = (b[0] == b[1]) & (np.floor(a[0] / b[0]) == np.floor(a[1] / b[0]))
    low, high = _hull(0.0, *b)
    return np.where(smooth, np.mod(a[0], b[0]), low), np.where(smooth, np.mod(a[1], b[0]), high)


def _truth(a: Range) -> Range:
    return 1.0 * ~_holds_zero(a), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _not(a: Range) -> Range:
    low, high = _truth(a)
    return 1 - high, 1 - low


def _minus(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _choice(condition: Range, a: Range, b: Range) -> Range:
    always, ever = _truth(condition)
    return _hull(*(np.where(c, x, y) for c in (always, ever) for x, y in zip(a, b, strict=True)))


def _rising(function: Callable[..., Any], *operands: Range) -> Range:
    lows, highs = zip(*operands, strict=True)
    return function(*lows), function(*highs)


_MONOTONE = {
    np.negative,
    np.positive,
    np.exp,
    np.log,
    np.log10,
    np.sign,
    np.floor,
    np.ceil,
    np.asin,
    np.acos,
    np.atan,
    np.sinh,
    np.tanh,
    np.asinh,
    np.acosh,
    np.atanh,
    special.erf,
    special.erfc,
}
_RULES: dict[Any, Callable[..., Range]] = {
    np.add: lambda a, b: _rising(np.add, a, b),
    np.subtract: _minus,
    np.multiply: lambda a, b: _at_corners(np.multiply, a, b),
    np.divide: lambda a, b: _unless(_holds_zero(b), _at_corners(np.divide, a, b)),
    np.power: _power,
    np.mod: _remainder,
    np.sqrt: lambda a: (np.sqrt(np.maximum(a[0], 0)), np.sqrt(a[1])),
    np.abs: _size,
    np.cosh: lambda a: _rising(np.cosh, _size(a)),
    np.hypot: lambda a, b: _rising(np.hypot, _size(a), _size(b)),
    np.cos: _cosine,
    np.sin: lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    np.tan: _tangent,
    np.atan2: _angle,
    np.minimum: lambda a, b: _rising(np.minimum, a, b),
    np.maximum: lambda a, b: _rising(np.maximum, a, b),
    np.where: _choice,
    np.logical_not: _not,
    np.logical_and: lambda a, b: _rising(np.minimum, _truth(a), _truth(b)),
    np.logical_or: lambda a, b: _rising(np.maximum, _truth(a), _truth(b)),
    np.equal: lambda a, b: _not(_minus(a, b)),
    np.not_equal: lambda a, b: _truth(_minus(a, b)),
    np.less: lambda a, b: _at_corners(np.less, a, b),
    np.less_equal: lambda a, b: _at_corners(np.less_equal, a, b),
    np.greater: lambda a, b: _at_corners(np.greater, a, b),
    np.greater_equal: lambda a, b: _at_corners(np.greater_equal, a, b),
}
