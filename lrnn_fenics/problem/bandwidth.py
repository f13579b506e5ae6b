"""How fast a field varies: the rate of a sine that polynomials find as hard to follow."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.narrow import sample_anywhere

# A window resolves a field if its Chebyshev series ends by this degree.
RESOLVED_DEGREE = 12
NODES = 24
_WINDOW = (1 + np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)) / 2
_LINES = 8
_MOST_HALVINGS = 12
_MOST_ZOOMS = 26
# Halving a window shrinks the tail of its series by more than this, unless it holds a kink.
_SMOOTH_GAIN = 16.0


@dataclass(frozen=True)
class Series:
    """A field's Chebyshev series on windows along one axis, relative to its largest value.

    Attributes:
        sizes: Those of the coefficients from degree 1 on, (..., NODES − 1).
        peaks: The largest value at the nodes of each window.
        gaps: How far each series is from the field at the point that its line goes through.
    """

    sizes: Floats
    peaks: Floats
    gaps: Floats

    @property
    def tails(self) -> Floats:
        return self.sizes[..., RESOLVED_DEGREE:].max(axis=-1)

    def is_blind(self, level: float) -> Flags:
        """Whether the nodes stepped over a feature on that point."""
        return self.gaps > 10 * level


@dataclass(frozen=True)
class Scan:
    """A field between two corners (1 + dim,), time first.

    Attributes:
        size: Its largest value. What is below `level` of that is ignored.
        anchors: Points on its peaks, which find pulses; and others, which find weak, fine detail.
        spots: Points on its sharpest features.
    """

    field: Field
    low: Floats
    high: Floats
    level: float
    size: float
    anchors: Floats
    spots: Floats

    @classmethod
    def of(cls, field: Field, low: Floats, high: Floats, level: float, spots: Floats) -> "Scan":
        scattered = np.random.default_rng(0).uniform(low, high, (20000, len(low)))
        scattered = np.vstack([scattered, spots])
        sizes = np.abs(np.nan_to_num(sample_anywhere(field, scattered)))
        strongest = np.argsort(-sizes)[: _LINES // 2]
        anchors = np.vstack([scattered[strongest], scattered[: _LINES // 2]])
        return cls(field, low, high, level, float(sizes.max()), anchors, spots)

    def rates(self) -> Floats:
        """The highest anywhere, along time and along each axis."""
        rates = np.zeros(len(self.low))
        for axis in np.flatnonzero((self.high > self.low) & (self.size > 0)).tolist():
            rates[axis] = max(self._rate_on_lines(axis), self._rate_at_spots(axis))
        return rates

    def series(
        self, through: Floats, axis: int, starts: Floats, lengths: Floats, shifts: Floats | int = 0
    ) -> Series:
        """On lines through points (..., 1 + dim), in windows that broadcast against those.

        A window begins so many lengths, `shifts`, after its start.
        """
        parts = np.expand_dims(shifts, -1) + _WINDOW
        nodes = np.expand_dims(starts, -1) + np.expand_dims(lengths, -1) * parts
        shape = np.broadcast_shapes((*through.shape[:-1], 1), nodes.shape)
        points = np.broadcast_to(through[..., None, :], (*shape, len(self.low))).copy()
        points[..., axis] = nodes
        values = sample_anywhere(self.field, points)
        # Outside the mesh, data may be undefined.
        coefficients = np.nan_to_num(fft.dct(values)) / (NODES * self.size)
        coefficients[..., 0] /= 2
        local = np.clip(2 * ((through[..., axis] - starts) / lengths - shifts) - 1, -1, 1)
        predicted = np.vecdot(coefficients, chebyshev.chebvander(local, NODES - 1))
        actual = np.nan_to_num(sample_anywhere(self.field, through)) / self.size
        return Series(
            sizes=np.abs(coefficients[..., 1:]),
            peaks=np.abs(np.nan_to_num(values)).max(axis=-1) / self.size,
            gaps=np.abs(predicted - actual),
        )

    def rate_of(self, sizes: Floats, length: float) -> float:
        """Chebyshev coefficients of sin(bx) fall like 2 (b/2)ⁿ / n!; `sizes` start at n = 1."""
        degrees = np.arange(1, NODES)
        rates = 4 / length * (sizes * special.factorial(degrees) / 2) ** (1 / degrees)
        return float(rates[sizes > self.level / 10].max(initial=0))

    def _rate_on_lines(self, axis: int) -> float:
        rough_answer = None
        for windows in 2 ** np.arange(_MOST_HALVINGS + 1):
            length = (self.high[axis] - self.low[axis]) / windows
            series = self.series(
                self.anchors[:, None], axis, self.low[axis], length, np.arange(windows)
            )
            if series.peaks.max() < 0.5:
                continue  # The nodes stepped over a narrow pulse.
            if series.tails.max() <= self.level:
                return self.rate_of(series.sizes.max(axis=(0, 1)), length)
            typical = np.sqrt((series.sizes**2).mean(axis=(0, 1)))
            if rough_answer is None and typical[RESOLVED_DEGREE:].max() <= 0.02:
                rough_answer = RESOLVED_DEGREE / length
        return rough_answer or RESOLVED_DEGREE / length

    def _rate_at_spots(self, axis: int) -> float:
        """The same in windows that close in on each spot, so that their nodes cannot miss it."""
        if not len(self.spots):
            return 0.0
        lengths = (self.high[axis] - self.low[axis]) / 2.0 ** np.arange(_MOST_ZOOMS)
        centred = self.spots[:, axis, None] - lengths / 2
        starts = np.clip(centred, self.low[axis], self.high[axis] - lengths)
        series = self.series(self.spots[:, None], axis, starts, lengths)
        rate = 0.0
        for sizes, tails, is_blind in zip(
            series.sizes, series.tails, series.is_blind(self.level), strict=True
        ):
            # Wider windows may have stepped over what a narrower one sees.
            zoom = 1 + np.flatnonzero(is_blind | (tails > self.level)).max(initial=-1)
            # On a kink, the tail only halves with the window. No mesh would resolve that.
            if 0 < zoom < len(lengths) and tails[zoom] < tails[zoom - 1] / _SMOOTH_GAIN:
                rate = max(rate, self.rate_of(sizes[zoom], lengths[zoom]))
            # A pulse with sharp edges must at least be seen, so that the estimate can speak of it.
            unseen = np.flatnonzero(is_blind & (tails <= self.level))
            if len(unseen):
                rate = max(rate, np.pi * NODES / lengths[unseen[-1]])
        return rate
