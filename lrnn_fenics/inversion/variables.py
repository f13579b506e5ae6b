"""The optimiser's variables: changes to the rock, smoothed and scaled so that all count alike."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.inversion.parameters import grid_of, nodes_of, regions
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.problem.fields import ANY_CELL
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.problem import Problem

# These vary by their logarithms, and by default to this factor beyond the start's range.
_FACTORS = {"speed": 2.0, "density": 2.0, "quality": 10.0}
# Before the data are seen, a stage is expected to change a grid by about this many units.
_EXPECTED_CHANGE = 0.015
_ANYWHERE = np.asarray(ANY_CELL)


@dataclass(frozen=True)
class Unknown:
    """A parameter that varies.

    Attributes:
        start: Its values, with a typical one at nodes that had none that was valid.
        is_valid: Which values were valid. The others lie outside the mesh.
        free: Which of them may change.
    """

    name: str
    grid: Grid | None
    start: Floats
    is_valid: Flags
    free: Flags
    bounds: tuple[float, float]

    @property
    def is_relative(self) -> bool:
        """Whether it varies by its logarithm."""
        return self.name in _FACTORS

    @classmethod
    def of(cls, simulation: Simulation, name: str, settings: Inversion) -> "Unknown":
        if name == "wavelet":
            raise InputError("an inversion varies only the rock; leave the wavelet out")
        problem = simulation.problem
        start = simulation.parameter(name)
        is_valid = np.isfinite(start) & (start > 0 if name in _FACTORS else start >= 0)
        start[~is_valid] = np.median(start[is_valid])
        fixed = np.asarray(settings.fixed.get(name, np.zeros(start.shape, bool)))
        if fixed.shape != start.shape or fixed.dtype != bool:
            raise InputError(
                f"fixed has the shape {fixed.shape} and the type {fixed.dtype} for {name}; give "
                f"true or false for each of its values, {start.shape}"
            )
        free = is_valid & ~fixed
        if settings.water is not None:
            free &= _speeds_at(problem, name) > settings.water * (1 + 1e-6)
        if not free.any():
            raise InputError(f"every value of {name} is held fixed; check `fixed` and `water`")
        least = start[free].min()
        most = start[free].max()
        factor = _FACTORS.get(name)
        default = (least / factor, most * factor) if factor else (0.0, np.inf)
        low, high = settings.bounds.get(name, default)
        if least < low or most > high:
            raise InputError(
                f"{name} starts from {least:.6g} to {most:.6g}, beyond its bounds {low:g} and "
                f"{high:g}; widen them, or hold those values fixed"
            )
        grid = grid_of(problem, name)
        if grid is not None and np.shape(settings.smoothing) not in ((), (start.ndim,)):
            raise InputError(
                f"smoothing = {settings.smoothing} does not fit; give one number, or {start.ndim}"
            )
        return cls(name, grid, start, is_valid, free, bounds=(low, high))


def _speeds_at(problem: Problem, name: str) -> Floats:
    """The starting speed that goes with each of a parameter's values; infinite if it varies."""
    parts = [part for part in regions(problem) if name in part.given]
    grid = grid_of(problem, name)
    if grid is None:
        return np.array([part.given["speed"].constant or np.inf for part in parts])
    speed = next(part for part in parts if part.given[name] is grid).given["speed"]
    return speed(0.0, nodes_of(grid), _ANYWHERE)


def typical_speed(problem: Problem) -> float:
    """The lower quartile over the cells, since slow rock has the finest detail. Collective."""
    geometry = Geometry(problem.mesh)
    cells = np.arange(geometry.owned)
    speeds = problem.coefficients(geometry.centres[cells, None], cells).speed.ravel()
    return float(np.quantile(np.concatenate(geometry.comm.allgather(speeds)), 0.25))


@dataclass(frozen=True)
class Scales:
    """Attributes:
    frequency: A stage's highest, in cycles per unit of time.
    speed: A typical one.
    """

    frequency: float
    speed: float

    @property
    def wavelength(self) -> float:
        return self.speed / self.frequency

    def unit(self, name: str) -> float:
        """The change that alters a wave about as much as one of 1 in the logarithm of ξ."""
        omega = 2 * np.pi * self.frequency
        return {"gamma": 2 * omega, "eta": 2 * self.speed**2 / omega, "quality": 10.0}.get(
            name, 1.0
        )


