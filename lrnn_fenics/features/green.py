"""The field of a point source in uniform rock, which no smooth basis can hold near the source."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from lrnn_fenics.features.synthesis import oscillations
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks
from lrnn_fenics.problem.material import Coefficients


@dataclass(frozen=True)
class GreenPatch:
    """The exact field of a source and its mirror images, on a patch of cells around it.

    Attributes:
        patch: Whether each local cell belongs to the patch.
        positions: The source and its images, (count, dim).
        signs: −1 for an image in a Dirichlet side, (count,).
        rock: ξ, γ and η.
        exponents: s, with which the source's signal is Re Σ a exp(st); `amplitudes` has a.
        core: The field is infinite at the source, so it is held constant within this distance.
    """

    patch: Flags
    positions: Floats
    signs: Floats
    rock: Floats
    exponents: np.ndarray
    amplitudes: np.ndarray
    core: float

    def spectra(self, points: Floats, normals: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Amplitudes (..., exponents) of u and of ∂u/∂n, at points (..., dim)."""
        speed, _, eta = self.rock
        kappa = Coefficients(*self.rock).wavenumber(self.exponents)
        offsets = points[..., None, :] - self.positions
        r = np.maximum(np.linalg.norm(offsets, axis=-1), self.core)
        cosines = (offsets * normals[..., None, :]).sum(axis=-1) / r
        value, slope = fundamental(points.shape[-1], kappa, r[..., None])
        scale = self.amplitudes / (speed**2 + eta * self.exponents)
        return (
            scale * (self.signs[:, None] * value).sum(axis=-2),
            scale * ((self.signs * cosines)[..., None] * slope).sum(axis=-2),
        )

    def synthesise(self, spectrum: np.ndarray, times: Floats) -> Floats:
        """Values (..., times) from amplitudes (..., exponents)."""
        pairs = np.ascontiguousarray(spectrum).view(float).reshape(-1, 2 * len(self.exponents))
        values = np.empty((len(pairs), len(times)))
        for columns in chunks(np.arange(len(times)), 1e5 / len(self.exponents)):
            values[:, columns] = pairs @ oscillations(self.exponents, times[columns]).T
        return values.reshape(*spectrum.shape[:-1], len(times))

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in `cells` (n,); zero off the patch."""
        values = np.zeros((len(times), len(cells)))
        for rows in chunks(np.flatnonzero(self.patch[cells]), 1e6 / len(self.exponents)):
            spectrum, _ = self.spectra(points[rows], np.zeros(points.shape[1]))
            values[:, rows] = self.synthesise(spectrum, times).T
        return values


def fundamental(dim: int, kappa: np.ndarray, r: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The decaying solution G of κ²G − ΔG = δ, and dG/dr."""
    decay = np.exp(-kappa * r)
    if dim == 1:
        return decay / (2 * kappa), -decay / 2
    if dim == 3:
        value = decay / (4 * np.pi * r)
        return value, -(kappa + 1 / r) * value
    if np.isrealobj(kappa):
        return special.k0(kappa * r) / (2 * np.pi), -kappa * special.k1(kappa * r) / (2 * np.pi)
    # Complex Bessel functions are slow, but without their exponential they are smooth in log r.
    logs = np.log(r[..., 0])
    middle = (logs.max() + logs.min()) / 2
    half = np.ptp(logs) / 2 + 1e-3
    degree = int(9 + 9 * half)
    nodes = chebyshev.chebpts1(degree + 1)
    at_nodes = chebyshev.chebvander(nodes, degree)
    at_points = chebyshev.chebvander((logs.ravel() - middle) / half, degree)
    interpolation = at_points @ np.linalg.inv(at_nodes)
    radii = np.exp(middle + half * nodes)[:, None]

    def smooth_bessel(order: int) -> np.ndarray:
        samples = radii**order * special.kve(order, kappa * radii)
        return (interpolation @ samples.view(float)).view(complex).reshape(decay.shape)

    value = smooth_bessel(0) * decay / (2 * np.pi)
    slope = -kappa * smooth_bessel(1) * decay / (2 * np.pi * r)
    return value, slope
