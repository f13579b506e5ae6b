"""Where errors are measured, and what echoes and unseen rock add to them there."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.analysis import TRACE_FLOOR, Analysis
from lrnn_fenics.methods.estimates.echoes import Echoes
from lrnn_fenics.methods.estimates.scatter import Scatterers
from lrnn_fenics.problem.sources import PointSource

# Without receivers, the field is measured at this many points; more only cost time.
_FIELD_PROBES = 128


class ModelErrors:
    """Creating it is collective; every rank then holds all of it.

    Args:
        points_per_axis: Those of the method's quadrature.
        interval: How its sponge acts; see `Bounce`.

    Attributes:
        points: The receivers; or without any, points that stand for the field with the weights
            `shares`.
        side_probes: The points at which the field must be recorded, to tell its echoes.
    """

    def __init__(self, analysis: Analysis, points_per_axis: int, interval: float | None) -> None:
        receivers = analysis.problem.receivers
        self.shares = None
        if receivers is None:
            self.points, self.shares = _field_probes(analysis.geometry, analysis.layer)
        else:
            self.points = receivers.positions
        self._echoes = Echoes(analysis, self.points, interval)
        self.side_probes = self._echoes.probes
        self.scatterers = Scatterers.of(analysis, points_per_axis)
        self._reach = float(analysis.reach(analysis.problem.end))

    def echoes(
        self, shot: Sequence[PointSource], channels: Ints, times: Floats, waves: Floats
    ) -> Floats:
        """Their root mean square at some of the points, from `waves` (times, side probes)."""
        scale = np.abs(waves).max() or 1.0
        return scale * self._echoes.sizes(shot, channels, times, waves / scale)

    def unseen_rock(self, shot: Sequence[PointSource]) -> Floats:
        """The relative error at each of the points."""
        positions = np.reshape([source.position for source in shot], (-1, self.points.shape[1]))
        return self.scatterers.errors(positions, self.points, self._reach)


def root_mean_square(values: Floats) -> Floats:
    """Over the first axis, without overflow."""
    scale = np.abs(values).max(initial=0) or 1.0
    return scale * np.sqrt(((values / scale) ** 2).mean(axis=0))


def with_floor(sizes: Floats, strongest: float) -> Floats:
    """What the errors of traces of these sizes are relative to."""
    return np.maximum(sizes, TRACE_FLOOR * strongest or np.inf)


def _field_probes(geometry: Geometry, layer: DampingLayer) -> tuple[Floats, Floats]:
    """Random points outside the layer that stand for the field, and their weights. Collective."""
    comm = geometry.comm
    cells = np.arange(geometry.owned)
    rng = np.random.default_rng(0)
    vertices = geometry.reference.vertices
    each = -(-_FIELD_PROBES // comm.allreduce(geometry.owned))
    points, jacobians = geometry.map(cells, rng.dirichlet(np.ones(len(vertices)), each) @ vertices)
    numbers = np.repeat(geometry.original_index[cells, None], each, axis=1)
    table = np.dstack([points, np.abs(np.linalg.det(jacobians)), numbers])
    undamped = layer.rate(points, np.ones(1)) == 0
    table = table[undamped | (not comm.allreduce(bool(undamped.any())))]
    table = np.vstack(comm.allgather(table))
    table = table[np.argsort(table[:, -1], kind="stable")]
    table = table[rng.permutation(len(table))[:_FIELD_PROBES]]
    return table[:, :-2], np.sqrt(table[:, -2] / table[:, -2].sum())
