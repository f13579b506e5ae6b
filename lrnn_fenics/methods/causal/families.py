"""Drawing one basis for a family of similar cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.arrays import Floats
from lrnn_fenics.features.base import Features
from lrnn_fenics.features.networks import SineNetwork
from lrnn_fenics.features.orthonormal import NOISE, orthonormalise, points_needed
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.sizing import (
    degree_needed,
    degree_of_width,
    phase_of_degree,
    polynomial_count,
    wave_count,
)
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.features.waves import PlaneWaves, directions, stratified
from lrnn_fenics.geometry.reference import ReferenceCell, quadrature
from lrnn_fenics.linalg.blocks import LANE
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.spectrum import Spectrum

MOST_WAVE_DEGREE = {1: 60, 2: 22, 3: 12}
MOST_DEGREE = {1: 32, 2: 15, 3: 9}
_MOST_SOURCE_DEGREES = {1: (24, 24), 2: (10, 13), 3: (5, 7)}
_SAMPLES = np.linspace(0, 1, 41)[1:]


@dataclass(frozen=True)
class Family:
    """A basis, with what the form needs to know about it.

    Attributes:
        kept: How many of its functions are unknowns. The others carry the particular solution.
        solves_equation: Whether every function solves the homogeneous equation exactly.
        particular: (width, width − kept); takes the moments of f to the particular solution.
    """

    basis: Basis
    kept: int
    time_points: int
    space_points: int
    solves_equation: bool = False
    weight_range: float | None = None
    particular: Floats | None = None


@dataclass(frozen=True)
class Recipe:
    """What the families of one solve have in common."""

    settings: NetworkMethod
    reference: ReferenceCell
    spectrum: Spectrum
    duration: float
    threshold: float

    def orthonormalise(
        self,
        features: Features,
        degrees: tuple[int, int],
        stretch: Floats,
        importance: Floats | None = None,
        width: int | None = None,
    ) -> Basis:
        points, weights = quadrature(self.reference.cell_type, degrees[1] + 1)
        return orthonormalise(
            features,
            degrees[0] + 1,
            self.reference.to_regular(points) @ stretch,
            weights,
            importance=importance,
            threshold=NOISE if importance is None else self.threshold,
            width=width,
            multiple_of=1 if importance is None or width else LANE,
        )


@dataclass(frozen=True)
class WavePlan:
    """Damped plane waves for uniform `rock`, on the regular cell times size · stretch."""

    recipe: Recipe
    rock: Coefficients
    size: float
    stretch: Floats

    def _weight(self, omega: Floats) -> Floats:
        spectrum = self.recipe.spectrum
        flat = omega <= spectrum.flat_frequency(self.rock) * (1 + 1e-9)
        return np.maximum(spectrum.wavelet_weight(omega), flat)

    def _phase(self, omega: Floats) -> Floats:
        """Radians from the centre of the cell to its farthest vertex."""
        radius = np.linalg.norm(self.recipe.reference.regular_vertices @ self.stretch, axis=1).max()
        return np.abs(self.rock.wavenumber(1j * omega)) * self.size * radius

    def _top_frequency(self) -> float:
        recipe, most = self.recipe, float(MOST_WAVE_DEGREE[len(self.stretch)])
        if recipe.settings.width:
            most = self.degrees[1] / 2
        top = max(
            recipe.spectrum.wavelet_limit(recipe.threshold),
            float(recipe.spectrum.flat_frequency(self.rock)),
            1 / recipe.duration,
        )
        # What the largest basis could not resolve would only spoil the rest.
        while max(float(self._phase(np.asarray(top))), top * recipe.duration / 2) > 1.5 * most:
            top *= 0.9
        return top

    @cached_property
    def degrees(self) -> tuple[int, int]:
        """The polynomial degrees in time and in space that the basis is as good as."""
        recipe, dim = self.recipe, len(self.stretch)
        if width := recipe.settings.width:
            degree = next(p for p in range(2, width + 2) if wave_count(p, dim) >= width)
            return degree + 2, degree + 1
        omega = self._top_frequency() * _SAMPLES
        phases = omega * recipe.duration / 2, self._phase(omega)
        if dim == 1:  # Two directions give no more functions than the frequencies do.
            phases = (phases[0] + phases[1],) * 2
        in_time, in_space = (
            degree_needed(phase, self._weight(omega), recipe.threshold, MOST_WAVE_DEGREE[dim])
            for phase in phases
        )
        return max(in_time, 4), max(in_space, 3)

    def estimated_width(self) -> float:
        return self.recipe.settings.width or wave_count(self.degrees[1] - 1, len(self.stretch))

    def draw(self) -> Family:
        recipe, (in_time, in_space) = self.recipe, self.degrees
        rng = np.random.default_rng(recipe.settings.seed)
        omega = self._top_frequency() * stratified(max(in_time, in_space) // 2 + 2, rng)
        units = np.stack([directions(len(self.stretch), in_space - 1, rng) for _ in omega])
        wavevectors = self.size * self.rock.wavenumber(1j * omega)[:, None, None] * units
        waves = PlaneWaves(omega * recipe.duration / 2, wavevectors)
        weight = np.maximum(self._weight(omega), recipe.threshold)
        basis = recipe.orthonormalise(
            waves,
            (in_time, in_space),
            self.stretch,
            np.repeat(weight, waves.width // len(omega)),
            recipe.settings.width,
        )
        # Energy stability rests on integrating by parts exactly, so the rule must fit the basis.
        edges = recipe.reference.to_regular(np.eye(1 + len(self.stretch))[:, 1:]) @ self.stretch
        points = points_needed(basis, edges, 2 * max(in_time, in_space) + 8)
        return Family(basis, basis.width, *points, solves_equation=True)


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
        recipe, spectrum = self.recipe, self.recipe.spectrum
        length = self.half_sides[axis - 1] if axis else recipe.duration / 2
        slowness, flat = (self.slowness, self.flat[1]) if axis else (1.0, self.flat[0])
        top = max(spectrum.wavelet_limit(recipe.threshold) * slowness, flat, 0.5 / length)
        rates = min(top, 1.5 * MOST_DEGREE[len(self.half_sides)] / length) * _SAMPLES
        is_flat = rates <= max(flat, 0.5 / length) * (1 + 1e-9)
        return rates * length, np.maximum(spectrum.wavelet_weight(rates / slowness), is_flat)

    @cached_property
    def degrees(self) -> tuple[int, int]:
        dim = len(self.half_sides)
        if width := self.recipe.settings.own_width(dim):
            return (int(np.ceil(degree_of_width(width, 1 + dim))),) * 2
        in_time, *in_space = (
            degree_needed(*self._content(axis), self.recipe.threshold, MOST_DEGREE[dim])
            for axis in range(1 + dim)
        )
        return max(in_time, 3), max(*in_space, 3)

    def estimated_width(self) -> float:
        (in_time, in_space), dim = self.degrees, len(self.half_sides)
        degree = max(in_time, in_space)
        # A Gaussian-like spectrum makes the terms add in squares: more than a simplex holds.
        count = polynomial_count(degree, 1 + dim) * min(1, 1.5 * in_time / degree)
        return self.recipe.settings.own_width(dim) or count

    def draw(self) -> Family:
        settings, dim = self.recipe.settings, len(self.half_sides)
        rng = np.random.default_rng(settings.seed)
        tuned = (settings.own_width(dim), settings.weight_range) != (None, None)
        if self.activation == "sine" and settings.depth == 1 and not tuned:
            return self._draw_from_spectrum(rng)
        width = int(self.estimated_width())
        degree = int(np.ceil(degree_of_width(width, 1 + dim)))
        ranges = settings.weight_range or self._weight_ranges(degree)
        features = settings.draw_features(self.activation, dim, width, ranges, rng)
        largest = float(np.max(ranges))
        # Quadrature must resolve the features, and tanh has poles near the real axis.
        resolving = {"sine": largest + 3, "tanh": 9 * largest}.get(self.activation, 0)
        points = settings.quadrature or int(max(degree + 1 + (dim == 1), min(resolving, 40 / dim)))
        basis = self.recipe.orthonormalise(features, (points - 1, points - 1), np.eye(dim))
        drawn = self.activation in ("sine", "tanh")
        return Family(basis, basis.width, points, points, weight_range=largest if drawn else None)

    def _weight_ranges(self, degree: int) -> Floats:
        """Ranges that cover the waves, and keep all the features independent."""
        omega = self.recipe.spectrum.wavelet_limit(0.1)
        phases = np.append(
            max(omega, self.flat[0]) * self.recipe.duration / 2,
            max(omega * self.slowness, self.flat[1]) * self.half_sides,
        )
        if self.activation == "sine":
            return np.clip(phases, phase_of_degree(np.array(degree), 1e-11), 0.6 * degree)
        return np.clip(phases / 4, min(1.5, 2.5 * 1e-9 ** (1 / degree)), 1.5)

    def _draw_from_spectrum(self, rng: np.random.Generator) -> Family:
        """Draw more neurons than needed, and keep the directions that the spectrum excites."""
        dim, count = len(self.half_sides), int(1.5 * self.estimated_width()) + 24
        contents = [self._content(axis) for axis in range(1 + dim)]
        units = rng.normal(size=(dim, count))
        radii, in_time = (rng.permutation(stratified(count, rng)) for _ in range(2))
        fractions = np.vstack([in_time, radii * units / np.linalg.norm(units, axis=0)])
        weights = np.array([phases[-1] for phases, _ in contents])[:, None] * fractions
        widest = contents[1 + int(self.half_sides.argmax())][1]
        importance = np.minimum(
            np.interp(in_time, _SAMPLES, contents[0][1]), np.interp(radii, _SAMPLES, widest)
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
        most = _MOST_SOURCE_DEGREES[len(self.half_sides)]
        return min(in_time, most[0]), min(in_space + 2, most[1])

    def estimated_width(self) -> float:
        in_time, in_space = self.degrees
        return (in_time + 1) * polynomial_count(in_space, len(self.half_sides))

    def draw(self) -> Family:
        dim, (in_time, in_space) = len(self.half_sides), self.degrees
        features = Polynomials.product(dim, in_time, in_space)
        basis = self.recipe.orthonormalise(features, (in_time, in_space), np.eye(dim))
        return Family(basis, basis.width, in_time + 1, in_space + 1)
