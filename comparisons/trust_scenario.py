"""A problem as plain numbers, from which come both its exact traces and what a user would write."""

from dataclasses import dataclass

import numpy as np

from comparisons.exact import Rock, ricker_transform
from lrnn_fenics.linalg.arrays import Floats

AXES = "xyz"


@dataclass(frozen=True)
class Signal:
    """A Ricker wavelet or, with a `width`, a cosine under the bell exp(−((t − delay) / width)²)."""

    frequency: float
    delay: float
    width: float | None = None

    @property
    def highest(self) -> float:
        """The frequency above which nothing is left of it."""
        return self.frequency + 1.8 / self.width if self.width else 5.5 * self.frequency

    def transform(self, s: np.ndarray) -> np.ndarray:
        if self.width is None:
            return ricker_transform((self.frequency, self.delay), s)
        shifted = (s + sign * 2j * np.pi * self.frequency for sign in (1, -1))
        bells = sum(np.exp((self.width * z / 2) ** 2 - s * self.delay) for z in shifted)
        return np.sqrt(np.pi) * self.width / 2 * bells

    def formula(self) -> str:
        phase = f"(pi * {self.frequency} * (t - {self.delay}))"
        if self.width is None:
            return f"(1 - 2 * {phase}**2) * exp(-{phase}**2)"
        return f"cos(2 * {phase}) * exp(-((t - {self.delay}) / {self.width})**2)"


@dataclass(frozen=True)
class Source:
    position: Floats
    signal: Signal
    amplitude: float = 1.0


@dataclass(frozen=True)
class Bump:
    """exp(−|x − centre|² / width²) as the initial "u" or "velocity"; times a signal, "forcing".

    It lies in uniform rock, clear of the sides.
    """

    role: str
    centre: Floats
    width: float
    amplitude: float = 1.0
    signal: Signal | None = None

    def formula(self) -> str:
        square = " + ".join(f"({a} - {c})**2" for a, c in zip(AXES, self.centre, strict=False))
        in_time = f" * {self.signal.formula()}" if self.signal else ""
        return f"{self.amplitude} * exp(-({square}) / {self.width}**2){in_time}"


@dataclass(frozen=True)
class Drive:
    """The value on the top side: signal · cos(wavenumber · x), between Neumann walls."""

    signal: Signal
    wavenumber: float = 0.0

    def formula(self) -> str:
        return self.signal.formula() + f" * cos({self.wavenumber} * x)" * bool(self.wavenumber)


@dataclass(frozen=True)
class Scenario:
    """Flat layers in a box with a corner at the origin. The last axis is depth.

    Attributes:
        sides: The conditions at the low and the high end of each axis. Only the two ends in depth
            can be "robin", with `kappa`.
        cell_size: If given, the problem is made in Python, on the caller's cells of this size.
        layer: If given, the case asks for a damping layer so thick at its absorbing sides.
    """

    size: Floats
    sides: list[tuple[str, str]]
    rocks: list[Rock]
    interfaces: list[float]
    data: list[Source | Bump | Drive]
    receivers: Floats
    end: float
    interval: float
    field: str = "displacement"
    kappa: float = 0.0
    tolerance: float = 1e-3
    method: str | None = None
    cell_size: float | None = None
    simplices: bool = False
    kind: str = ""
    layer: float | None = None

    @property
    def dim(self) -> int:
        return len(self.size)

    @property
    def times(self) -> Floats:
        return self.interval * np.arange(int(self.end / self.interval * (1 + 1e-12)) + 1)

    def rock_at(self, depth: float) -> Rock:
        return self.rocks[np.searchsorted(self.interfaces, depth)]
