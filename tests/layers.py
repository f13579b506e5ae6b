"""Flat layers below a surface: their problems, and their traces by Sommerfeld's integral."""

from dataclasses import dataclass
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
from meshes import box, side_tags
from scipy import special

import lrnn_fenics as lrnn
from comparisons import exact

TOPS = {"fixed": lrnn.Dirichlet, "free": lrnn.Neumann, "open": lrnn.Absorbing}


@dataclass(frozen=True)
class Layers:
    """Rocks (ξ, γ, η, ρ) from a depth of 0 down. The last coordinate is the depth."""

    rocks: tuple
    interfaces: tuple = ()
    top: str = "fixed"
    field: str = "pressure"

    def rock_at(self, depth):
        return self.rocks[np.searchsorted(self.interfaces, depth)]

    def problem(self, mesh, source, receivers, end, frequency, **more):
        dim = mesh.topology.dim

        def coefficient(values):
            return lambda x: np.array(values)[np.searchsorted(self.interfaces, x[dim - 1])]

        columns = zip(*self.rocks, strict=True)
        *values, density = map(coefficient, columns) if self.interfaces else self.rocks[0]
        sides = {tag: lrnn.Absorbing() for tag in range(1, 2 * dim + 1)}
        return lrnn.Problem(
            mesh,
            end,
            material=lrnn.Material(*values, density=density),
            boundaries=sides | {2 * dim - 1: TOPS[self.top]()},
            facet_tags=side_tags(mesh),
            sources=[lrnn.PointSource(source, lrnn.Ricker(frequency))],
            receivers=receivers,
            field=self.field,
            **more,
        )

    def traces(self, problem):
        """(times, receivers). None may lie straight below the source, except in 1-D."""
        (source,) = problem.sources
        receivers = problem.receivers
        depths = receivers.positions[:, -1]

        def response(s):
            spectra = np.zeros((len(s), len(depths)), dtype=complex)
            for depth in np.unique(depths):
                offsets = (receivers.positions - source.position)[depths == depth, :-1]
                # On an interface, a receiver records the mean of both sides.
                sides = [depth] + [np.nextafter(depth, np.inf)] * (depth in self.interfaces)
                found = [self._spectra(problem, s, offsets, side) for side in sides]
                spectra[:, depths == depth] = np.mean(found, axis=0)
            return spectra

        pulse = source.wavelet.frequency, source.wavelet.delay
        return exact.invert(response, pulse, receivers.times(problem.end))

    def _spectra(self, problem, s, offsets, depth):
        receivers = problem.receivers
        speeds = [rock[0] for rock in self.rocks]
        distances = np.linalg.norm(offsets, axis=1)
        k, weights, slopes = _wavenumbers(
            dim=problem.dim + problem.is_spherical,
            distances=distances,
            largest=1.3 * np.abs(s).max() / min(speeds),
            step=8 / (max(speeds) * problem.end),
        )
        u, by_depth = self._column(s, k, problem.sources[0].position[-1], depth)
        found = u @ weights.T
        if (direction := receivers.direction) is not None:
            found = direction[-1] * (by_depth @ weights.T)
            if problem.dim > 1:
                found += offsets @ direction[:-1] / distances * (u @ slopes.T)
        if receivers.records != "velocity":
            return found
        return found * s if self.field == "displacement" else -found / (self.rock_at(depth)[3] * s)

    def _medium(self, rock, s, k):
        """The flux for a unit slope, and the rate of decay with depth."""
        modulus, kappa = exact.modulus_and_wavenumber(rock, s)
        return exact.weight(rock, self.field) * modulus, np.sqrt(kappa**2 + k**2)

    def _carried(self, state, start, stop, s, k):
        """u and its flux along the way, without their growth; and the logarithm of that."""
        between = [z for z in self.interfaces if min(start, stop) < z < max(start, stop)]
        growth = 0
        for first, last in pairwise(sorted([start, *between, stop], reverse=bool(stop < start))):
            modulus, q = self._medium(self.rock_at((first + last) / 2), s, k)
            phase = q * abs(last - first)
            odd = -np.expm1(-2 * phase) / 2
            u, flux = state
            state = (
                u * (1 - odd) + flux * odd / (modulus * q),
                flux * (1 - odd) + u * odd * modulus * q,
            )
            growth = growth + phase
        return state, growth

    def _column(self, s, k, source, depth):
        """Green's function in depth and its slope, from the solutions that suit each end."""
        upper, lower = sorted([source, depth])
        starts = {"fixed": (0, 1), "free": (1, 0)}
        top = starts.get(self.top) or (1, np.multiply(*self._medium(self.rocks[0], s, k)))
        bottom = 1, np.multiply(*self._medium(self.rocks[-1], s, k))
        above, _ = self._carried(top, 0.0, upper, s, k)
        below, _ = self._carried(bottom, max([lower, *self.interfaces]), lower, s, k)
        beside, growth = self._carried(above, upper, lower, s, k)
        wronskian = beside[0] * below[1] + beside[1] * below[0]
        scale = exact.weight(self.rock_at(source), self.field) * np.exp(-growth) / wronskian
        flux = above[1] * below[0] if depth < source else -above[0] * below[1]
        modulus, _ = self._medium(self.rock_at(depth), s, k)
        return scale * above[0] * below[0], scale * flux / modulus


