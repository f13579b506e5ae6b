"""Integrals of products of an element's functions, in many cells at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import prod

import numpy as np
from numpy.polynomial import legendre

from lrnn_fenics.features.bubbles import Bubbles
from lrnn_fenics.features.element import Element, is_kept
from lrnn_fenics.geometry.product_rule import (
    Line,
    ProductRule,
    along_axis,
    composite_gauss,
)
from lrnn_fenics.linalg.arrays import Floats, Ints

VALUES = -1
FLUX = -2
"""Sets of functions. The slopes along the rule's axes are 0, 1 and 2; the flux's are an
orthonormal basis for most of those."""

type Term = tuple[Floats, int, int]
"""A factor (cells, points or 1), and the two sets of functions whose products it multiplies."""


class Integrals(ABC):
    def __init__(self, rule: ProductRule) -> None:
        self.rule = rule

    @abstractmethod
    def gram(self, terms: Sequence[Term]) -> Floats:
        """Σ ∫ factor · left · right over the reference entity, (cells, left, right)."""

    @abstractmethod
    def pull_back(self, products: Floats, left: int, right: int) -> Floats:
        """The derivative of Σ products · gram by the factor at each point, (cells, points)."""


class _Axis:
    """A line's functions at the points of a rule. Many elements share them."""

    def __init__(self, bubbles: Bubbles, degree: int, line: Line) -> None:
        self._weights = line.weights[:, None]
        values, slopes = bubbles.on_line(line.nodes, degree)
        root = np.sqrt(self._weights)
        self._tables = {
            VALUES: values,
            0: slopes,
            FLUX: np.linalg.qr(root * slopes[:, 1:])[0] / root,
        }
        self._pairs: dict[tuple[int, int], Floats] = {}

    def pairs(self, left: int, right: int) -> Floats:
        """The weighted products of two functions, (points, pairs)."""
        if (left, right) not in self._pairs:
            weighted = self._weights * self._tables[left]
            products = weighted[..., None] * self._tables[right][:, None]
            self._pairs[left, right] = products.reshape(len(products), -1)
        return self._pairs[left, right]


_axis = lru_cache(maxsize=48)(_Axis)


@lru_cache(maxsize=256)
def _flux_orders(degrees: tuple[int, ...]) -> Ints:
    orders = np.indices(degrees).reshape(len(degrees), -1).T
    return orders[is_kept(orders + 1, degrees)]


class TensorIntegrals(Integrals):
    """On a square or a cube, one axis at a time. A finer rule then costs little more."""

    def __init__(self, rule: ProductRule, element: Element) -> None:
        super().__init__(rule)
        self._element = element
        self._axes = list(map(_axis, element.bubbles, element.degrees, rule.lines))

    def _pairs(self, left: int, right: int) -> list[Floats]:
        def along(number: int, functions: int) -> int:
            if functions == FLUX:
                return FLUX
            return 0 if functions == number else VALUES

        return [axis.pairs(along(k, left), along(k, right)) for k, axis in enumerate(self._axes)]

    def _index(self, left: int, right: int) -> Ints:
        """Where each entry of the matrix lies among all products of pairs."""
        degrees = self._element.degrees
        shape = [
            degree if each == FLUX else degree + 1 for degree in degrees for each in (left, right)
        ]
        strides = [prod(shape[after:]) for after in range(1, len(shape) + 1)]
        rows = _flux_orders(degrees) if left == FLUX else self._element.orders
        columns = _flux_orders(degrees) if right == FLUX else self._element.orders
        return (rows @ strides[::2])[:, None] + columns @ strides[1::2]

    def gram(self, terms: Sequence[Term]) -> Floats:
        firsts = []
        partial_sums = []
        for factor, left, right in terms:
            pairs = self._pairs(left, right)
            if factor.shape[1] == 1:
                pairs = [each.sum(axis=0, keepdims=True) for each in pairs]
            sums = factor.reshape(-1, *map(len, pairs))
            for axis in range(len(pairs) - 1, 0, -1):
                sums = along_axis(sums, pairs[axis], axis + 1)
            firsts.append(pairs[0])
            partial_sums.append(sums.reshape(len(sums), len(pairs[0]), -1))
        products = np.vstack(firsts).T @ np.hstack(partial_sums)
        _, left, right = terms[0]
        return products.reshape(len(products), -1).take(self._index(left, right), axis=1)

    def pull_back(self, products: Floats, left: int, right: int) -> Floats:
        pairs = self._pairs(left, right)
        pair_counts = [each.shape[1] for each in pairs]
        sums = np.zeros((len(products), *pair_counts))
        sums.reshape(len(sums), -1)[:, self._index(left, right)] = products
        for axis, each in enumerate(pairs):
            sums = along_axis(sums, each.T, axis + 1)
        return sums.reshape(len(sums), -1)


