"""Drawing general features for a family of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.features.networks import ACTIVATIONS, SineNetwork
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.sizing import (
    degree_needed,
    degree_of_width,
    phase_of_degree,
    polynomial_count,
)
from lrnn_fenics.features.waves import stratified
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.families import SAMPLES, Family, Recipe


@dataclass(frozen=True)
class NetworkPlan:
    """General features on the regular cell.

    Attributes:
        half_sides: The physical half-length of each axis.
        slowness: The wavelets' wavenumber over their frequency.
        flat: The highest frequency and wavenumber of the other data.
    """

    recipe: Recipe
    activation: str
    half_sides: Floats
    slowness: float
    flat: tuple[float, float]

    def _content(self, axis: int) -> tuple[Floats, Floats]:
        """Phases over half the cell along an axis, and the weight of each."""
        recipe = self.recipe
        spectrum = self.recipe.spectrum
        length = self.half_sides[axis - 1] if axis else recipe.duration / 2
        slowness, flat = (self.slowness, self.flat[1]) if axis else (1.0, self.flat[0])
        top = max(spectrum.limit(recipe.threshold) * slowness, flat, 0.5 / length)
        rates = min(top, 1.5 * tuning.MOST_DEGREE[len(self.half_sides)] / length) * SAMPLES
        is_flat = rates <= max(flat, 0.5 / length) * (1 + 1e-9)
        return rates * length, np.maximum(spectrum.above(rates / slowness), is_flat)

    @cached_property
    def degrees(self) -> tuple[int, int]:
        dim = len(self.half_sides)
        if width := self.recipe.settings.own_width(dim):
            return (int(np.ceil(degree_of_width(width, 1 + dim))),) * 2
        in_time, *in_space = (
            degree_needed(*self._content(axis), self.recipe.threshold, tuning.MOST_DEGREE[dim])
            for axis in range(1 + dim)
        )
        return max(in_time, 3), max(*in_space, 3)

    def estimated_width(self) -> float:
        in_time, in_space = self.degrees
        dim = len(self.half_sides)
        degree = max(in_time, in_space)
        # A Gaussian-like spectrum makes the terms add in squares: more than a simplex holds.
        count = polynomial_count(degree, 1 + dim) * min(1, 1.5 * in_time / degree)
        return self.recipe.settings.own_width(dim) or count

    def draw(self) -> Family:
        settings = self.recipe.settings
        dim = len(self.half_sides)
        rng = np.random.default_rng(settings.seed)
        tuned = (settings.own_width(dim), settings.weight_range) != (None, None)
        if self.activation == "sine" and settings.depth == 1 and not tuned:
            return self._draw_from_spectrum(rng)
        width = int(self.estimated_width())
        degree = int(np.ceil(degree_of_width(width, 1 + dim)))
        ranges = settings.weight_range or self._weight_ranges(degree)
        features = settings.draw_features(self.activation, dim, width, ranges, rng)
        largest = float(np.max(ranges))
        drawn = self.activation in ACTIVATIONS
        resolving = ACTIVATIONS[self.activation].gauss_points(largest) if drawn else 0
        points = settings.quadrature or int(max(degree + 1 + (dim == 1), min(resolving, 40 / dim)))
        basis = self.recipe.orthonormalise(features, (points - 1, points - 1), np.eye(dim))
        return Family(basis, basis.width, points, points, weight_range=largest if drawn else None)

    def _weight_ranges(self, degree: int) -> Floats:
        """Ranges that cover the waves, and keep all the features independent."""
        omega = self.recipe.spectrum.limit(0.1)
        phases = np.append(
            max(omega, self.flat[0]) * self.recipe.duration / 2,
            max(omega * self.slowness, self.flat[1]) * self.half_sides,
        )
        if self.activation == "sine":
            ranges = tuning.HEADROOM[len(self.half_sides)] * np.minimum(phases, 0.6 * degree)
            return np.maximum(ranges, phase_of_degree(np.array(degree), 1e-11))
        return np.clip(phases / 4, min(1.5, 2.5 * 1e-9 ** (1 / degree)), 1.5)

    def _draw_from_spectrum(self, rng: np.random.Generator) -> Family:
        """Draw more neurons than needed, and keep the directions that the spectrum excites."""
        dim = len(self.half_sides)
        count = int(1.5 * self.estimated_width()) + 24
        contents = [self._content(axis) for axis in range(1 + dim)]
        units = rng.normal(size=(dim, count))
        radii, in_time = (rng.permutation(stratified(count, rng)) for _ in range(2))
        fractions = np.vstack([in_time, radii * units / np.linalg.norm(units, axis=0)])
        weights = np.array([phases[-1] for phases, _ in contents])[:, None] * fractions
        widest = contents[1 + int(self.half_sides.argmax())][1]
        importance = np.minimum(
            np.interp(in_time, SAMPLES, contents[0][1]), np.interp(radii, SAMPLES, widest)
        )
        network = SineNetwork(weights, rng.uniform(-np.pi, np.pi, count))
        degrees = self.degrees
        basis = self.recipe.orthonormalise(network, degrees, np.eye(dim), importance)
        largest = float(np.abs(weights).max())
        return Family(basis, basis.width, degrees[0] + 2, degrees[1] + 1, weight_range=largest)


@dataclass(frozen=True)
class SourcePlan(NetworkPlan):
    """Polynomials in space times polynomials in time, for the cells around a delta.

    In any other space the fine detail at the source could not follow the wavelet in time, and
    would radiate at the frequency of the slabs.
    """

    @cached_property
    def degrees(self) -> tuple[int, int]:
        """A delta samples the basis at a point, where it is less accurate than on average."""
        in_time, in_space = super().degrees
        most = tuning.MOST_SOURCE_DEGREES[len(self.half_sides)]
        return min(in_time, most[0]), min(in_space + 2, most[1])

    def estimated_width(self) -> float:
        in_time, in_space = self.degrees
        return (in_time + 1) * polynomial_count(in_space, len(self.half_sides))

    def draw(self) -> Family:
        dim = len(self.half_sides)
        in_time, in_space = self.degrees
        features = Polynomials.product(dim, in_time, in_space)
        basis = self.recipe.orthonormalise(features, (in_time, in_space), np.eye(dim))
        # The embedded solution lacks the last degree in time. One in space only changes detail.
        embedded = int((features.degrees[0] < in_time).sum())
        return Family(basis, basis.width, in_time + 1, in_space + 1, embedded=embedded)
