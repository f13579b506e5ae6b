"""Drawing neurons on the dispersion relation, for a family of uniform cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.features.orthonormal import points_needed
from lrnn_fenics.features.sizing import (
    degree_needed,
    wave_count,
)
from lrnn_fenics.features.waves import PlaneWaves, directions, stratified
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.families import SAMPLES, Family, Recipe
from lrnn_fenics.problem.material import Coefficients

# Neurons reach a slab's own frequency, unless that is over so many radians in half a large cell.
_IDLE_PHASE = 2.5


@dataclass(frozen=True)
class WavePlan:
    """Damped plane waves for uniform `rock`, on the regular cell times size · stretch."""

    recipe: Recipe
    rock: Coefficients
    size: float
    stretch: Floats
    data_frequency: float
    """The highest that the data other than wavelets cause here."""

    def _weight(self, omega: Floats) -> Floats:
        is_in_the_data = omega <= self.data_frequency * (1 + 1e-9)
        return np.maximum(self.recipe.spectrum.above(omega), is_in_the_data)

    def _phase(self, omega: Floats) -> Floats:
        """Radians from the centre of the cell to its farthest vertex."""
        radius = np.linalg.norm(self.recipe.reference.regular_vertices @ self.stretch, axis=1).max()
        return np.abs(self.rock.wavenumber(1j * omega)) * self.size * radius

    def _top_frequency(self) -> float:
        recipe = self.recipe
        most = float(tuning.MOST_WAVE_DEGREE[len(self.stretch)])
        if recipe.settings.width:
            most = self.degrees[1] / 2
        least = 1 / recipe.duration
        least *= min(1.0, _IDLE_PHASE / float(self._phase(np.asarray(least))))
        top = max(recipe.spectrum.limit(recipe.threshold), self.data_frequency, least)
        # What the largest basis could not resolve would only spoil the rest.
        while max(float(self._phase(np.asarray(top))), top * recipe.duration / 2) > 1.5 * most:
            top *= 0.9
        return top

    @cached_property
    def degrees(self) -> tuple[int, int]:
        """The polynomial degrees in time and in space that the basis is as good as."""
        recipe = self.recipe
        dim = len(self.stretch)
        if width := recipe.settings.width:
            degree = next(p for p in range(2, width + 2) if wave_count(p, dim) >= width)
            return degree + 2, degree + 1
        omega = self._top_frequency() * SAMPLES
        phases = omega * recipe.duration / 2, self._phase(omega)
        if dim == 1:  # Two directions give no more functions than the frequencies do.
            phases = (phases[0] + phases[1],) * 2
        in_time, in_space = (
            degree_needed(
                phase, self._weight(omega), recipe.threshold, tuning.MOST_WAVE_DEGREE[dim]
            )
            for phase in phases
        )
        return max(in_time, 4), max(in_space, 3)

    def estimated_width(self) -> float:
        return self.recipe.settings.width or wave_count(self.degrees[1] - 1, len(self.stretch))

    def _frequencies(self, rng: np.random.Generator) -> Floats:
        """k(ω) is singular at iξ²/η, so viscous rock needs more frequencies, and more low ones."""
        top = self._top_frequency()
        crowding = max(float(np.arcsinh(top * self.rock.eta / self.rock.speed**2)), 1e-9)
        extra = int(-tuning.FREQUENCIES_FOR_VISCOSITY * crowding * np.log(self.recipe.threshold))
        parts = stratified(max(self.degrees) // 2 + 2 + extra, rng)
        return float(top) * np.sinh(crowding * parts) / np.sinh(crowding)

    def draw(self) -> Family:
        recipe = self.recipe
        in_time, in_space = self.degrees
        rng = np.random.default_rng(recipe.settings.seed)
        omega = self._frequencies(rng)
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
