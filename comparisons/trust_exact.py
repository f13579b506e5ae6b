"""The exact traces of a scenario. They share no code with the solvers.

Dirichlet and Neumann sides are mirrors, and beyond an absorbing side the rock goes on for ever.
Layers are solved in depth for each lateral wavenumber, and bumps for each wavenumber.
"""

from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy import special

from comparisons.exact import Response, bromwich, green, modulus_and_wavenumber, weight
from comparisons.trust_scenario import Bump, Drive, Scenario, Signal, Source
from lrnn_fenics.linalg.arrays import Floats

_MIRRORS = {"dirichlet": -1.0, "neumann": 1.0}


def traces(scenario: Scenario) -> Floats:
    """Shape (times, receivers)."""
    total = np.zeros((len(scenario.times), len(scenario.receivers)))
    is_plain = not scenario.interfaces and "robin" not in scenario.sides[-1]
    for datum in scenario.data:
        if isinstance(datum, Bump):
            total += datum.amplitude * _bump(scenario, datum)
        elif isinstance(datum, Drive):
            total += _in_time(scenario, datum.signal, partial(_driven, scenario, datum))
        else:
            response = partial(by_images if is_plain else by_layers, scenario, datum)
            total += datum.amplitude * _in_time(scenario, datum.signal, response)
    return total


def _in_time(scenario: Scenario, signal: Signal, response: Response) -> Floats:
    return bromwich(
        lambda s: signal.transform(s) * response(s),
        signal.highest,
        2 * signal.delay,
        scenario.times,
    )


def _reach(scenario: Scenario) -> float:
    """How far anything travels or diffuses within the record."""
    end = scenario.end
    return max(rock[0] * end + 10 * np.sqrt(rock[2] * end) for rock in scenario.rocks)


def _images(scenario: Scenario, point: Floats, reach: float) -> tuple[Floats, Floats]:
    """The signs (n,) of a point's images along its axes, and their distances (n, receivers)."""
    along_axes = []
    for x, size, sides in zip(point, scenario.size, scenario.sides, strict=False):
        images = [(1.0, x)]
        for wall in (0, 1):
            sign = 1.0
            image = x
            while sides[wall] in _MIRRORS and abs(image - wall * size) < reach:
                sign = sign * _MIRRORS[sides[wall]]
                image = 2 * wall * size - image
                images.append((sign, image))
                wall = 1 - wall
        along_axes.append(images)
    table = np.array(list(product(*along_axes))).reshape(-1, len(point), 2)
    distances = np.linalg.norm(table[:, None, :, 1] - scenario.receivers[:, : len(point)], axis=2)
    heard = distances.min(axis=1) <= max(reach, distances[0].min())
    return table[heard, :, 0].prod(axis=1), distances[heard]


