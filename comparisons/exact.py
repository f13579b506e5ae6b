"""Exact seismograms, from the Laplace domain. They share no code with the solvers.

A rock is (ξ, γ, η) or (ξ, γ, η, ρ). Each function returns traces of shape (times, receivers) for a
unit Ricker source, given as (frequency, delay).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lrnn_fenics.linalg.arrays import Floats

type Rock = Sequence[float]
type Pulse = tuple[float, float]
type Response = Callable[[np.ndarray], np.ndarray]


def bromwich(transform: Response, highest: float, duration: float, times: Floats) -> Floats:
    """The inverse of a Laplace transform, by the trapezoidal rule.

    `transform` takes s of shape (n, 1) to shape (n, receivers), and is negligible above the
    frequency `highest`, in cycles. The data that drive it are over after `duration`.
    """
    period = 3 * max(times.max(), duration)
    s = (24 + 2j * np.pi * np.arange(int(highest * period))) / period
    values = transform(s[:, None])
    values[0] /= 2
    return 2 / period * (np.exp(np.outer(times, s)) @ values).real


def ricker_transform(pulse: Pulse, s: np.ndarray) -> np.ndarray:
    frequency, delay = pulse
    width = np.pi * frequency
    return -np.sqrt(np.pi) * s**2 / (2 * width**3) * np.exp((s / (2 * width)) ** 2 - s * delay)


def invert(response: Response, pulse: Pulse, times: Floats) -> Floats:
    """The traces of a Ricker source, from their transfer function."""
    frequency, delay = pulse
    duration = max(2 * delay, 4 / frequency)
    return bromwich(
        lambda s: ricker_transform(pulse, s) * response(s), 5.5 * frequency, duration, times
    )


def weight(rock: Rock, field: str) -> float:
    """m in m (u_tt + γu_t) − div(m F(u)) = m f."""
    density = rock[3] if len(rock) > 3 else 1.0
    return {"displacement": density, "pressure": 1 / (density * rock[0] ** 2)}[field]


def modulus_and_wavenumber(rock: Rock, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    speed, gamma, eta = rock[:3]
    modulus = speed**2 + s * eta
    return modulus, np.sqrt(s * (s + gamma) / modulus)


def green(rock: Rock, dim: int, r: Floats, s: np.ndarray) -> np.ndarray:
    """The transfer function of unbounded rock, at distances r."""
    modulus, k = modulus_and_wavenumber(rock, s)
    if dim == 2:
        return special.kv(0, k * r) / (2 * np.pi * modulus)
    return np.exp(-k * r) / modulus / (2 * k if dim == 1 else 4 * np.pi * r)


def uniform(
    rock: Rock, source: ArrayLike, receivers: ArrayLike, pulse: Pulse, times: Floats
) -> Floats:
    """In unbounded rock, in one, two or three dimensions."""
    offsets = np.asarray(receivers) - np.asarray(source)
    r = np.linalg.norm(offsets, axis=1)
    return invert(lambda s: green(rock, offsets.shape[1], r, s), pulse, times)


def layered(
    rocks: Sequence[Rock],
    interfaces: Sequence[float],
    source: ArrayLike,
    receivers: ArrayLike,
    pulse: Pulse,
    times: Floats,
    field: str = "displacement",
) -> Floats:
    """Flat layers in one or two dimensions, with the last coordinate as depth.

    The source is in the first rock or on its floor, and receivers are in the first or the last.
    """
    origin = np.asarray(source, dtype=float)
    positions = np.asarray(receivers, dtype=float)
    height = interfaces[0] - origin[-1]
    depths = positions[:, -1]
    above = depths <= interfaces[0]
    paths = np.where(above, interfaces[0] - depths, depths - interfaces[-1])
    lateral = np.zeros(1)
    weights = np.ones((1, len(positions)))
    if len(origin) == 2:  # A sum over wavenumbers, whose periodic copies are too far to be heard.
        offsets = positions[:, 0] - origin[0]
        speeds = [rock[0] for rock in rocks]
        step = 2 * np.pi / (np.abs(offsets).max() + 4 * max(speeds) * times.max())
        lateral = np.arange(0, 35 * pulse[0] / min(speeds) + 25 / (height + paths.min()), step)
        weights = step / np.pi * np.cos(np.outer(lateral, offsets))
        weights[0] /= 2

    def response(s: np.ndarray) -> np.ndarray:
        moduli, wavenumbers = zip(*(modulus_and_wavenumber(rock, s) for rock in rocks), strict=True)
        # The source is scaled by its own rock's m, so only the ratios to that one matter.
        moduli = tuple(
            modulus * weight(rock, field) / weight(rocks[0], field)
            for modulus, rock in zip(moduli, rocks, strict=True)
        )
        q = [np.sqrt(k**2 + lateral**2) for k in wavenumbers]
        impedance = moduli[-1] * q[-1]
        through = 1.0
        for i in range(len(rocks) - 2, 0, -1):
            own = moduli[i] * q[i]
            decay = np.exp(-q[i] * (interfaces[i] - interfaces[i - 1]))
            echo = (own - impedance) / (own + impedance)
            through = through * decay * (1 + echo) / (1 + echo * decay**2)
            impedance = own * (1 - echo * decay**2) / (1 + echo * decay**2)
        own = moduli[0] * q[0]
        incident = np.exp(-q[0] * height) / (2 * own)
        echo = (own - impedance) / (own + impedance)
        columns = [
            (incident * (echo if up else (1 + echo) * through) * np.exp(-q[0 if up else -1] * path))
            @ w
            for up, path, w in zip(above, paths, weights.T, strict=True)
        ]
        return np.stack(columns, axis=1)

    return invert(response, pulse, times) + above * uniform(
        rocks[0], origin, positions, pulse, times
    )
