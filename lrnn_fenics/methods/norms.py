"""Errors against an exact solution."""

import numpy as np

from lrnn_fenics.features.base import RATE, VALUE, gradient
from lrnn_fenics.features.spaces import LocalSpaces
from lrnn_fenics.geometry.cells import Geometry, Rule
from lrnn_fenics.geometry.reference import quadrature, time_rule
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups
from lrnn_fenics.problem.problem import ExactSolution

_NORMS = ("l2", "h1", "l2_final", "h1_final")
_TABLE_ENTRIES = 4e6


class ErrorNorms:
    """Sums up relative errors, as in the paper.

    Over space-time, H¹ is the seminorm of (u_t, ∇u); at the final time it is that of ∇u.
    """

    def __init__(self, exact: ExactSolution, geometry: Geometry) -> None:
        self._exact = exact
        self._geometry = geometry
        # For each norm, this rank's integrals of the error squared and the solution squared.
        self.squares: Floats = np.zeros((len(_NORMS), 2))

    def add(
        self, cells: Ints, rule: Rule, times: Floats, time_weights: Floats | None, jet: list[Floats]
    ) -> None:
        """Add u, u_t and each component of ∇u, (cells, n, times), at the rule's points.

        Without `time_weights`, they are the values at the final time.
        """
        fields = [self._exact.u, self._exact.velocity, *self._exact.gradient]
        dim = len(self._exact.gradient)
        if time_weights is None:
            names = ["l2_final", ""] + ["h1_final"] * dim  # No final norm has u_t.
            time_weights = np.ones(1)
        else:
            names = ["l2", "h1"] + ["h1"] * dim
        for name, field, values in zip(names, fields, jet, strict=True):
            if name:
                exact = field(times, rule.points[:, :, None], cells[:, None, None])
                error = np.vdot(rule.weights, (values - exact) ** 2 @ time_weights)
                size = np.vdot(rule.weights, exact**2 @ time_weights)
                self.squares[_NORMS.index(name)] += [error, size]

    def add_slabs(
        self, spaces: LocalSpaces, first: int, weights: Floats, points_per_axis: int, last: bool
    ) -> None:
        """Add consecutive slabs from `first` on, with weights (slabs, owned cells, width)."""
        nodes, node_weights = time_rule(points_per_axis)
        starts = spaces.duration * (first + np.arange(len(weights)))
        times = (starts[:, None] + (nodes + 1) * spaces.duration / 2).ravel()
        time_weights = np.tile(node_weights * spaces.duration / 2, len(weights))
        self._add_tabulated(
            spaces, weights, points_per_axis, nodes=nodes, times=times, time_weights=time_weights
        )
        if last:
            end = starts[-1:] + spaces.duration
            self._add_tabulated(
                spaces,
                weights[-1:],
                points_per_axis,
                nodes=np.ones(1),
                times=end,
                time_weights=None,
            )

    def _add_tabulated(
        self,
        spaces: LocalSpaces,
        weights: Floats,
        points_per_axis: int,
        nodes: Floats,
        times: Floats,
        time_weights: Floats | None,
    ) -> None:
        geometry = self._geometry
        derivatives = [VALUE, RATE, *gradient(geometry.dim)]
        point_count = len(quadrature(geometry.reference.cell_type, points_per_axis)[1])
        owned = slice(geometry.owned)
        for label, members in groups(spaces.basis_of_cell[owned]):
            shapes = geometry.shapes[members]
            per_cell = len(times)
            if (shapes != shapes[0]).any():
                members = members[np.argsort(shapes, kind="stable")]
                per_cell += len(nodes) * spaces.bases[label].features.width
            for cells in chunks(members, _TABLE_ENTRIES / (point_count * per_cell)):
                rule = geometry.cell_rule(cells, points_per_axis)
                tables = spaces.tabulate(cells, nodes, rule.points, derivatives)
                jet = [_combine(table, weights[:, cells]) for table in tables]
                self.add(cells, rule, times, time_weights, jet)

    def result(self) -> dict[str, float]:
        """The norms; one is absolute where the exact solution's vanishes. Collective."""
        totals = zip(_NORMS, self._geometry.comm.allreduce(self.squares), strict=True)
        return {name: float(np.sqrt(error / (size or 1.0))) for name, (error, size) in totals}


def _combine(table: Floats, weights: Floats) -> Floats:
    """Values (cells, n, slabs · times) from weights (slabs, cells, width)."""
    count, points, times, width = table.shape
    slabs, cells = weights.shape[:2]
    columns = weights[..., :width].swapaxes(0, 1).reshape(count, -1, width)
    values = (columns @ table.reshape(count, -1, width).mT).reshape(cells, slabs, points, times)
    return values.swapaxes(1, 2).reshape(cells, points, -1)