def _from_wavenumbers(
    dim: int, highest: float, signs: Floats, distances: Floats, travel: float
) -> tuple[Floats, Floats]:
    """Wavenumbers, and the weights (wavenumbers, receivers) that invert a radial transform."""
    panels = int(highest * (distances.max() + travel) / 12) + 2
    nodes, weights = np.polynomial.legendre.leggauss(16)
    k = highest / panels * (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel()[:, None]
    kernel = {
        1: lambda r: np.cos(k * r) / np.pi,
        2: lambda r: k * special.j0(k * r) / (2 * np.pi),
        3: lambda r: k**2 * np.sinc(k * r / np.pi) / (2 * np.pi**2),
    }[dim]
    waves = sum(sign * kernel(r) for sign, r in zip(signs, distances, strict=True))
    return k[:, 0], np.tile(weights, panels)[:, None] * highest / panels / 2 * waves


def by_images(scenario: Scenario, source: Source, s: np.ndarray) -> np.ndarray:
    """A source's transfer function in one rock, shape (s, receivers)."""
    signs, distances = _images(scenario, source.position, _reach(scenario))
    return signs @ green(scenario.rocks[0], scenario.dim, distances, s[..., None])


def by_layers(scenario: Scenario, source: Source, s: np.ndarray) -> np.ndarray:
    """The same in any stack of layers."""
    depth = source.position[-1]
    depths = scenario.receivers[:, -1]
    if scenario.dim == 1:
        return _in_depth(scenario, s, np.zeros(1), depth)[:, 0]
    # The direct wave's sum over wavenumbers converges badly, so it is taken out and put back.
    rock = scenario.rock_at(depth)
    edges = np.array([0, *scenario.interfaces, scenario.size[-1]])
    beside = np.array([scenario.rock_at(z) is rock for z in depths])
    shortest = (np.abs(edges - depth) + np.abs(edges - depths[:, None])).min()
    highest = np.abs(s).max() / min(rock[0] for rock in scenario.rocks) + 24 / shortest
    signs, offsets = _images(scenario, source.position[:-1], _reach(scenario))
    k, weights = _from_wavenumbers(scenario.dim - 1, highest, signs, offsets, _reach(scenario))
    modulus, wavenumber = modulus_and_wavenumber(rock, s[..., None])
    q = np.sqrt(wavenumber**2 + k[:, None] ** 2)
    direct = beside * np.exp(-q * np.abs(depths - depth)) / (2 * modulus * q)
    rest = ((_in_depth(scenario, s, k, depth) - direct) * weights).sum(axis=1)
    distances = np.hypot(offsets, depths - depth)
    return rest + beside * (signs @ green(rock, scenario.dim, distances, s[..., None]))


def _driven(scenario: Scenario, drive: Drive, s: np.ndarray) -> np.ndarray:
    profile = np.cos(drive.wavenumber * scenario.receivers[:, 0])
    return _in_depth(scenario, s, np.array([drive.wavenumber]), None)[:, 0] * profile


def _in_depth(scenario: Scenario, s: np.ndarray, k: Floats, source: float | None) -> np.ndarray:
    """u, shape (s, k, receivers), for a unit source at a depth, or else a unit value on top.

    Between two depths with only one rock, the fluxes at the ends follow exactly from the values
    there. Balancing them leaves a tridiagonal system.
    """
    depths = scenario.receivers[:, -1]
    z = np.unique([0, *scenario.interfaces, scenario.size[-1], *depths, source or 0])
    diagonal, right, beside = np.zeros((3, len(z), len(s), len(k)), dtype=complex)
    ends = []
    for i, (top, bottom) in enumerate(pairwise(z)):
        rock = scenario.rock_at((top + bottom) / 2)
        modulus, wavenumber = modulus_and_wavenumber(rock, s)
        modulus = modulus * weight(rock, scenario.field)
        q = np.sqrt(wavenumber**2 + k**2)
        decay = np.exp(-q * (bottom - top))
        gap = -np.expm1(-2 * q * (bottom - top))
        diagonal[i : i + 2] += modulus * q * (1 + decay**2) / gap
        beside[i] = -2 * modulus * q * decay / gap
        ends.append((modulus, q))
    for end, side in zip((0, -1), scenario.sides[-1], strict=True):
        modulus, q = ends[end]
        # u = g is the limit of ∂u/∂n + κu = κg.
        kappa = {"absorbing": q, "neumann": 0, "robin": scenario.kappa, "dirichlet": 1e30 * q}[side]
        diagonal[end] += modulus * kappa
        if source is None and end == 0:
            right[0] = modulus * (kappa if side == "dirichlet" else 1)
    if source is not None:
        right[z.searchsorted(source)] = weight(scenario.rock_at(source), scenario.field)
    for i in range(1, len(z)):
        factor = beside[i - 1] / diagonal[i - 1]
        diagonal[i] -= factor * beside[i - 1]
        right[i] -= factor * right[i - 1]
    right[-1] /= diagonal[-1]
    for i in reversed(range(len(z) - 1)):
        right[i] = (right[i] - beside[i] * right[i + 1]) / diagonal[i]
    return np.moveaxis(right[z.searchsorted(depths)], 0, -1)


def _bump(scenario: Scenario, bump: Bump) -> Floats:
    """Each wavenumber is a damped oscillator."""
    reach = _reach(scenario) + 5 * bump.width
    speed, gamma, eta = scenario.rocks[0][:3]
    signs, distances = _images(scenario, bump.centre, reach)
    k, weights = _from_wavenumbers(scenario.dim, 10 / bump.width, signs, distances, reach)
    spectrum = (np.sqrt(np.pi) * bump.width) ** scenario.dim * np.exp(-((k * bump.width / 2) ** 2))
    weights = spectrum[:, None] * weights
    damping = gamma + eta * k**2
    if bump.signal:
        return _in_time(
            scenario, bump.signal, lambda s: 1 / (s**2 + damping * s + (speed * k) ** 2) @ weights
        )
    t = scenario.times[:, None]
    root = np.sqrt(damping**2 / 4 - (speed * k) ** 2 + 0j)
    slow = np.exp((root - damping / 2) * t)
    gap = -np.expm1(-2 * root * t)
    kicked = slow * gap / (2 * root)
    released = slow * (1 - gap / 2) + damping / 2 * kicked
    return (released if bump.role == "u" else kicked).real @ weights
