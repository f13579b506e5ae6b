"""What the rock would scatter that quadrature does not see, such as a small inclusion.

The solution and its embedded solution share one rule, so their difference cannot show it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import bounding_box, search
from lrnn_fenics.geometry.sampling import grid_spacing
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.fields import FiniteElementField
from lrnn_fenics.problem.narrow import narrow_points
from lrnn_fenics.problem.problem import Problem

# Contrasts below this are ignored. Features are measured in these multiples of a cell's radius.
_LEAST_CONTRAST = 1e-3
_STEPS = np.geomspace(1e-7, 1, 48)
_MOST_SCATTERERS = 64


@dataclass(frozen=True)
class Scatterers:
    """Points (n, dim), with the wavenumber and the unseen contrast times volume at each."""

    points: Floats
    wavenumbers: Floats
    volumes: Floats

    @classmethod
    def of(cls, analysis: Analysis, rule: int) -> Self:
        """For a `rule` of so many points along an axis. Collective."""
        problem = analysis.problem
        geometry = analysis.geometry
        omega = max(analysis.spectrum.median, analysis.data_frequency / 2, 1 / problem.end)
        is_uniform = analysis.rock.uniform[: geometry.owned]

        def contrast(x: Floats, cells: Ints) -> np.ndarray:
            """The logarithms of the equation's two complex coefficients, (2, cells, n)."""
            rock = problem.coefficients(x, cells)
            inertia = 1 - 1j * rock.gamma / omega
            stiffness = rock.speed**2 + 1j * omega * rock.eta
            return np.log(rock.weight(problem.field) * np.stack([inertia, stiffness]))

        comm = geometry.comm
        dim = geometry.dim
        points = _sharpest_points(problem, geometry)
        location = search(geometry, points)
        volumes = np.zeros(geometry.owned)
        places = geometry.centres[: geometry.owned].copy()
        with collective(comm):
            # Rules for grids see every node by design.
            varying = np.flatnonzero(~is_uniform & np.isinf(grid_spacing(problem)))
            for cells in chunks(varying, 1e5 / rule**dim):
                used, finer = (
                    np.vecdot(r.weights, contrast(r.points, cells))
                    for r in (geometry.cell_rule(cells, n) for n in (rule, 3 * rule // 2 + 1))
                )
                volumes[cells] = np.abs(used - finer).sum(axis=0)
            for point, cell in zip(points[location.points], location.cells[:, None], strict=True):
                seen = contrast(geometry.cell_rule(cell, rule).points, cell)[:, 0]
                steps = geometry.radii[cell] * _STEPS
                lines = point + np.vstack([np.eye(dim), -np.eye(dim)])[:, None] * steps[:, None]
                inside = _holds(geometry, cell, lines.reshape(-1, dim)).reshape(2 * dim, -1)
                x = geometry.just_inside(
                    cell, np.where(inside[..., None], lines, point).reshape(1, -1, dim)
                )
                around = contrast(x, cell).reshape(2, 2 * dim, -1)
                here = around[:, :1, 0]
                gap = np.abs(seen - here).sum(axis=0).min()
                alike = inside & (np.abs(around - here[..., None]).sum(axis=0) < gap / 2)
                extents = (
                    (np.cumprod(alike, axis=1) * steps).max(axis=1).reshape(2, dim).sum(axis=0)
                )
                # Smooth rock also differs a little from the nearest sample, but not this much.
                hidden = gap > max(_LEAST_CONTRAST, np.abs(seen - seen[:, :1]).sum(axis=0).max())
                if hidden and gap * extents.prod() > volumes[cell]:
                    volumes[cell] = gap * extents.prod()
                    places[cell] = point
        k = np.abs(analysis.rock.slowest.wavenumber(1j * omega))[: geometry.owned]
        table = np.vstack(comm.allgather(np.column_stack([places, k, volumes])[volumes > 0]))
        table = table[np.lexsort(table.T)][-_MOST_SCATTERERS:]
        return cls(table[:, :dim], table[:, dim], table[:, -1])

    def errors(self, sources: Floats, receivers: Floats, reach: float) -> Floats:
        """Born's approximation to each receiver's error, relative to the direct wave.

        Args:
            sources: Their positions; there may be none.
            reach: The longest way that a wave can go in the time.
        """
        dim = receivers.shape[1]
        k = self.wavenumbers
        out = np.linalg.norm(receivers[:, None] - self.points, axis=-1)
        inward = np.linalg.norm(sources[:, None] - self.points, axis=-1).min(axis=0, initial=np.inf)
        timely = out + np.nan_to_num(inward, posinf=0) < reach
        spreading = (1 + 2 * np.pi * k * np.minimum(out, inward)) ** ((1 - dim) / 2)
        return np.linalg.norm(k**dim * self.volumes / 2 * spreading * timely, axis=1)


def _sharpest_points(problem: Problem, geometry: Geometry) -> Floats:
    """On the narrow features of the rock's formulas and callables; the same on every rank."""
    low, high = (np.append(0.0, corner) for corner in bounding_box(geometry))
    found = [np.zeros((0, 1 + geometry.dim))]
    with collective(geometry.comm):
        for field in dict.fromkeys(problem.material_fields):
            on_mesh = field.spacing or isinstance(field, FiniteElementField)
            if field.constant is None and not on_mesh:
                found.append(narrow_points(field, low, high, _LEAST_CONTRAST))
    return np.vstack(found)[:, 1:]


def _holds(geometry: Geometry, cell: Ints, points: Floats) -> Floats:
    reference = geometry.pull_back(np.repeat(cell, len(points)), points)
    return geometry.reference.heights(reference).max(axis=1) < 1e-9
