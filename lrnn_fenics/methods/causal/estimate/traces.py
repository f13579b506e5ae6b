"""The error of each trace: what the bases, the absorbing sides and unseen rock contribute."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.resolution import TRACE_FLOOR


@dataclass(frozen=True)
class Estimate:
    """One shot's relative errors by cause, for each trace, or for the field as a whole."""

    bases: Floats
    echoes: Floats
    rock: Floats
    scatterer: Floats | None = None
    """Where the rock has its largest unseen feature."""

    @property
    def total(self) -> Floats:
        return np.sqrt(self.bases**2 + self.echoes**2 + self.rock**2)

    def advice(self) -> str:
        """The likely cause of the largest error, and its remedy."""
        worst = self.total.argmax()
        if self.echoes[worst] >= max(self.bases[worst], self.rock[worst]):
            return (
                "echoes from the absorbing sides arrive in time; move those sides further out, "
                "give them a thicker damping layer, or use the harmonic method"
            )
        if self.scatterer is not None and self.rock[worst] >= self.bases[worst]:
            return (
                f"the rock near {format_point(self.scatterer)} changes too sharply for its cell; "
                "use a mesh that follows the feature, or smaller cells there"
            )
        return (
            "the bases do not resolve the field; use smaller cells at corners, at sources and "
            "where the rock or the data are rough, more slabs, or a larger width"
        )


def root_mean_square(values: Floats) -> Floats:
    """Over the first axis, without overflow."""
    scale = np.abs(values).max(initial=0) or 1.0
    return scale * np.sqrt(((values / scale) ** 2).mean(axis=0))


def with_floor(sizes: Floats, strongest: float) -> Floats:
    """What the errors of traces of these sizes are relative to."""
    return np.maximum(sizes, TRACE_FLOOR * strongest or np.inf)


def extrapolation(loss: float, companion_loss: float) -> float:
    """The solution's error over its difference from the companion.

    Their jumps are in a measured ratio ρ. Local errors are in that ratio too, and independent,
    which gives ρ/√(1 − ρ²). Errors that gather on the way are alike and in the ratio ρ², which
    gives ρ²/(1 − ρ²). This bounds both.
    """
    ratio = np.clip(np.sqrt(loss / companion_loss) if companion_loss else 0.5, *tuning.ERROR_RATIOS)
    return float(ratio / (1 - ratio**2))


def field_probes(geometry: Geometry, layer: DampingLayer) -> tuple[Floats, Floats]:
    """Random points outside the layer that stand for the field, and their weights. Collective."""
    comm, cells, rng = geometry.comm, np.arange(geometry.owned), np.random.default_rng(0)
    vertices = geometry.reference.vertices
    each = -(-tuning.FIELD_PROBES // comm.allreduce(geometry.owned))
    points, jacobians = geometry.map(cells, rng.dirichlet(np.ones(len(vertices)), each) @ vertices)
    numbers = np.repeat(geometry.original_index[cells, None], each, axis=1)
    table = np.dstack([points, np.abs(np.linalg.det(jacobians)), numbers])
    undamped = layer.rate(points, np.ones(1)) == 0
    table = table[undamped | (not comm.allreduce(bool(undamped.any())))]
    table = np.vstack(comm.allgather(table))
    table = table[np.argsort(table[:, -1], kind="stable")]
    table = table[rng.permutation(len(table))[: tuning.FIELD_PROBES]]
    return table[:, :-2], np.sqrt(table[:, -2] / table[:, -2].sum())