class DenseIntegrals(Integrals):
    """On any entity. The factors on a fine rule are first turned into weights of a small one.

    Args:
        tabulate: The functions at points, as `Element.tabulate` gives them.
        degree: That of polynomials that are about as hard to integrate.
    """

    def __init__(
        self, rule: ProductRule, tabulate: Callable[[Floats], Floats], degree: int
    ) -> None:
        super().__init__(rule)
        count = 2 * degree + 1
        lines = [
            composite_gauss(1, count) if len(line.nodes) > count else line for line in rule.lines
        ]
        self._to_small = {
            axis: _interpolation(small, fine)
            for axis, (small, fine) in enumerate(zip(lines, rule.lines, strict=True))
            if small is not fine
        }
        self._small = ProductRule(rule.geometry, rule.entity, lines)
        table = tabulate(self._small.points)
        self._values = table[0]
        self._slopes = np.tensordot(rule.axes, table[1:], 1)
        self._of_unit_factor: dict[tuple[int, int], Floats] = {}

    @cached_property
    def _flux(self) -> Floats:
        """The functions that orthonormal gradients mostly consist of."""
        root = np.sqrt(self._small.weights)[:, None]
        # The hats add up to 1, so the gradients have one direction fewer than the functions.
        gradients = np.linalg.svd(np.vstack(root * self._slopes), full_matrices=False)[0][:, :-1]
        components = np.hstack(np.split(gradients, len(self._slopes)))
        directions, sizes, _ = np.linalg.svd(components, full_matrices=False)
        return directions[:, sizes > 0.5] / root

    def _table(self, functions: int) -> Floats:
        if functions >= 0:
            return self._slopes[functions]
        return self._flux if functions == FLUX else self._values

    def _weights(self, factor: Floats) -> Floats:
        weights = (factor * self.rule.weights).reshape(-1, *self.rule.shape)
        for axis, matrix in self._to_small.items():
            weights = along_axis(weights, matrix, axis + 1)
        return weights.reshape(len(weights), -1, 1)

    def gram(self, terms: Sequence[Term]) -> Floats:
        parts = []
        weighted: dict[int, Floats] = {}
        for factor, left, right in terms:
            if factor.shape[1] == 1:
                parts.append(factor[..., None] * self._unit_gram(left, right))
            else:
                weighted[left] = weighted.get(left, 0) + self._weights(factor) * self._table(right)
        parts += [self._table(left).T @ sums for left, sums in weighted.items()]
        return sum(parts[1:], start=parts[0])

    def _unit_gram(self, left: int, right: int) -> Floats:
        if (left, right) not in self._of_unit_factor:
            weighted = self._weights(np.ones((1, 1)))[0] * self._table(right)
            self._of_unit_factor[left, right] = self._table(left).T @ weighted
        return self._of_unit_factor[left, right]

    def pull_back(self, products: Floats, left: int, right: int) -> Floats:
        sums = np.vecdot(self._table(left) @ products, self._table(right))
        sums = sums.reshape(-1, *self._small.shape)
        for axis, matrix in self._to_small.items():
            sums = along_axis(sums, matrix.T, axis + 1)
        return sums.reshape(len(sums), -1) * self.rule.weights


@lru_cache(maxsize=64)
def _interpolation(small: Line, fine: Line) -> Floats:
    """Lagrange's polynomials of the small rule, at the points of the fine one."""
    degree = len(small.nodes) - 1
    known = legendre.legvander(2 * small.nodes - 1, degree)
    wanted = legendre.legvander(2 * fine.nodes - 1, degree)
    return np.linalg.solve(known.T, wanted.T).T
