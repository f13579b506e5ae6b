"""Echoes from absorbing sides: the wave that is recorded there, sent on by ray theory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from lrnn_fenics.geometry.layer import Padding, facet_centres, strength_of
from lrnn_fenics.geometry.reflection import Bounce, damping
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.boundaries import Absorbing, is_open
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.sources import PointSource

_MOST_PROBES = 400
# Facets that face this much alike belong to one side; a probe is compared with this many others.
_SAME_SIDE = 0.7
_NEIGHBOURS = 9
# A record fades by this exponent before its transform, so that late echoes do not wrap round.
_FADING = 3.0
# The parts of an echo's way back at which the rock is looked up. Irrational, to avoid facets.
_ON_THE_WAY = (np.arange(8) + 1 / np.sqrt(5)) / 8


class Echoes:
    """Creating it is collective; every rank then holds all of it.

    Args:
        receivers: The points (n, dim) at which echoes count.
        interval: How the layers act; see `Bounce`.

    Attributes:
        probes: Points (m, dim) on the sides, or on the inner faces of their layers, from which an
            echo could arrive in time. With layers, a twin of each follows, a little way in.
    """

    def __init__(self, analysis: Analysis, receivers: Floats, interval: float | None) -> None:
        geometry = analysis.geometry
        self._interval = interval
        self._end = analysis.problem.end
        self._receivers = receivers
        self.probes = np.zeros((0, geometry.dim))
        points, normals, rows = _open_facets(analysis)
        if not len(points):
            return
        owned = slice(geometry.owned)
        fastest = analysis.rock.fastest[owned]
        rocks = np.column_stack([fastest.speed, fastest.gamma, fastest.eta])
        self._rocks = np.concatenate(geometry.comm.allgather(rocks))
        strengths = analysis.strengths.likely
        origins = geometry.centres[owned][strengths > 0.5 * analysis.largest(strengths)]
        self._data_origins = _spread_out(np.concatenate(geometry.comm.allgather(origins)))
        self._travel = analysis.arrivals.travel
        kept = np.flatnonzero(replace(analysis.arrivals, receivers=receivers).can_echo(points))
        if len(kept) > _MOST_PROBES:
            kept = np.sort(np.random.default_rng(0).choice(kept, _MOST_PROBES, replace=False))
        self._points = points[kept]
        self._normals = normals[kept]
        self._rows = rows[kept]
        layers, _, fronts = self._rows.T[:3]
        omega = max(analysis.highest_frequency, 1 / self._end)
        self._gaps = np.minimum(0.1 * layers, 0.5 * fronts / omega)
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
        self, shot: Sequence[PointSource], channels: Ints, times: Floats, waves: Floats
    ) -> Floats:
        """The echoes' root mean square in these channels, from `waves` (times, probes)."""
        origins = np.vstack([self._data_origins, *(source.position for source in shot)])
        sizes = np.zeros((len(channels), len(origins)))
        waves = waves.T.reshape(-1, len(self._points), len(times))
        for row, receiver in zip(sizes, channels.tolist(), strict=True):
            at = self._receivers[receiver]
            if receiver not in self._returns:
                self._returns[receiver] = self._travel.between(at[None], self._points)
            returns = self._returns[receiver]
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
        rock = Coefficients(*values)
        normal = self._normals[probe]
        dim = len(at)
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


def _open_facets(analysis: Analysis) -> tuple[Floats, Floats, Floats]:
    """Points, normals, and rows of the layer, its strength, the front's speed, ξ, γ and η."""
    problem = analysis.problem
    geometry = analysis.geometry
    labels = analysis.conditions
    dim = geometry.dim
    tables = [np.zeros((0, 2 * geometry.dim + 6))]
    for label, side in enumerate(problem.conditions):
        if not is_open(side) or problem.exact:
            continue
        assert isinstance(side, Absorbing)
        # Without receivers, plain padding keeps echoes from the model, though not from itself.
        is_deep = isinstance(side, Padding) and not (side.layer or side.is_cut_short)
        if is_deep and problem.receivers is None:
            continue
        points, normals = facet_centres(geometry, labels == label)
        cells = np.nonzero(np.equal(labels.T, label))[1]
        rock = analysis.rock.fastest[cells]
        local = np.column_stack([analysis.front_speeds[cells], rock.speed, rock.gamma, rock.eta])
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
