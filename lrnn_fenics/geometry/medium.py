"""A survey of the rock in each cell."""

import basix
import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, label_rows
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem

_PROBES_PER_AXIS = {1: 24, 2: 8, 3: 5}
_MOST_POINTS_PER_AXIS = {1: 200, 2: 40, 3: 14}
_POINTS_PER_GRID_INTERVAL = 3
_MOST_DETAIL = {1: 20, 2: 9, 3: 4}
_LEGENDRE = basix.PolynomialType.legendre


class Medium:
    """Samples the coefficients in every local cell. Creating it is collective.

    Attributes:
        slowest: The coefficients at each cell's slowest point.
        fastest: Each cell's largest speed, with its largest γ, η and ρ.
        uniform: Whether the coefficients are constant in each cell.
        labels: Equal for cells whose coefficients are equal, point by point.
        weighted: Whether the equation's weight m differs from 1 anywhere.
        spacing: That of the finest grid, or infinity.
        points_per_axis: The quadrature that the coefficients need, whatever the basis.
    """

    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        self.dim = dim = geometry.dim
        self.points_per_axis = 1
        self.spacing = min(
            (f.spacing for f in problem.material_fields if f.spacing), default=np.inf
        )
        if np.isfinite(self.spacing):
            sides = 2 * np.linalg.norm(geometry.jacobians, axis=1).max(initial=0)
            intervals = max(geometry.comm.allgather(sides)) / self.spacing
            wanted = int(np.ceil(_POINTS_PER_GRID_INTERVAL * intervals - 1e-6))
            self.points_per_axis = min(wanted, _MOST_POINTS_PER_AXIS[dim])
        count = 1
        if any(field.constant is None for field in problem.material_fields):
            count = max(self.points_per_axis, _PROBES_PER_AXIS[dim])
        points, weights = quadrature(geometry.reference.cell_type, count)
        # Probes next to the vertices catch an interface that only clips a corner.
        vertices = geometry.reference.vertices
        probes = np.vstack([points, vertices + 1e-6 * (vertices.mean(axis=0) - vertices)])
        polynomials = [
            basix.tabulate_polynomials(_LEGENDRE, geometry.reference.cell_type, degree, points)
            for degree in range(min(count - 1, _MOST_DETAIL[dim]))
        ]
        self._leftovers = np.zeros((geometry.count, len(polynomials)))

        slowest, fastest = np.empty((2, 4, geometry.count))
        self.uniform: Flags = np.empty(geometry.count, dtype=bool)
        digests = np.empty((geometry.count, 2))
        mixing = np.random.default_rng(0).uniform(1, 2, (4 * len(probes), 2))
        with collective(geometry.comm):
            for cells in chunks(np.arange(geometry.count), 1e6 / len(probes)):
                sampled = problem.coefficients(geometry.map(cells, probes)[0], cells)
                values = rounded(
                    np.stack([sampled.speed, sampled.gamma, sampled.eta, sampled.density])
                )
                slowest[:, cells] = values[:, np.arange(len(cells)), values[0].argmin(axis=1)]
                fastest[:, cells] = values.max(axis=2)
                spread = np.ptp(values, axis=2)
                self.uniform[cells] = (spread <= 1e-10 * fastest[:, cells]).all(axis=0)
                relative = values / np.where(fastest[:, cells] > 0, fastest[:, cells], 1)[..., None]
                digests[cells] = rounded(np.hstack(list(relative)) @ mixing)
                varying = ~self.uniform[cells]
                speed, density = np.log(values[[0, 3]][:, varying, : len(points)])
                logs = np.stack([2 * speed, density])
                for degree, table in enumerate(polynomials):
                    rest = logs - (logs * weights) @ table.T @ table
                    self._leftovers[cells[varying], degree] = np.sqrt(
                        (rest**2).sum(axis=0) @ weights / weights.sum()
                    )
        self.slowest, self.fastest = Coefficients(*slowest), Coefficients(*fastest)
        unit = (
            problem.field == "displacement" and (slowest[3] == 1).all() and (fastest[3] == 1).all()
        )
        self.weighted = bool(geometry.comm.allreduce(not unit))
        self.labels: Ints = label_rows(fastest.T, digests)

    def degrees_needed(self, level: float) -> Ints:
        """For each cell, the polynomial degree that follows ξ² and ρ to `level`, if any does."""
        return (self._leftovers > level).sum(axis=1)

    def resolves(self, level: float) -> bool:
        """Whether the largest degree that is ever used follows ξ² and ρ to within `level`."""
        return not (self._leftovers[:, -1:] > level).any()

    def rock(self, cells: Ints | int | slice) -> Floats:
        """(ξ, γ, η), along the last axis, at the slowest point of the cells."""
        rock = self.slowest
        return np.stack([rock.speed[cells], rock.gamma[cells], rock.eta[cells]], axis=-1)


def rounded(values: Floats) -> Floats:
    """Round to 13 digits, so that values that differ by rounding error compare equal."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**43) / 2.0**43, exponents)
