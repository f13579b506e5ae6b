"""Lagrange elements that show a wave field within a tolerance, the same ones at all times."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.features.harmonic_field import HarmonicField
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.nodal_field import NodalField
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.projection import Pieces, Projector, WaveField, node_count

# The part of the tolerance to aim for, since only some times are tried.
_AIM = 0.5
# A cell whose error is this part of its share of that aim needs no higher degree.
_SETTLED = 0.4
# A snapshot that is weaker than this part of the strongest is measured against that, as a trace is.
_FLOOR = 1e-3
# DOLFINx takes seconds to make elements of these degrees, and far longer for higher ones.
_HIGHEST = {
    "interval": 256,
    "triangle": 48,
    "quadrilateral": 48,
    "tetrahedron": 18,
    "hexahedron": 13,
}
_MOST_VALUES = 2e7
_EVEN_TIMES = 16
_EARLY_TIMES = 6
# So many halvings leave a piece's points distinct in double precision.
_MOST_HALVINGS = 24


@dataclass(frozen=True)
class Snapshots:
    """Polynomials of one degree on some pieces. All is collective.

    Attributes:
        floor: The least squared norm that an error is measured against.
    """

    field: WaveField
    tolerance: float
    pieces: Pieces
    degree: int
    floor: float

    @property
    def size(self) -> int:
        """The nodes on all ranks."""
        geometry = self.pieces.geometry
        return geometry.comm.allreduce(len(self.pieces)) * node_count(
            geometry.reference, self.degree
        )

    def values(self, times: Floats, nodes: Floats) -> tuple[Floats, Floats]:
        """u (times, pieces, nodes) at nodes of the reference cell, and the relative errors."""
        geometry = self.pieces.geometry
        values = np.zeros((len(times), len(self.pieces), len(nodes)))
        errors = np.zeros(values.shape[:2])
        sizes = np.zeros(values.shape[:2])
        rows = np.arange(len(self.pieces))
        count = geometry.comm.allreduce(len(rows))
        # Most cells are quiet at any one time, and a low degree is far cheaper.
        for degree in _rungs(self.degree, ratio=2.5):
            with collective(geometry.comm), blas_threads(1):
                projector = Projector(geometry.reference, degree)
                table = projector.tabulate(nodes)
                for fit in projector.fits(self.field, times, self.pieces[rows]):
                    values[:, rows[fit.rows]] = fit.weights @ table
                    errors[:, rows[fit.rows]] = fit.errors[..., -1]
                    sizes[:, rows[fit.rows]] = fit.sizes
            norms = self._norms(sizes)
            share = (_SETTLED * _AIM * self.tolerance) ** 2 * norms[:, None] / count
            rows = np.flatnonzero((errors > share).any(axis=0))
            if not geometry.comm.allreduce(len(rows)):
                break
        return values, np.sqrt(geometry.comm.allreduce(errors.sum(axis=1)) / norms)

    def subdivided(self, times: Floats, most: int) -> "Snapshots":
        """With the worst pieces halved until it keeps the tolerance, or has `most` pieces."""
        geometry = self.pieces.geometry
        comm = geometry.comm
        projector = Projector(geometry.reference, self.degree)
        pieces = self.pieces
        errors, sizes = self._measure(projector, times, pieces)
        for _ in range(_MOST_HALVINGS):
            shares = errors / ((_AIM * self.tolerance) ** 2 * self._norms(sizes)[:, None])
            misses = comm.allreduce(shares.sum(axis=1)) > 1
            blame = shares[misses].max(axis=0, initial=0)
            ranked = np.sort(np.concatenate(comm.allgather(blame)))[::-1]
            room = (most - len(ranked)) // (2**geometry.dim - 1)
            if not misses.any() or room < 1:
                break
            least = max(ranked[0] / 16, ranked[:room][-1])
            # The margin halves pieces that are alike, whatever their rounding on each rank.
            is_cut = blame >= 0.999 * least
            halves = pieces[is_cut].halved()
            new_errors, new_sizes = self._measure(projector, times, halves)
            pieces = pieces[~is_cut] + halves
            errors = np.hstack([errors[:, ~is_cut], new_errors])
            sizes = np.hstack([sizes[:, ~is_cut], new_sizes])
        return replace(self, pieces=pieces)

    def _measure(
        self, projector: Projector, times: Floats, pieces: Pieces
    ) -> tuple[Floats, Floats]:
        """The squared errors and norms, (times, pieces)."""
        errors = np.zeros((len(times), len(pieces)))
        sizes = np.zeros_like(errors)
        with collective(pieces.geometry.comm), blas_threads(1):
            for fit in projector.fits(self.field, times, pieces):
                errors[:, fit.rows] = fit.errors[..., -1]
                sizes[:, fit.rows] = fit.sizes
        return errors, sizes

    def _norms(self, sizes: Floats) -> Floats:
        return np.maximum(self.pieces.geometry.comm.allreduce(sizes.sum(axis=1)), self.floor)


def choose_degree(
    field: WaveField, geometry: Geometry, times: Floats, tolerance: float, degrees: range
) -> Snapshots:
    """The lowest of `degrees` that keeps the tolerance at `times`, where any can. Collective."""
    comm = geometry.comm
    cells = Pieces.whole(geometry)
    count = comm.allreduce(len(cells))
    highest = degrees[-1]
    rows = np.arange(len(cells))
    sizes = np.zeros((len(times), len(cells)))
    settled = np.zeros((len(times), highest + 1))
    for rung in _rungs(highest, ratio=1.6):
        errors = np.zeros((len(times), len(rows), rung + 1))
        with collective(comm), blas_threads(1):
            for fit in Projector(geometry.reference, rung).fits(field, times, cells[rows]):
                errors[:, fit.rows] = fit.errors
                sizes[:, rows[fit.rows]] = fit.sizes
        norms = comm.allreduce(sizes.sum(axis=1))[:, None]
        floor = max(_FLOOR**2 * norms.max(), np.sqrt(np.finfo(float).tiny))
        aims = (_AIM * tolerance) ** 2 * np.maximum(norms, floor)
        is_open = (errors[..., -1] > _SETTLED**2 * aims / count).any(axis=0)
        settled += np.pad(errors[:, ~is_open].sum(axis=1), ((0, 0), (0, highest - rung)), "edge")
        rows = rows[is_open]
        if not comm.allreduce(len(rows)):
            totals = comm.allreduce(settled)
            break
    else:
        totals = comm.allreduce(settled + errors[:, is_open].sum(axis=1))
        # In 1-D a source leaves only a kink, and high degrees are cheap.
        if geometry.dim > 1 and (totals[:, -1:] > aims / _AIM**2).any():
            totals = comm.allreduce(settled + _without_singular(errors[:, is_open]).sum(axis=1))
    too_low = np.flatnonzero((totals > aims).any(axis=0)).max(initial=0)
    return Snapshots(
        field=field,
        tolerance=tolerance,
        pieces=cells,
        degree=int(np.clip(too_low + 1, degrees[0], highest)),
        floor=floor,
    )


def _without_singular(errors: Floats) -> Floats:
    """Squared errors by degree, less the part that falls only as 1 / degree.

    That is what a point source leaves. It is no reason to raise the degree of all cells in vain.
    """
    count = errors.shape[-1]
    slow_fall = 2 * count / np.arange(1, count + 1)
    return (errors - errors[..., -1:] * slow_fall**2).clip(0)


def _rungs(highest: int, ratio: float) -> list[int]:
    """Degrees to try in turn."""
    rungs = [highest]
    while rungs[0] / ratio >= 3:
        rungs.insert(0, int(rungs[0] / ratio))
    return rungs


def affordable_degrees(geometry: Geometry, lowest: int) -> range:
    """Those of a `Function` on the whole mesh."""
    topology = geometry.mesh.topology
    cells = topology.index_map(geometry.dim).size_global
    highest = _HIGHEST[topology.cell_name()]
    while highest > lowest and cells * node_count(geometry.reference, highest) > _MOST_VALUES:
        highest -= 1
    return range(lowest, highest + 1)


def trial_times(field: WaveField, end: float) -> Floats:
    """Times that stand for all at which the field was kept."""
    kept = _kept_times(field)
    # Waves are sharpest early, before they spread and are damped.
    early = np.geomspace(0.1, 1, _EARLY_TIMES, endpoint=False) * 0.15
    # The power keeps the times from falling in step with a wave.
    shares = np.append(early, np.linspace(0, 1, _EVEN_TIMES) ** 1.1)
    if kept is None:
        return end * shares
    if len(kept) <= len(shares):
        return kept
    return np.unique(kept[np.round(shares * (len(kept) - 1)).astype(int)])


def _kept_times(field: WaveField) -> Floats | None:
    """None stands for all."""
    if isinstance(field, HarmonicField):
        return None if field.instants is None else np.unique(field.instants)
    if isinstance(field, NetworkField) and len(field.weights) < field.slabs:
        slabs = np.array(sorted(field.weights))
        return field.spaces[0].duration * (slabs[:, None] + [1e-6, 0.5, 1]).ravel()
    if isinstance(field, NodalField) and len(field.states) <= field.steps:
        steps = [step for step in sorted(field.states) if step + 1 in field.states]
        return field.step * (np.array(steps) + 0.5)
    return None