class Variables:
    """A stage's variables x. The rock is that at its start, changed by gain · smoothed x.

    Args:
        depths: Those of the sources and the receivers.
    """

    def __init__(
        self,
        unknowns: list[Unknown],
        rock: Mapping[str, Floats],
        settings: Inversion,
        scales: Scales,
        depths: Floats,
    ) -> None:
        wavelength = scales.wavelength
        self._unknowns = unknowns
        self._origin = rock
        self._gains = []
        self._widths = []
        for unknown in unknowns:
            gain = scales.unit(unknown.name) * unknown.free
            widths = np.zeros(1)
            grid = unknown.grid
            if grid is not None:
                gaps = np.abs(grid.lines(-1)[:, None] - depths).min(axis=1) + wavelength / 2
                # The gain acts twice: on the gradient, and on the step.
                gain = gain * (gaps / gaps.mean()) ** (settings.depth_scaling / 2)
                widths = np.multiply(settings.smoothing, wavelength) / grid.steps
            self._gains.append(gain)
            self._widths.append(np.minimum(widths, gain.shape))
        self._ends = np.cumsum([gain.size for gain in self._gains])
        self.size = int(self._ends[-1])

    def _room(self, unknown: Unknown) -> list[Floats]:
        """The changes that take each value to its bounds."""
        origin = self._origin[unknown.name]
        if unknown.is_relative:
            return [np.log(bound / origin) for bound in unknown.bounds]
        return [bound - origin for bound in unknown.bounds]

    def surprise(self) -> Floats:
        """1 over each variable's variance, before the data are seen; 0 for a region's."""
        parts = []
        for unknown, gain, widths in zip(self._unknowns, self._gains, self._widths, strict=True):
            # Smoothing takes the mean of about so many independent variables.
            averaged = np.prod(np.maximum(2 * np.sqrt(np.pi) * widths, 1))
            is_grid = unknown.grid is not None
            parts.append(np.full(gain.size, is_grid / averaged / _EXPECTED_CHANGE**2))
        return np.concatenate(parts)

    def bounds(self) -> Floats:
        """The least and the greatest x, (2, size). Smoothing can still overshoot a little."""
        parts = [
            np.where(unknown.free, self._room(unknown) / np.where(unknown.free, gain, 1), 0)
            for unknown, gain in zip(self._unknowns, self._gains, strict=True)
        ]
        return np.hstack([part.reshape(2, -1) for part in parts])

    def smoothed(self, x: Floats) -> list[Floats]:
        """For each parameter. The filter is symmetric, so it is its own transpose."""
        parts = zip(np.split(x, self._ends[:-1]), self._gains, self._widths, strict=True)
        return [gaussian_filter(part.reshape(gain.shape), widths) for part, gain, widths in parts]

    def _unbounded(self, x: Floats) -> dict[str, Floats]:
        rock = {}
        for unknown, gain, part in zip(self._unknowns, self._gains, self.smoothed(x), strict=True):
            origin = self._origin[unknown.name]
            change = gain * part
            rock[unknown.name] = origin * np.exp(change) if unknown.is_relative else origin + change
        return rock

    def rock(self, x: Floats) -> dict[str, Floats]:
        rock = self._unbounded(x)
        for unknown in self._unknowns:
            values = rock[unknown.name]
            np.clip(values, *unknown.bounds, out=values, where=unknown.free)
        return rock

    def gradient(self, x: Floats, by_rock: Mapping[str, Floats]) -> Floats:
        """By x, from the derivatives by `rock(x)`."""
        rock = self._unbounded(x)
        parts = []
        for unknown, gain in zip(self._unknowns, self._gains, strict=True):
            values = rock[unknown.name]
            is_inside = np.abs(values.clip(*unknown.bounds) - values) <= 1e-9 * np.abs(values).max()
            slope = values if unknown.is_relative else 1.0
            parts.append((by_rock[unknown.name] * slope * gain * is_inside).ravel())
        return np.concatenate([part.ravel() for part in self.smoothed(np.concatenate(parts))])
