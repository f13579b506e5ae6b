"""Point sources over a section, in rock that does not vary along the strike.

Their response is (1/π) ∫ U(s, k) dk over the wavenumbers k > 0 along the strike, where U solves the
2-D problem with one more term, k² ∫ (a + sb) u v. On the path k = √s · q that term is friction, and
the integrand falls without oscillating. The same q serve every s, so the error is a causal wave.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.problem.moduli import MASS, STIFFNESS, wavenumber_squared
from lrnn_fenics.problem.spectrum import Spectrum

_MOST_NODES = 20
# The frequencies at which a rule is fitted, and its paths for each doubling of their length.
_FREQUENCIES = 8
_PATHS_PER_DOUBLING = 2.5
_MOST_STEPS = 40
# A wave that losses have weakened beyond this counts ever less.
_FAINT = 1e-3
# A node is left out of a trace to which it adds less than this part of the rule's own error.
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class StrikeRule:
    """Values of q and their weights; none for line sources.

    Attributes:
        shortest: It holds from this distance on. Nearer, the rock is taken to be uniform.
        ranges: For each node, the offset beyond which it adds nothing but the spaces' error.
        frequencies: Those at which it was fitted.
    """

    nodes: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    shortest: float = 0.0
    ranges: tuple[float, ...] = (np.inf,)
    frequencies: "Frequencies | None" = None

    def __len__(self) -> int:
        """The 2-D solves at each s."""
        return max(1, len(self.nodes))

    def terms(self, s: Any) -> list[tuple[Any, Any]]:
        """k² for each of those, and what multiplies its solution; in the shape of s."""
        if not self.nodes:
            return [(0.0, 1.0)]
        root = np.sqrt(s + 0j)
        return [(s * q**2, root * w) for q, w in zip(self.nodes, self.weights, strict=True)]

    def counts_at(self, offsets: Floats) -> Flags:
        """Whether each solve is heeded at these offsets, (solves, ...)."""
        return np.greater_equal.outer(self.ranges, offsets)


class Paths(NamedTuple):
    """The shortest that a rule must hold for, and the longest offset. Longer ones are faint."""

    shortest: float
    offset: float


@dataclass(frozen=True)
class Frequencies:
    """Values of s, and the share of the traces' energy that each stands for."""

    exponents: tuple[complex, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, spectrum: Spectrum, end: float, accuracy: float) -> "Frequencies":
        highest = max(spectrum.limit(accuracy), 4 / end)
        lowest = np.clip(spectrum.limit(np.sqrt(1 - accuracy**2)), 1 / end, highest / 2)
        edges = np.geomspace(lowest, highest, _FREQUENCIES + 1)
        shares = -np.diff(spectrum.above(np.append(0, edges[1:])) ** 2) + 1e-300
        exponents = 1 / end + 1j * np.sqrt(edges[1:] * edges[:-1])
        return cls(tuple(exponents), tuple(shares / shares.sum()))

    @classmethod
    def alike(cls, exponents: np.ndarray) -> "Frequencies":
        return cls(tuple(exponents), (1 / len(exponents),) * len(exponents))


def choose_rule(
    frequencies: Frequencies,
    rocks: Floats,
    paths: Paths,
    end: float,
    sharpest: float,
    accuracy: float,
) -> StrikeRule:
    """The one with the fewest nodes that gives Green's function over all paths of the record.

    Args:
        rocks: The slowest and the fastest, (4, 2).
        sharpest: The highest wavenumber that the sources' cells resolve.
    """
    speeds = np.sqrt(rocks[STIFFNESS] / rocks[MASS])
    omega = np.abs(frequencies.exponents) @ np.array(frequencies.shares)
    # The integrand falls over a distance r where k² is about ω / (rξ). A check reaches nearer, so
    # that it shows what the rock does there.
    resolved = tuning.STRIKE_REACH * accuracy**0.3 * omega / speeds[0] / sharpest**2
    shortest = max(paths.shortest, resolved)
    longest = max(speeds[1] * end, 4 * shortest)
    target = tuning.STRIKE * accuracy
    return _fitted(
        frequencies,
        tuple(rocks.T.ravel()),
        Paths(shortest, max(paths.offset, shortest)),
        longest,
        target,
    )


