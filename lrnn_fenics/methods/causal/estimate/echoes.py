"""Echoes from absorbing sides: the wave that is recorded there, sent on by ray theory."""

from collections.abc import Sequence
from dataclasses import replace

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
# A record fades by this exponent before its transform, so that late echoes do not wrap round.
_FADING = 3.0
# The parts of an echo's way back at which the rock is looked up. Irrational, to avoid facets.
_ON_THE_WAY = (np.arange(8) + 1 / np.sqrt(5)) / 8


class Echoes:
    """Creating it is collective; every rank then holds all of it.

    Args:
        fastest: The rock of each local cell.
        omega: The highest frequency that matters.
        sources: Those of all shots.
        listeners: The points (n, dim) at which echoes count.
        level: The part of a wavelet's peak at which it counts as begun.
        interval: How the layers act; see `Bounce`.

    Attributes:
        probes: Points (m, dim) on the sides, or on the inner faces of their layers, from which an
            echo could arrive in time. With layers, a twin of each follows, a little way in.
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
        interval: float | None,
    ) -> None:
        self._interval = interval
        self._end, self._listeners, comm = problem.end, listeners, geometry.comm
        self.probes = np.zeros((0, geometry.dim))
        speeds = front_speeds(fastest, omega)
        points, normals, rows = _open_facets(problem, geometry, fastest, speeds)
        if not len(points):
            return
        owned = slice(geometry.owned)
        self._travel = TravelTimes(comm, geometry.centres[owned], speeds[owned])
        strengths = data_strengths(problem, geometry, certain=False)
        rocks = np.column_stack([fastest.speed, fastest.gamma, fastest.eta])[owned]
        strengths, centres, self._rocks = (
            np.concatenate(comm.allgather(part))
            for part in (strengths, geometry.centres[owned], rocks)
        )
        self._data_origins = _spread_out(centres[strengths > 0.5 * strengths.max()])
        arrivals = self._travel.between(listeners, points)
        if sources and not strengths.any():
            arrivals += self._travel.between(np.array([s.position for s in sources]), points)
            arrivals += min(source.wavelet.onset(level) for source in sources)
        kept = np.flatnonzero(arrivals < problem.end)
        if len(kept) > tuning.SIDE_PROBES:
            kept = np.sort(np.random.default_rng(0).choice(kept, tuning.SIDE_PROBES, replace=False))
        self._points, self._normals, self._rows = points[kept], normals[kept], rows[kept]
        layers, _, fronts = self._rows.T[:3]
        self._gaps = np.minimum(0.1 * layers, 0.5 * fronts / max(omega, 1 / problem.end))
        twins = [self._points + self._gaps[:, None] * self._normals] if layers.any() else []
        self.probes = np.vstack([self._points, *twins])
        if len(kept):
            others = KDTree(self._points).query(
                self._points, range(1, 1 + min(len(kept), _NEIGHBOURS))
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
        waves = waves.T.reshape(-1, len(self._points), len(times))
        for row, listener in zip(sizes, heard.tolist(), strict=True):
            at = self._listeners[listener]
            if listener not in self._returns:
                self._returns[listener] = self._travel.between(at[None], self._points)
            returns = self._returns[listener]
            for index, origin in enumerate(origins):
                # By Fermat's principle, echoes come from where the path is shortest.
                paths = np.linalg.norm(self._points[:, None] - [origin, at], axis=2).sum(axis=1)
                shortest = (paths[self._beside].argmin(axis=1) == 0) & (returns < self._end)
                echoes = [
                    self._echo(probe, origin, at, times, waves[:, probe], returns[probe])
                    for probe in np.flatnonzero(shortest).tolist()
                ]
                # Long waves add in phase. The phases of short ones are too rough to cancel.
                together = np.sum(np.square(sum(echoes)), axis=-1).mean() if echoes else 0.0
                apart = sum(np.sum(echo**2, axis=-1).mean() for echo in echoes)
                row[index] = np.sqrt(max(together, apart))
        return sizes.max(axis=1, initial=0) / np.sqrt(len(times))

    def _echo(
        self, probe: int, origin: Floats, at: Floats, times: Floats, waves: Floats, delay: float
    ) -> Floats:
        """What a probe sends to `at`, `delay` away, from its own and its twin's `waves`.

        The shape is (equally likely cases, times).
        """
        layer, strength, speed, *values = self._rows[probe]
        rock, normal, dim = Coefficients(*values), self._normals[probe], len(at)
        legs = self._points[probe] - np.array([origin, at])
        inward, outward = np.linalg.norm(legs, axis=1) + 1e-9 * speed * self._end
        along = np.linalg.norm(at - origin - normal * ((at - origin) @ normal))
        across = np.abs(legs @ normal).sum() + 1e-9 * speed * self._end
        count = fft.next_fast_len(2 * len(times), real=True)
        s = _FADING / self._end + 2j * np.pi * fft.rfftfreq(count, times[1])
        faded = np.exp(-s[0].real * times)
        spectrum, *twin = fft.rfft(waves * faded * (times < self._end - delay), count)
        bounce = Bounce(dim, rock, float(along), float(across), layer, strength, self._interval)
        if layer and dim > 1 and spectrum.any():
            # Walls and beds turn waves, which may then come in at more of a slant than the ray.
            head_on = spectrum * np.expm1(-rock.wavenumber(s) * self._gaps[probe])
            cosine = np.linalg.norm(twin[0] - spectrum) / np.linalg.norm(head_on)
            bounce = replace(bounce, slant=min(1.0, cosine * bounce.length / across))
        way = np.exp(-s * delay - self._damping(self._points[probe], at, s) * outward)
        way *= (inward / (inward + outward)) ** ((dim - 1) / 2)
        return fft.irfft(spectrum * bounce.reflections(s) * way, count)[:, : len(times)] / faded

    def _damping(self, start: Floats, end: Floats, s: np.ndarray) -> Floats:
        """Its mean along a straight line."""
        cells = self._travel.nearest_cells(start + _ON_THE_WAY[:, None] * (end - start))
        rocks, counts = np.unique(self._rocks[cells], axis=0, return_counts=True)
        return counts @ damping(Coefficients(*rocks.T[..., None]), s) / len(cells)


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
