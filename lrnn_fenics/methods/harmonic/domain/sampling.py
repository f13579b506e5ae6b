"""A survey of the rock in each cell: how much of it a space of each richness would miss.

u has a kink wherever the modulus has a jump. If a space's slopes cannot follow a part δ of the
modulus's logarithm, the cell is too stiff by about δ².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import comb

import basix
import numpy as np

from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks, groups, label_rows
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain.moduli import MASS, STIFFNESS, Stencil

_POINTS_PER_AXIS = {1: 7, 2: 5, 3: 4}
_MOST_FITTED = {1: 60, 2: 22, 3: 8}
# Rock that is not gridded is probed at about this many points in all, so that little escapes.
_PROBES = 4e5
# Samples along each axis of a pixel, where a formula jumps inside a cell.
_SAMPLES_AT_A_JUMP = 6
# Rough inertia bends u less than a rough modulus does.
_INERTIA = 0.15
# Averaging in series removes the defect of flat layers. About these parts are left of that of
# a fine grid, and of a jump at any angle.
_AFTER_AVERAGING = (0.03, 0.16)


@dataclass(frozen=True)
class Roughness:
    """Arrays by cell.

    Attributes:
        counts: The pieces along each axis that match the rock's detail, (cells, dim).
        smooth_defects: δ² for polynomials of degree 1, 2, …
        piecewise_defects: δ² with enrichment of degree 1, 2, …
        detail: The samples along each axis of a piece that see all the rock, or 1.
        jumps: Whether rock that has no grid jumps inside the cell.
    """

    uniform: Flags
    slowest: Floats
    fastest: Floats
    counts: Ints
    smooth_defects: Floats
    piecewise_defects: Floats
    detail: Floats
    jumps: Flags

    def samples(self, cell: int, points_per_piece: int) -> int:
        """Along each axis of a pixel."""
        gridded = int(np.ceil(self.detail[cell] / points_per_piece - 0.25))
        return max(gridded, _SAMPLES_AT_A_JUMP if self.jumps[cell] else 1)


def measure_roughness(
    whole: WholeMesh, sample: Callable[[Ints, Floats], Floats], steps: Floats, is_constant: bool
) -> Roughness:
    """Collective.

    Args:
        sample: The rows of `moduli` at points (cells, n, dim) in owned cells.
        steps: Those of the finest grid along each axis, or infinity.
    """
    geometry, dim = whole.geometry, whole.geometry.dim
    reference, most = geometry.reference, tuning.MOST_PIECES[dim]
    ends = np.arange(1, dim + 1) if reference.is_simplex else 2 ** np.arange(dim)
    edges, is_gridded = (
        geometry.nodes[:, ends] - geometry.nodes[:, :1],
        np.isfinite(steps).all(),
    )
    sides = np.linalg.norm(edges / steps, axis=2)
    if reference.is_simplex:
        sides[:] = sides.max(axis=1, keepdims=True)
    if is_gridded:
        counts = np.round(sides).clip(1)
        counts = np.ceil(counts / np.ceil(counts / most)).astype(int)
        counts[counts * 1.5 < np.minimum(sides, most)] = most
        # Averaging works piece by piece, so a grid that is fine along one axis needs pieces on all.
        lengths = np.linalg.norm(edges, axis=2)
        even = np.ceil(most * lengths / lengths.max(axis=1, keepdims=True) - 1e-6).astype(int)
        if not reference.is_simplex:
            counts = np.where(
                (sides > _POINTS_PER_AXIS[dim] * counts).any(axis=1)[:, None],
                np.maximum(counts, even),
                counts,
            )
    else:
        share = (_PROBES / geometry.count) ** (1 / dim) / _POINTS_PER_AXIS[dim]
        counts = np.full(sides.shape, 1 if is_constant else int(np.clip(share, 1, 2 * most // 3)))
    detail = (sides / counts).max(axis=1)

    def survey(job: tuple[Ints, Stencil]) -> Floats:
        cells, stencil = job
        rock = sample(cells, stencil.probe_map @ geometry.nodes[cells])
        uniform, rock = _is_uniform(rock), rock.reshape(4, len(cells), len(stencil.weights), -1)
        # What varies inside a pixel is averaged away, and asks nothing of the space.
        rock = rock.mean(axis=3)
        return _summary(uniform, rock, fits(tuple(counts[cells[0]])))

    @cache
    def stencil_for(pieces: tuple[int, ...], samples: int = 1) -> Stencil:
        return Stencil(whole, None, pieces, 1 if is_constant else _POINTS_PER_AXIS[dim], samples)

    @cache
    def fits(pieces: tuple[int, ...]) -> "_Fits":
        return _Fits(reference.cell_type, stencil_for(pieces), int(np.prod(pieces)), max(pieces))

    jobs = []
    samples = np.ceil(detail / _POINTS_PER_AXIS[dim] - 0.25).clip(1).astype(int)
    for _, members in groups(label_rows(counts[whole.owned], samples[whole.owned])):
        first = whole.owned[members[0]]
        stencil = stencil_for(tuple(counts[first]), int(samples[first]))
        jobs += [
            (cells, stencil) for cells in chunks(whole.owned[members], 4e4 / len(stencil.probe_map))
        ]
    fitted, enriched = _MOST_FITTED[dim], tuning.MOST_ENRICHMENT[dim]
    table = np.zeros((len(whole.owned), 9 + fitted + enriched))
    with collective(whole.comm):
        for (cells, _), rows in zip(jobs, threaded(survey, jobs), strict=True):
            table[whole.local[cells]] = rows
    uniform, slowest, fastest, smooth, piecewise = np.split(
        whole.gather(table), [1, 5, 9, 9 + fitted], axis=1
    )
    # The defects of smooth rock fall quickly with the degree.
    jumps = (piecewise[:, -1] > 0.02 * piecewise[:, 0]) & (piecewise[:, -1] > 1e-12)
    jumps &= ~is_gridded
    is_averaged = detail > 2 * _POINTS_PER_AXIS[dim] / 3
    piecewise *= np.select([is_averaged, jumps], _AFTER_AVERAGING, 1.0)[:, None]
    return Roughness(
        uniform[:, 0] > 0, slowest.T, fastest.T, counts, smooth, piecewise, detail, jumps
    )


def _is_uniform(rock: Floats) -> Flags:
    return (np.ptp(rock, axis=2) <= 1e-11 * rock.max(axis=2)).all(axis=0)


def _summary(uniform: Flags, rock: Floats, fits: "_Fits") -> Floats:
    """Rows of `uniform`, `slowest`, `fastest` and the defects, from rock (4, cells, points)."""
    speeds = rock[STIFFNESS] / rock[MASS]
    rows = np.arange(len(uniform))
    extremes = [rock[:, rows, at].T for at in (speeds.argmin(axis=1), speeds.argmax(axis=1))]
    defects = np.zeros((len(uniform), fits.size))
    for row, weight in ((STIFFNESS, 1), (MASS, _INERTIA**2)):
        if (varies := np.ptp(rock[row], axis=1) > 1e-11 * rock[row, :, 0]).any():
            defects[varies] += weight * fits.defects(np.log(rock[row, varies]))
    return np.column_stack([uniform, *extremes, defects])


class _Fits:
    """Orthonormal polynomials at a stencil's points, in order of degree."""

    def __init__(
        self, cell_type: basix.CellType, stencil: Stencil, pieces: int, along: int
    ) -> None:
        self._dim = dim = stencil.points.shape[1]
        self._cell_type, self._stencil, self._pieces, self._along = (
            cell_type,
            stencil,
            pieces,
            along,
        )
        self.size = _MOST_FITTED[dim] + tuning.MOST_ENRICHMENT[dim]
        self._bases: tuple[Floats, Floats] | None = None

    def _basis(self, points: Floats, weights: Floats, degree: int) -> Floats:
        legendre = basix.PolynomialType.legendre
        table = basix.tabulate_polynomials(legendre, self._cell_type, degree, points)
        if len(table) > comb(
            degree + self._dim, degree
        ):  # A cube's come by the degree on each axis.
            totals = np.indices((degree + 1,) * self._dim).sum(axis=0).ravel()
            table = table[np.argsort(totals, kind="stable")[: comb(degree + self._dim, degree)]]
        return np.linalg.qr(np.sqrt(weights)[:, None] * table.T)[0]

    def defects(self, values: Floats) -> Floats:
        """Mean squares of what slopes of each richness leave of values (cells, points)."""
        dim, weights, per_axis = self._dim, self._stencil.weights, _POINTS_PER_AXIS[self._dim]
        enriched = tuning.MOST_ENRICHMENT[dim]
        degree = min(_MOST_FITTED[dim] - 1, max(per_axis - 2, self._along * per_axis // 2))
        if self._bases is None:
            piece = Subdivision((1,) * dim, len(basix.geometry(self._cell_type)) == dim + 1)
            whole = self._basis(self._stencil.points, weights, degree)
            self._bases = whole, self._basis(*piece.rule(per_axis), enriched - 1)
        whole, local = self._bases
        values = (values - values.mean(axis=1, keepdims=True)) * np.sqrt(weights / weights.sum())
        sizes = np.array([comb(p + dim, dim) for p in range(_MOST_FITTED[dim])])
        parts = values @ whole
        smooth = _leftovers(values, parts)[:, np.minimum(sizes, whole.shape[1]) - 1]
        # Enrichment comes on top of a network, which takes the smoothest part.
        low = sizes[min(degree, 5)]
        rest = (values - parts[:, :low] @ whole[:, :low].T).reshape(len(values), self._pieces, -1)
        piecewise = _leftovers(rest, rest @ local).sum(axis=1)[:, sizes[:enriched] - 1]
        if self._along * per_axis // 2 < per_axis:  # Too few points to fit: go by the trend.
            ratio = (smooth[:, degree] / (smooth[:, degree - 1] + 1e-300))[:, None]
            smooth[:, degree:] *= ratio ** np.arange(smooth.shape[1] - degree)
        return np.hstack([smooth, piecewise])


def _leftovers(values: Floats, parts: Floats) -> Floats:
    return ((values**2).sum(axis=-1, keepdims=True) - np.cumsum(parts**2, axis=-1)).clip(0)
