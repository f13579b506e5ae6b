"""Finding the cells whose blocks are equal."""

import numpy as np

from lrnn_fenics.geometry.cells import NO_NEIGHBOUR
from lrnn_fenics.linalg.arrays import Flags, Ints, label_rows
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.boundaries import Robin


class CellKinds:
    """Labels that are equal where blocks are. `bases` labels the basis of each local cell.

    Attributes:
        cells: For each local cell: its shape, rock and basis.
        conditions: For each facet of an owned cell, its boundary condition, or INTERIOR.
        facets: For each facet of an owned cell: the cell and what lies beyond.
        rows: For each owned cell: all of its facets.
        transfers: Those, and its place in the damping layer.
        damped: Whether an owned cell reaches into the damping layer.
    """

    def __init__(self, analysis: Analysis, bases: Ints) -> None:
        problem = analysis.problem
        geometry = analysis.geometry
        layer = analysis.layer
        owned = np.arange(geometry.owned)
        self.cells: Ints = label_rows(geometry.shapes, analysis.rock.labels(), bases)
        self.conditions: Ints = analysis.conditions
        neighbours = geometry.neighbours
        inner = neighbours != NO_NEIGHBOUR
        steps = geometry.centres[neighbours] - geometry.centres[owned, None]
        steps = np.floor(1e6 * steps / geometry.radii[owned, None, None] + 0.377) * inner[..., None]
        varying = [isinstance(c, Robin) and c.kappa.constant is None for c in problem.conditions]
        singled_out = np.where(~inner & np.array(varying)[self.conditions], -2 - owned[:, None], -1)
        self.facets: Ints = label_rows(
            np.repeat(self.cells[owned], neighbours.shape[1]),
            np.where(inner, self.cells[neighbours], singled_out).ravel(),
            self.conditions.ravel(),
            steps.reshape(-1, geometry.dim),
        ).reshape(neighbours.shape)
        self.rows: Ints = label_rows(self.facets)
        self.transfers: Ints = self.rows
        self.damped: Flags = np.zeros(geometry.owned, dtype=bool)
        if layer:
            points = np.hstack([geometry.cell_rule(owned, 3).points, geometry.nodes[owned]])
            rates = np.floor(1e9 * layer.rate(points, geometry.radii[owned, None]) + 0.377)
            self.damped = rates.any(axis=1)
            self.transfers = label_rows(self.rows, rates)
