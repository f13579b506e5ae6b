"""Neurons drawn on the dispersion relation: each solves the equation exactly in uniform rock."""

from collections.abc import Callable, Sequence

import numpy as np

from lrnn_fenics.features.base import Derivative, Features, spatial_axis
from lrnn_fenics.linalg.arrays import Floats

_CACHED_ENTRIES = 200_000
_LEAST_POINTS = 64


class PlaneWaves(Features):
    """The real and imaginary parts of exp(iωt − k·y), for several complex k at each real ω.

    Args:
        frequencies: ω, shape (frequencies,).
        wavevectors: k, shape (frequencies, directions, dim).
    """

    kind = "wave"

    def __init__(self, frequencies: Floats, wavevectors: np.ndarray) -> None:
        self.frequencies = frequencies
        self.wavevectors = wavevectors
        self.width = 2 * wavevectors[..., 0].size

    def _in_space(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> dict[int, np.ndarray]:
        """Complex factors (n, frequencies, directions), by the spatial axis of the derivative."""
        k = self.wavevectors
        # As pairs of reals, so that BLAS takes the products.
        minus_k = np.ascontiguousarray(-k.reshape(-1, k.shape[-1]).T).view(float)
        waves = np.exp((points @ minus_k).view(complex))
        factors = {
            axis: waves * (along[axis - 1] @ minus_k).view(complex) if axis else waves
            for axis in set(map(spatial_axis, derivatives))
        }
        return {axis: f.reshape(len(points), *k.shape[:2]) for axis, f in factors.items()}

    def _in_time(self, times: Floats, order: int) -> np.ndarray:
        return (1j * self.frequencies) ** order * np.exp(1j * np.outer(times, self.frequencies))

    def tabulate(
        self, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        space = self._in_space(points[:, 1:], derivatives, along)
        tables = (
            space[spatial_axis(d)] * self._in_time(points[:, 0], d.count(0))[..., None]
            for d in derivatives
        )
        return [table.view(float).reshape(len(points), self.width) for table in tables]

    def on_grid(
        self,
        times: Floats,
        points: Floats,
        derivatives: Sequence[Derivative],
        along: Floats,
        combination: Floats | None = None,
    ) -> list[Floats]:
        phases = [self._in_time(times, d.count(0)) for d in derivatives]
        if combination is None or len(times) == 1:
            space = self._in_space(points, derivatives, along)
            raw = [
                (space[spatial_axis(d)][:, None] * phase[..., None]).view(float)
                for d, phase in zip(derivatives, phases, strict=True)
            ]
            if combination is not None:
                raw = [table.reshape(-1, self.width) @ combination for table in raw]
            return [table.reshape(len(points), len(times), -1) for table in raw]

        # Sum over directions first, once for all times, on few enough points to stay in the cache.
        count = len(self.frequencies)
        columns = combination.shape[1]
        real, imaginary = combination.reshape(count, -1, 2, columns).transpose(2, 0, 1, 3)
        mixing = np.stack([real, imaginary, imaginary, -real], axis=2)
        mixing = mixing.reshape(count, -1, 2 * columns)
        tables = [np.empty((len(points), len(times), columns)) for _ in derivatives]
        step = max(_LEAST_POINTS, _CACHED_ENTRIES // (2 * count * columns))
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            sums = np.empty((len(points[rows]), 2 * count, columns))
            by_frequency = sums.reshape(len(sums), count, -1).swapaxes(0, 1)
            for axis, factor in self._in_space(points[rows], derivatives, along[:, rows]).items():
                np.matmul(factor.view(float).swapaxes(0, 1), mixing, out=by_frequency)
                for derivative, phase, table in zip(derivatives, phases, tables, strict=True):
                    if spatial_axis(derivative) == axis:
                        np.matmul(phase.view(float), sums, out=table[rows])
        return tables

    def gram(self, times: Floats, time_weights: Floats, points: Floats, weights: Floats) -> Floats:
        """H¹ products of the constant and the features. Time and space separate, so it is cheap."""
        k = self.wavevectors.reshape(-1, points.shape[1])
        rate = np.repeat(1j * self.frequencies, self.wavevectors.shape[1])
        in_time = np.exp(np.outer(times, rate))
        in_space = np.exp(-points @ k.T)

        def products_with(other: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            over_time = in_time.T * time_weights @ other(in_time)
            over_space = in_space.T * weights @ other(in_space)
            return over_time * over_space * (1 + np.outer(rate, other(rate)) + k @ other(k).T)

        plain = products_with(np.asarray)
        conjugated = products_with(np.conj)
        gram = np.ones((self.width + 1, self.width + 1))
        gram[0, 1:] = gram[1:, 0] = ((time_weights @ in_time) * (weights @ in_space)).view(float)
        gram[1::2, 1:] = ((plain + conjugated.conj()) / 2).view(float)
        gram[2::2, 1:] = ((plain - conjugated.conj()) / 2j).view(float)
        return gram

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"frequencies": self.frequencies, "wavevectors": self.wavevectors}


def stratified(count: int, rng: np.random.Generator) -> Floats:
    """One random number near the middle of each of `count` equal parts of (0, 1)."""
    return (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count


def directions(dim: int, degree: int, rng: np.random.Generator) -> Floats:
    """Evenly spread unit vectors, turned at random; enough for harmonics up to `degree`."""
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    if dim == 2:
        angles = np.pi * (np.arange(2 * degree + 2) + rng.random()) / (degree + 1)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    index = np.arange(int(1.1 * (degree + 1) ** 2))
    heights = 1 - (2 * index + 1) / len(index)
    angles = np.pi * (3 - np.sqrt(5)) * index
    radii = np.sqrt(1 - heights**2)
    spiral = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return spiral @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
