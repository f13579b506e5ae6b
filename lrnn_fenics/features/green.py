"""The field of a point source in uniform rock, which no smooth basis can hold near the source."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lrnn_fenics.arrays import Flags, Floats, Ints, chunks
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.sources import PointSource

# The Fourier series has this period, in multiples of the time span, and is damped so that
# what wraps around is this small.
_PERIOD, _WRAP_AROUND = 3.0, 1e-9


def laplace_series(source: PointSource, end: float, accuracy: float) -> tuple[np.ndarray, ...]:
    """Exponents s and amplitudes a with the source's signal = Re Σ a exp(st) up to `end`."""
    wavelet = source.wavelet
    period = _PERIOD * max(end, 60 * wavelet.step)
    count = 2 * int(np.ceil(period / wavelet.step))
    times = period / count * np.arange(count)
    damping = -np.log(_WRAP_AROUND) / period
    # What the source does after the end cannot matter, so a signal that goes on is faded out.
    fade = special.erfc((times / period - (1 + 1 / _PERIOD) / 2) * 18) / 2
    signal = source.amplitude * wavelet(times) * fade * np.exp(-damping * times)
    signal[0] /= 2
    amplitudes = 2 * np.fft.rfft(signal)[:-1] / count
    amplitudes[0] /= 2
    floor = accuracy * np.exp(-damping * end) * np.abs(amplitudes).max()
    kept = 1 + np.flatnonzero(np.abs(amplitudes) >= floor).max()
    return damping + 2j * np.pi / period * np.arange(kept), amplitudes[:kept]


@dataclass(frozen=True)
class NearField:
    """The exact field of a source and its mirror images, on a patch of cells around it.

    Attributes:
        patch: Whether each local cell belongs to the patch.
        positions: The source and its images, (count, dim).
        signs: −1 for an image in a Dirichlet side, (count,).
        rock: ξ, γ and η.
        exponents: s, as in `laplace_series`.
        amplitudes: a, as in `laplace_series`.
        core: The field is infinite at the source, so it is held constant within this distance.
    """

    patch: Flags
    positions: Floats
    signs: Floats
    rock: Floats
    exponents: np.ndarray
    amplitudes: np.ndarray
    core: float

    def spectrum(self, points: Floats, normals: Floats | None = None) -> np.ndarray:
        """Amplitudes (..., exponents) of u at points (..., dim), or of ∂u/∂n along `normals`."""
        speed, _, eta = self.rock
        kappa = Coefficients(*self.rock).wavenumber(self.exponents)
        total = np.zeros((*points.shape[:-1], len(kappa)), dtype=complex)
        for position, sign in zip(self.positions, self.signs, strict=True):
            offsets = points - position
            r = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), self.core)
            if normals is None:
                total += sign * _fundamental(points.shape[-1], kappa, r)
            else:
                cosine = (offsets * normals).sum(axis=-1, keepdims=True) / r
                total += sign * cosine * _fundamental_slope(points.shape[-1], kappa, r)
        return total * (self.amplitudes / (speed**2 + eta * self.exponents))

    def synthesise(self, spectrum: np.ndarray, times: Floats) -> Floats:
        """Values (..., times) from amplitudes (..., exponents)."""
        return (spectrum @ np.exp(np.outer(self.exponents, times))).real

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in `cells` (n,); zero off the patch."""
        values = np.zeros((len(times), len(cells)))
        for rows in chunks(np.flatnonzero(self.patch[cells]), 1e6 / len(self.exponents)):
            values[:, rows] = self.synthesise(self.spectrum(points[rows]), times).T
        return values


def _fundamental(dim: int, kappa: np.ndarray, r: Floats) -> np.ndarray:
    """The decaying solution of κ²G − ΔG = δ."""
    if dim == 2:
        return special.kv(0, kappa * r) / (2 * np.pi)
    return np.exp(-kappa * r) / (2 * kappa if dim == 1 else 4 * np.pi * r)


def _fundamental_slope(dim: int, kappa: np.ndarray, r: Floats) -> np.ndarray:
    if dim == 2:
        return -kappa * special.kv(1, kappa * r) / (2 * np.pi)
    return -(kappa + (dim - 1) / (2 * r)) * _fundamental(dim, kappa, r)
