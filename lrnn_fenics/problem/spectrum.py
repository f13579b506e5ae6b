"""How fast a problem's data vary, in time and in space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.features import narrow_points, sample_anywhere
from lrnn_fenics.problem.fields import Field, FiniteElementField
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, Wavelet

# Spectra of signals with jumps or noise never end, so they are cut at this multiple of the
# frequency below which nine tenths of the energy lie.
_LONGEST_TAIL = 5.0
_NODES, RESOLVED_DEGREE, _LINES = 24, 12, 8
_MOST_HALVINGS, _MOST_ZOOMS = 12, 26
_WINDOW = (1 + np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2
# Halving a window shrinks the tail of its series by more than this, unless it holds a kink.
_SMOOTH_GAIN = 16.0


@dataclass(frozen=True)
class Spectrum:
    """What the solution is expected to contain. Frequencies are angular.

    Attributes:
        frequencies: An increasing grid.
        tail: The part of the wavelets, in the L² norm, that lies above each of `frequencies`.
        data_frequency: The highest frequency in the forcing and boundary data.
        data_wavenumber: The highest wavenumber in those and the initial data.
    """

    frequencies: Floats
    tail: Floats
    data_frequency: float
    data_wavenumber: float

    def widened(self, factor: float) -> "Spectrum":
        """With the highest frequency and wavenumber of the data multiplied by `factor`."""
        frequency, wavenumber = factor * self.data_frequency, factor * self.data_wavenumber
        return replace(self, data_frequency=frequency, data_wavenumber=wavenumber)

    def wavelet_weight(self, omega: Floats) -> Floats:
        return np.interp(omega, self.frequencies, self.tail, right=0.0)

    def wavelet_limit(self, level: float) -> float:
        """The frequency above which the wavelets hold less than `level`."""
        return float(np.interp(-level, -self.tail, self.frequencies)) if self.tail[0] else 0.0

    def flat_frequency(self, rock: Coefficients) -> Floats:
        """The highest frequency that the data cause, with the free waves that they start."""
        k = self.data_wavenumber
        half_damping = (rock.gamma + rock.eta * k**2) / 2
        fast = np.abs(half_damping + np.sqrt(half_damping**2 - (rock.speed * k) ** 2 + 0j))
        slow = (rock.speed * k) ** 2 / np.where(fast > 0, fast, 1.0)
        return np.maximum(self.data_frequency, slow)

    def flat_wavenumber(self, rock: Coefficients) -> Floats:
        """The highest wavenumber that the data cause."""
        return np.maximum(self.data_wavenumber, np.abs(rock.wavenumber(1j * self.data_frequency)))


def measure_spectrum(
    problem: Problem,
    sources: Iterable[PointSource],
    box: tuple[Floats, Floats],
    cell_radius: float,
    level: float,
) -> Spectrum:
    """Analyse the data in a bounding box, ignoring what is below `level` of them."""
    tails = [_tail(w, problem.end) for w in {source.wavelet for source in sources}]
    frequencies = np.linspace(0, max((f[-1] for f, _ in tails), default=1.0), 400)
    tail = np.max([0 * frequencies, *(np.interp(frequencies, *t, right=0) for t in tails)], axis=0)

    data = problem.data
    frequency = wavenumber = 0.0
    timed = [data.forcing, *problem.boundary_fields]
    for field in (*timed, data.initial_u, data.initial_velocity):
        if isinstance(field, FiniteElementField):
            degree = field.function.ufl_element().embedded_superdegree
            wavenumber = max(wavenumber, degree / cell_radius)
        elif field.constant is None:
            end = problem.end if field in timed else 0.0
            low, high = np.append(0.0, box[0]), np.append(end, box[1])
            # With an exact solution, the error that a missed feature causes is measured.
            spots = narrow_points(field, low, high, level) if not problem.exact else low[None][:0]
            rates = _bandwidths(field, low, high, level, spots)
            frequency = max(frequency, rates[0])
            wavenumber = max(wavenumber, float(np.linalg.norm(rates[1:])))
    if any(field.constant != 0 for field in (*timed, data.initial_u, data.initial_velocity)):
        # Even constant data start waves, of the size of the domain.
        wavenumber = max(wavenumber, np.pi / float(np.max(box[1] - box[0])))
        frequency = max(frequency, 1 / problem.end)
    return Spectrum(frequencies, tail, frequency, wavenumber)


def _tail(wavelet: Wavelet, end: float) -> tuple[Floats, Floats]:
    frequencies, power = wavelet.spectrum(end)
    if not power.any():
        return np.array([0.0, 1 / end]), np.zeros(2)
    tail = np.sqrt(np.cumsum(power[::-1])[::-1] / power.sum())
    kept = frequencies <= _LONGEST_TAIL * frequencies[max(1, int(np.argmax(tail**2 < 0.1)))]
    return frequencies[kept], tail[kept]


def _bandwidths(
    field: Field, low: Floats, high: Floats, level: float, spots: Floats
) -> Sequence[float]:
    """For time and each axis, the rate of a sine that is as hard to approximate as the field."""
    rng = np.random.default_rng(0)
    scattered = np.vstack([rng.uniform(low, high, (20000, len(low))), spots])
    sizes = np.abs(np.nan_to_num(sample_anywhere(field, scattered)))
    rates = [0.0] * len(low)
    # Lines through the strongest points find pulses; the others find weak, fine detail.
    anchors = np.vstack([scattered[np.argsort(-sizes)[: _LINES // 2]], scattered[: _LINES // 2]])
    for axis in (axis for axis in range(len(low)) if high[axis] > low[axis] and sizes.any()):
        arguments = axis, (low[axis], high[axis]), sizes.max(), level
        rates[axis] = _bandwidth(field, anchors, *arguments)
        if len(spots):
            rates[axis] = max(rates[axis], _hidden_bandwidth(field, spots, *arguments))
    return rates


def _bandwidth(
    field: Field, anchors: Floats, axis: int, span: tuple[float, float], size: float, level: float
) -> float:
    rough_answer = None
    for windows in (2**n for n in range(_MOST_HALVINGS + 1)):
        length = (span[1] - span[0]) / windows
        points = np.tile(anchors[:, None, None], (1, windows, _NODES, 1))
        points[..., axis] = span[0] + length * (np.arange(windows)[:, None] + _WINDOW)
        values = sample_anywhere(field, points)
        # Outside the mesh, data may be undefined.
        series = np.nan_to_num(np.abs(fft.dct(values))[..., 1:]) / (_NODES * size)
        if np.nanmax(np.abs(values), initial=0) < size / 2:
            continue  # The nodes stepped over a narrow pulse.
        largest = series.max(axis=(0, 1))
        if largest[RESOLVED_DEGREE:].max() <= level:
            return _rate(largest, length, level)
        typical = np.sqrt((series**2).mean(axis=(0, 1)))
        if rough_answer is None and typical[RESOLVED_DEGREE:].max() <= 0.02:
            rough_answer = RESOLVED_DEGREE / length
    return rough_answer or RESOLVED_DEGREE / length


def _hidden_bandwidth(
    field: Field, anchors: Floats, axis: int, span: tuple[float, float], size: float, level: float
) -> float:
    """The same in windows that close in on each anchor, so that their nodes cannot miss it."""
    lengths = (span[1] - span[0]) / 2.0 ** np.arange(_MOST_ZOOMS)
    starts = np.clip(anchors[:, axis, None] - lengths / 2, span[0], span[1] - lengths)
    points = np.tile(anchors[:, None, None], (1, len(lengths), _NODES, 1))
    points[..., axis] = starts[..., None] + lengths[:, None] * _WINDOW
    series = np.nan_to_num(fft.dct(sample_anywhere(field, points))) / (_NODES * size)
    series[..., 0] /= 2
    places = np.clip(2 * (anchors[:, axis, None] - starts) / lengths - 1, -1, 1)
    predicted = np.vecdot(series, chebyshev.chebvander(places, _NODES - 1))
    missed = np.abs(predicted - np.nan_to_num(sample_anywhere(field, anchors))[:, None] / size)
    rough = np.abs(series[..., 1 + RESOLVED_DEGREE :]).max(axis=-1)
    rate = 0.0
    for coefficients, gaps, tails in zip(np.abs(series[..., 1:]), missed, rough, strict=True):
        # Wider windows may have stepped over what a narrower one sees.
        zoom = 1 + np.flatnonzero((gaps > 10 * level) | (tails > level)).max(initial=-1)
        # On a kink, the tail only halves with the window. No mesh would resolve that.
        if 0 < zoom < len(lengths) and tails[zoom] < tails[zoom - 1] / _SMOOTH_GAIN:
            rate = max(rate, _rate(coefficients[zoom], lengths[zoom], level))
        # A pulse with sharp edges must at least be seen, so that the estimate can speak of it.
        if len(blind := np.flatnonzero((gaps > 10 * level) & (tails <= level))):
            rate = max(rate, np.pi * _NODES / lengths[blind[-1]])
    return rate


def _rate(sizes: Floats, length: float, level: float) -> float:
    """Chebyshev coefficients of sin(bx) fall like 2 (b/2)ⁿ / n!; `sizes` start at n = 1."""
    degrees = np.arange(1, _NODES)
    rates = 4 / length * (sizes * special.factorial(degrees) / 2) ** (1 / degrees)
    return float(rates[sizes > level / 10].max(initial=0))