@lru_cache(maxsize=16)
def _fitted(
    frequencies: Frequencies,
    rocks: tuple[float, ...],
    paths: Paths,
    longest: float,
    target: float,
) -> StrikeRule:
    fit = _Fit(frequencies, np.reshape(rocks, (2, 4)).T, paths, longest)
    shortest = paths.shortest
    count = max(2, int(np.log(longest / shortest) * -np.log(target) / 10))
    # About where the integrand has fallen by e, over the longest path and the shortest.
    ends = np.log(2 / (np.array([longest, shortest]) * fit.speeds[::-1])) / 2
    logarithms = np.linspace(ends[0] - 1, ends[1] + 0.5, count)
    while True:
        logarithms, weights, error = fit.best_from(logarithms)
        if error <= target or len(logarithms) == _MOST_NODES:
            # A node's part falls most slowly in the slowest rock, however long the path.
            slow = _Fit(frequencies, np.transpose([rocks[:4]] * 2), paths, longest)
            return StrikeRule(
                nodes=tuple(np.exp(logarithms)),
                weights=tuple(weights),
                shortest=shortest,
                ranges=tuple(slow.ranges(logarithms, weights, _NEGLIGIBLE * target)),
                frequencies=frequencies,
            )
        places = np.linspace(0, len(logarithms) - 1, len(logarithms) + 1)
        logarithms = np.interp(places, np.arange(len(logarithms)), np.sort(logarithms))


class _Fit:
    """Least squares over short paths in slow rock, up to long ones in fast rock."""

    def __init__(
        self, frequencies: Frequencies, rocks: Floats, paths: Paths, longest: float
    ) -> None:
        shortest = paths.shortest
        count = int(_PATHS_PER_DOUBLING * np.log2(longest / shortest)) + 4
        parts = np.linspace(0, 1, count)[:, None]
        self.speeds = np.sqrt(rocks[STIFFNESS] / rocks[MASS])
        self._s = np.array(frequencies.exponents)
        self._r = shortest * (longest / shortest) ** parts
        slow, fast = (wavenumber_squared(rock, self._s) for rock in rocks.T)
        self._square = slow * (fast / slow) ** parts
        self._kappa = np.sqrt(self._square)
        losses = (self._kappa.real - self._kappa.real.min(axis=1, keepdims=True)) * self._r
        shares = np.array(frequencies.shares) * np.exp(-2 * losses)
        self._counts = np.sqrt(shares / np.maximum(shares.sum(axis=1, keepdims=True), _FAINT**2))
        self._counts *= np.minimum(1, paths.offset / self._r)

    def _columns(self, logarithms: Floats) -> tuple[Floats, Floats]:
        """Each node's 2-D field over the 3-D one, and its derivative by log q, as real rows."""
        squares = self._s * np.exp(2 * logarithms)[:, None, None]
        rates = np.sqrt(self._square + squares)
        scale = 2 * self._r * np.sqrt(self._s) * np.exp((self._kappa - rates) * self._r)
        scale *= self._counts
        values = scale * special.kve(0, rates * self._r)
        slopes = -scale * special.kve(1, rates * self._r) * self._r * squares / rates
        return _as_rows(values), _as_rows(slopes)

    def ranges(self, logarithms: Floats, weights: Floats, level: float) -> Floats:
        """For each node, the path from which on it adds less than this part of the field."""
        values, _ = self._columns(logarithms)
        parts = values.T.reshape(len(weights), *self._square.shape, 2)
        # A slope favours short waves, and so does the ghost of a free surface.
        squares = self._s * np.exp(2 * logarithms)[:, None, None]
        gains = np.abs(1 + squares / self._square) ** 0.5
        sizes = np.linalg.norm(parts * gains[..., None], axis=(2, 3)) * np.abs(weights)[:, None]
        beyond = np.append(self._r[1:], np.inf)
        return np.where(sizes > level, beyond, self._r[0]).max(axis=1)

    def best_from(self, start: Floats) -> tuple[Floats, Floats, float]:
        """The logarithms of the nodes, their weights, and the worst path's error."""
        wanted = self._counts.astype(complex).view(float).ravel()

        @lru_cache(maxsize=1)
        def solved(logarithms: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
            values, slopes = self._columns(np.array(logarithms))
            fits = np.linalg.lstsq(values, np.column_stack([wanted, slopes]))[0]
            weights = fits[:, 0]
            # Kaufman's Jacobian, for weights that follow the nodes.
            return values @ weights - wanted, (slopes - values @ fits[:, 1:]) * weights, weights

        found = optimize.least_squares(
            fun=lambda x: solved(tuple(x))[0],
            x0=start,
            jac=lambda x: solved(tuple(x))[1],
            bounds=(start.min() - 4, start.max() + 2),
            ftol=1e-2,
            gtol=None,
            max_nfev=_MOST_STEPS,
        )
        residuals, _, weights = solved(tuple(found.x))
        error = np.linalg.norm(residuals.reshape(len(self._r), -1), axis=1).max()
        return found.x, weights, float(error)


def _as_rows(values: np.ndarray) -> Floats:
    return values.view(float).reshape(len(values), -1).T