def _panels(edges):
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _wavenumbers(dim, distances, largest, step):
    """Horizontal ones, and the weights that give u and its derivative by the distance.

    Past all singularities the kernel is split into its two waves, and each is taken along a ray on
    which it decays.
    """
    if dim == 1:
        return np.zeros(1), np.ones((len(distances), 1)), None
    real, spans = _panels(np.linspace(0, largest, int(largest / step) + 2))
    ray, lengths = _panels(np.append(0, np.geomspace(step / 4, 40 / distances.min() + step, 14)))
    turn = np.exp(0.25j * np.pi)
    k = np.concatenate([real, largest + turn * ray, largest + ray / turn])
    weights = np.concatenate([spans, lengths * turn / 2, lengths / turn / 2])
    up = np.outer(distances, largest + turn * ray)

    def kernel(on_axis, on_ray):
        return weights * np.hstack([on_axis, on_ray, on_ray.conj()])

    x = np.outer(distances, real)
    if dim == 2:
        wave = np.exp(1j * up)
        return k, kernel(np.cos(x), wave) / np.pi, k * kernel(-np.sin(x), 1j * wave) / np.pi
    values, slopes = (kernel(special.jv(n, x), special.hankel1(n, up)) for n in (0, 1))
    return k, k * values / (2 * np.pi), -(k**2) * slopes / (2 * np.pi)


def section(cells=(8, 4), size=(2.0, 1.0), cell_type="quadrilateral"):
    return box(cell_type, cells, size)


def worst(traces, expected):
    """The largest relative error. A faint trace is measured against a part of the strongest."""
    sizes = np.linalg.norm(expected, axis=0)
    errors = np.linalg.norm(traces - expected, axis=0)
    return (errors / np.maximum(sizes, 1e-3 * sizes.max())).max()


def graded(layers, cell_type="quadrilateral"):
    """A section with faces on the two interfaces."""
    mesh = section(cell_type=cell_type)
    upper, lower = layers.interfaces
    depths = mesh.geometry.x[:, 1]
    depths[:] = np.interp(depths, np.linspace(0, 1, 5), [0, upper, (upper + lower) / 2, lower, 1])
    return mesh


def solved(problem, tolerance):
    return lrnn.solve(problem, lrnn.Harmonic(tolerance=tolerance), keep=[])


def in_grids(field, spreading="cylindrical", comm=MPI.COMM_SELF, **instruments):
    """Two shots in random rock, with a receiver near a source and another on a face."""
    rng = np.random.default_rng(0)
    sizes = {"speed": 1.0, "gamma": 2.0, "eta": 3e-3, "density": 2.0}
    grids = {
        name: lrnn.Grid(size * rng.uniform(0.95, 1.05, (5, 5)), 0.25)
        for name, size in sizes.items()
    }
    mesh = box("quadrilateral", 2, comm=comm)
    problem = lrnn.Problem(
        mesh,
        1.8,
        material=lrnn.Material(**grids),
        boundaries={3: lrnn.Dirichlet(), (1, 2, 4): lrnn.Absorbing()},
        facet_tags=side_tags(mesh),
        receivers=lrnn.Receivers([[0.35, 0.25], [0.9, 0.5]], 0.02, **instruments),
        field=field,
        spreading=spreading,
    )
    shots = lrnn.shots_at([[0.27, 0.2], [0.6, 0.7]], lrnn.Ricker(1.5))
    return lrnn.Simulation(problem, shots, lrnn.Harmonic(tolerance=3e-2))


def check_gradients(simulation):
    """Those of the traces and of a few spectra, against central differences."""
    rng = np.random.default_rng(1)
    rock = ["speed", "gamma", "eta", "density"]
    start = {name: simulation.parameter(name) for name in [*rock, "wavelet"]}
    recording = simulation.run(**start)
    by_traces = rng.normal(size=recording.traces.shape)
    few = simulation.at_frequencies(np.array([1 + 6j, 1 + 13j]))
    by_spectra = rng.normal(size=(*few.spectra().shape, 2)) @ [1, 1j]

    def of_traces(**change):
        return np.vdot(by_traces, simulation.run(**start | change).traces)

    def of_spectra(**change):
        return (by_spectra * few.spectra(**change)).real.sum()

    for function, gradients in (
        (of_traces, recording.gradient(by_traces, *start)),
        (of_spectra, few.gradient(lambda k, _: by_spectra[k], rock)[1]),
    ):
        for name, gradient in gradients.items():
            step = 1e-5 * rng.normal(size=gradient.shape) * np.abs(start[name]).max()
            above, below = (function(**{name: start[name] + way * step}) for way in (1, -1))
            assert np.vdot(gradient, step) == pytest.approx((above - below) / 2, rel=2e-3, abs=0), (
                name
            )
