"""Echoes from absorbing sides: the wave that is recorded there, sent on by ray theory."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import Padding, facet_centres, strength_of
from lrnn_fenics.geometry.reflection import Bounce, damping
from lrnn_fenics.geometry.support import data_strengths
from lrnn_fenics.geometry.travel import TravelTimes, front_speeds
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.problem.boundaries import Absorbing
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

# Facets that face this much alike belong to one side; a probe is compared with this many others.
_SAME_SIDE, _NEIGHBOURS = 0.7, 9


class Echoes:
    """Creating it is collective; every rank then holds all of it.

    Args:
        fastest: The rock of each local cell.
        omega: The highest frequency that matters.
        sources: Those of all shots.
        listeners: The points (n, dim) at which echoes count.
        level: The part of a wavelet's peak at which it counts as begun.

    Attributes:
        probes: Points (m, dim) on the sides, or on the inner faces of their layers, from which an
            echo could arrive in time.
    """

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        fastest: Coefficients,
        omega: float,
        sources: Sequence[PointSource],
        listeners: Floats,
        level: float,
    ) -> None:
        self._end, self._listeners, comm = problem.end, listeners, geometry.comm
        self.probes = np.zeros((0, geometry.dim))
        speeds = front_speeds(fastest, omega)
        points, normals, rows = _open_facets(problem, geometry, fastest, speeds)
        if not len(points):
            return
        owned = slice(geometry.owned)
        self._travel = TravelTimes(comm, geometry.centres[owned], speeds[owned])
        strengths = data_strengths(problem, geometry, certain=False)
        table = np.vstack(comm.allgather(np.column_stack([strengths, geometry.centres[owned]])))
        self._data_origins = _spread_out(table[table[:, 0] > 0.5 * table[:, 0].max(), 1:])
        arrivals = self._travel.between(listeners, points)
        if sources and not table[:, 0].any():
            arrivals += self._travel.between(np.array([s.position for s in sources]), points)
            arrivals += min(source.wavelet.onset(level) for source in sources)
        kept = np.flatnonzero(arrivals < problem.end)
        if len(kept) > tuning.SIDE_PROBES:
            kept = np.sort(np.random.default_rng(0).choice(kept, tuning.SIDE_PROBES, replace=False))
        self.probes, self._normals, self._rows = points[kept], normals[kept], rows[kept]
        if len(kept):
            others = KDTree(self.probes).query(
                self.probes, range(1, 1 + min(len(kept), _NEIGHBOURS))
            )[1]
            alike = np.vecdot(self._normals[others], self._normals[:, None]) > _SAME_SIDE
            self._beside = np.where(alike, others, np.arange(len(kept))[:, None])
            self._returns: dict[int, Floats] = {}

    def sizes(
        self, shot: Sequence[PointSource], heard: Ints, times: Floats, waves: Floats
    ) -> Floats:
        """The echoes' root mean square at the `heard` listeners, from `waves` (times, probes)."""
        origins = np.vstack([self._data_origins, *(source.position for source in shot)])
        sizes = np.zeros((len(heard), len(origins)))
        for row, listener in zip(sizes, heard.tolist(), strict=True):
            at = self._listeners[listener]
            if listener not in self._returns:
                self._returns[listener] = self._travel.between(at[None], self.probes)
            deadlines = self._end - self._returns[listener]
            for index, origin in enumerate(origins):
                # By Fermat's principle, echoes come from where the path is shortest.
                paths = np.linalg.norm(self.probes[:, None] - [origin, at], axis=2).sum(axis=1)
                shortest = (paths[self._beside].argmin(axis=1) == 0) & (deadlines > 0)
                parts = [np.zeros(2)] + [
                    self._norms(probe, origin, at, times, waves[:, probe], deadlines[probe])
                    for probe in np.flatnonzero(shortest).tolist()
                ]
                # The long waves that layers reflect arrive in phase; the sides' own echoes do not.
                layers, sides = np.transpose(parts)
                row[index] = np.hypot(layers.sum(), np.linalg.norm(sides))
        return sizes.max(axis=1, initial=0) / np.sqrt(len(times))

    def _norms(
        self, probe: int, origin: Floats, at: Floats, times: Floats, wave: Floats, deadline: float
    ) -> Floats:
        """Of the layer's and the side's echo of the `wave` that a probe records by a deadline."""
        layer, strength, speed, *values = self._rows[probe]
        rock, normal, dim = Coefficients(*values), self._normals[probe], len(at)
        legs = self.probes[probe] - np.array([origin, at])
        inward, outward = np.linalg.norm(legs, axis=1) + 1e-9 * speed * self._end
        along = np.linalg.norm(at - origin - normal * ((at - origin) @ normal))
        across = np.abs(legs @ normal).sum() + 1e-9 * speed * self._end
        bounce = Bounce(dim, rock, float(along), float(across), layer, strength)
        squares = []
        for reflection, delay in ((bounce.off_the_layer, 0), (bounce.off_the_side, bounce.detour)):
            last = deadline - delay / speed
            if not (energy := (early := wave[times < last]) @ early):
                squares.append(0.0)
                continue
            # A wave that has only just come has had no time to show its low frequencies.
            age = last - times[: len(early)] @ early**2 / energy
            count = fft.next_fast_len(2 * len(early), real=True)
            s = 1 / max(age, times[1]) + 2j * np.pi * fft.rfftfreq(count, times[1])
            echo = (
                np.abs(fft.rfft(early, count)) * reflection(s) * np.exp(-damping(rock, s) * outward)
            )
            squares.append((2 * echo @ echo - echo[0] ** 2) / count)
        return np.sqrt(np.array(squares) * (inward / (inward + outward)) ** (dim - 1))


def _open_facets(
    problem: Problem, geometry: Geometry, rock: Coefficients, speeds: Floats
) -> tuple[Floats, Floats, Floats]:
    """Points, normals, and rows of the layer, its strength, the front's speed, ξ, γ and η."""
    labels = problem.condition_of_facet[geometry.facets[: geometry.owned]]
    dim, tables = geometry.dim, [np.zeros((0, 2 * geometry.dim + 6))]
    for label, side in enumerate(problem.conditions):
        # With a value, the condition is the problem's own, and stands for no rock beyond.
        if not isinstance(side, Absorbing) or side.value.constant != 0 or problem.exact:
            continue
        # Without receivers, plain padding keeps echoes from the model, though not from itself.
        is_deep = isinstance(side, Padding) and not (side.layer or side.is_cut_short)
        if is_deep and problem.receivers is None:
            continue
        points, normals = facet_centres(geometry, labels == label)
        cells = np.nonzero(np.equal(labels.T, label))[1]
        local = np.column_stack([c[cells] for c in (speeds, rock.speed, rock.gamma, rock.eta)])
        layers = np.tile([side.layer, strength_of(side)], (len(points), 1))
        rocks = np.vstack(geometry.comm.allgather(local))
        tables.append(np.hstack([points - side.layer * normals, normals, layers, rocks]))
    table = np.vstack(tables)
    table = table[np.lexsort(table.T)]  # The order must not depend on the partition.
    return table[:, :dim], table[:, dim : 2 * dim], table[:, 2 * dim :]


def _spread_out(points: Floats) -> Floats:
    """The first and last of the points along each axis."""
    points = points[np.lexsort(points.T)]
    ends = [*points.argmin(axis=0), *points.argmax(axis=0)] if len(points) else []
    return points[np.unique(np.array(ends, dtype=int))]
