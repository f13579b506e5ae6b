"""A wave field given by discontinuous Lagrange elements at time steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import basix
import numpy as np

from lrnn_fenics.errors import not_kept
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, Ints, groups


def lagrange_element(cell_type: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(
        basix.ElementFamily.P, cell_type, degree, variant, discontinuous=True
    )


def shape_functions(geometry: Geometry, degree: int, cells: Ints, points: Floats) -> Floats:
    """Shape (n, nodes), for one point in each cell."""
    element = lagrange_element(geometry.reference.cell_type, degree)
    if not len(cells):
        return np.zeros((0, element.dim))
    return element.tabulate(0, geometry.pull_back(cells, points))[0, :, :, 0]


def between_steps(start: Floats, end: Floats, fractions: Floats, step: float) -> Floats:
    """Hermite's cubic, shape (times, n), through (u, u_t), shape (2, n), at a step's two ends."""
    s = fractions[:, None]
    from_start = (1 - s) ** 2 * ((1 + 2 * s) * start[0] + s * step * start[1])
    from_end = s**2 * ((3 - 2 * s) * end[0] - (1 - s) * step * end[1])
    return from_start + from_end


@dataclass(frozen=True)
class NodalField:
    """`states` has u and u_t, shape (owned cells, 2, nodes), after each step that was kept."""

    geometry: Geometry
    degree: int
    step: float
    steps: int
    states: Mapping[int, Floats]

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        values = np.zeros((len(times), len(cells)))
        table = shape_functions(self.geometry, self.degree, cells, points)
        for index, rows in groups(interval_of(times, self.step, self.steps)):
            if not {index, index + 1} <= self.states.keys():
                raise not_kept(times[rows[0]])
            start = np.einsum("cfn,cn->fc", self.states[index][cells], table)
            end = np.einsum("cfn,cn->fc", self.states[index + 1][cells], table)
            values[rows] = between_steps(start, end, times[rows] / self.step - index, self.step)
        return values
