"""Point sources, their wavelets, and receivers."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, require_number
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.editable import Editable

# A wavelet that starts or stops at less than this part of its peak does not jump.
NEGLIGIBLE = 1e-3
RECORDS = ("u", "gradient", "velocity")


class Wavelet(Editable):
    """The time function of a source."""

    @abstractmethod
    def __call__(self, t: Floats) -> Floats:
        """Values at the times `t`."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The times outside which it is zero to rounding error."""

    @property
    @abstractmethod
    def step(self) -> float:
        """A sampling interval that loses nothing."""

    def samples(self) -> tuple[Floats, Floats]:
        """Times that cover the support, and the values there."""
        times = np.arange(*self.support, self.step)
        return times, self(times)

    def onset(self, level: float) -> float:
        """The time, from 0 on, before which it stays below `level` of its peak."""
        times, values = self.samples()
        first = np.argmax(np.abs(values) > level * np.abs(values).max())
        return max(0.0, float(times[first]) - self.step)

    def spectrum(self, end: float) -> tuple[Floats, Floats]:
        """Angular frequencies, and the power there of what makes waves in a run up to `end`.

        Most of the power of a step is in its plateau, which makes no waves, and its samples stop
        somewhere, though the source does not. So if a wavelet is still on when its samples end
        after the run, or is mostly slower than the run, its changes are measured instead.
        """
        start, stop = max(0.0, self.support[0]), self.support[1]
        times = np.arange(start, max(start, stop) + self.step, self.step)
        count = 8 * len(times)
        slowest = 2 * np.pi / end
        omega = 2 * np.pi * np.fft.rfftfreq(count, self.step)
        power = np.abs(np.fft.rfft(self(times), count)) ** 2
        held = self(np.minimum(times, stop))
        stays_on = self.outlasts(end) and abs(held[-1]) > NEGLIGIBLE * np.abs(held).max()
        if stays_on or 2 * power[omega < slowest].sum() > power.sum():
            changes = np.diff(held if self.outlasts(end) else [*held, 0.0], prepend=0.0)
            # Dividing by ω² alone would undo the differences.
            power = np.abs(np.fft.rfft(changes, count)) ** 2 / (omega**2 + slowest**2)
        return omega, power

    def median_frequency(self, end: float) -> float:
        """The angular frequency that halves the spectrum's power; 0 if there is none."""
        omega, power = self.spectrum(end)
        return float(omega[np.searchsorted(np.cumsum(power), power.sum() / 2)])

    def outlasts(self, end: float) -> bool:
        """Whether it is given up to the time `end`."""
        return self.support[1] >= end * (1 - 1e-9)


class Ricker(Wavelet):
    """(1 − 2a) exp(−a), a = (π · frequency · (t − delay))². The delay defaults to 1.5 periods."""

    def __init__(self, frequency: float, delay: float | None = None) -> None:
        require_number("frequency", frequency, above=0)
        self.frequency = float(frequency)
        if delay is not None:
            require_number("delay", delay)
        self.delay = 1.5 / self.frequency if delay is None else float(delay)
        self._given_delay = delay

    def _arguments(self) -> dict[str, Any]:
        return {"frequency": self.frequency, "delay": self._given_delay}

    def __call__(self, t: Floats) -> Floats:
        a = (np.pi * self.frequency * (np.asarray(t) - self.delay)) ** 2
        return (1 - 2 * a) * np.exp(-a)

    @property
    def support(self) -> tuple[float, float]:
        return self.delay - 2.1 / self.frequency, self.delay + 2.1 / self.frequency

    @property
    def step(self) -> float:
        return 1 / (14 * self.frequency)


class StandIn(Ricker):
    """A wavelet in the band of recorded data whose own wavelet is not known."""


class SampledWavelet(Wavelet):
    """A quintic spline through samples at increasing times, and zero outside them."""

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = finite_array("the wavelet's times", times)
        self.values = finite_array("the wavelet's values", values)
        if self.times.ndim != 1 or self.times.shape != self.values.shape or len(self.times) < 6:
            raise InputError(
                f"a wavelet has times of shape {self.times.shape} and values of shape "
                f"{self.values.shape}; give two lists of the same length, at least 6"
            )
        if (np.diff(self.times) <= 0).any():
            at = self.times[1:][np.diff(self.times) <= 0][0]
            raise InputError(f"the wavelet's times do not increase at t = {at:g}; sort them")
        from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

        self._spline = make_interp_spline(self.times, self.values, k=5)
        self._fitted = np.array([self.times, self.values])

    def __call__(self, t: Floats) -> Floats:
        if not np.array_equal(self._fitted, [self.times, self.values]):
            self.values = self.values  # They were changed in place, and this fits them again.
        return np.nan_to_num(self._spline(t, extrapolate=False))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times))) / 2


def require_wavelet(wavelet: object) -> None:
    if not isinstance(wavelet, Wavelet):
        raise InputError(f"wavelet = {wavelet!r} is not valid; give a Ricker or SampledWavelet")


class PointSource(Editable):
    """Adds amplitude · wavelet(t) · δ(x − position) to the forcing."""

    def __init__(self, position: ArrayLike, wavelet: Wavelet, amplitude: float = 1.0) -> None:
        self.position = np.atleast_1d(finite_array("the source position", position))
        require_wavelet(wavelet)
        require_number("amplitude", amplitude)
        self.wavelet = wavelet
        self.amplitude = float(amplitude)

    def at(self, position: Floats) -> "PointSource":
        """The same source at another position; itself, if that is where it is."""
        if np.array_equal(position, self.position):
            return self
        return PointSource(position, self.wavelet, self.amplitude)


def shots_at(
    positions: ArrayLike, wavelet: Wavelet, amplitude: float = 1.0
) -> list[list[PointSource]]:
    """A shot of one source at each of `positions`, shape (shots, dim), for `solve_shots`."""
    points = finite_array("the shot positions", positions)
    if points.ndim != 2 or not len(points):
        raise InputError(
            f"the shot positions have shape {points.shape}; "
            "give one row of coordinates for each shot, such as [[0.5, 0.1]]"
        )
    return [[PointSource(point, wavelet, amplitude)] for point in points]


def _unit(direction: ArrayLike, dim: int) -> Floats:
    vector = np.atleast_1d(finite_array("the receivers' direction", direction))
    if vector.shape != (dim,) or not vector.any():
        raise InputError(f"direction = {direction!r} is not valid; give {dim} numbers, not all 0")
    return vector / np.linalg.norm(vector)


class Receivers(Editable):
    """Points, shape (count, dim), where u is recorded at 0, interval, … up to the end time.

    Args:
        relative: They are offsets from each shot's first source, as for a streamer.
        records: "u"; or "gradient", its derivative along `direction`; or "velocity", that of the
            particles. For a displacement that is u_t. For a pressure it is v along `direction`,
            with ρ v_t = −∇u.
        direction: A vector of any length, such as [0, 1].
    """

    def __init__(
        self,
        positions: ArrayLike,
        interval: float,
        *,
        relative: bool = False,
        records: str = "u",
        direction: ArrayLike | None = None,
    ) -> None:
        self.relative = bool(relative)
        self.positions = finite_array("the receiver positions", positions)
        if self.positions.ndim != 2 or not len(self.positions):
            raise InputError(
                f"the receiver positions have shape {self.positions.shape}; "
                "give one row of coordinates for each receiver, such as [[0.5, 0.1]]"
            )
        require_number("interval", interval, above=0)
        self.interval = float(interval)
        if records not in RECORDS:
            raise InputError(f"records = {records!r} is unknown; choose from {', '.join(RECORDS)}")
        self.records = records
        self.direction = None if direction is None else _unit(direction, self.positions.shape[1])

    @property
    def quantity(self) -> str | None:
        """What they record, in words; None for u."""
        if self.records == "u":
            return None
        if self.direction is None:
            return self.records
        vector = ", ".join(f"{part + 0.0:.3g}" for part in self.direction)
        return f"{self.records} along ({vector})"

    def at(self, positions: Floats) -> "Receivers":
        """The same instruments at fixed positions."""
        return Receivers(positions, self.interval, records=self.records, direction=self.direction)

    def of_shot(self, sources: Sequence[PointSource]) -> Floats:
        """The positions at which the shot with these sources is recorded."""
        if not self.relative:
            return self.positions
        if not sources or sources[0].position.shape != self.positions.shape[1:]:
            raise InputError(
                "relative receivers are offsets from each shot's first source; give every shot a "
                "source, with as many coordinates as the receivers"
            )
        return sources[0].position + self.positions

    def laid_out(self, shots: Sequence[Sequence[PointSource]]) -> tuple["Receivers", Ints]:
        """Fixed receivers at every position in use, and each shot's among them, (shots, count)."""
        if not self.relative:
            return self, np.tile(np.arange(len(self.positions)), (len(shots), 1))
        points = np.vstack([self.of_shot(shot) for shot in shots])
        # Shots that move by whole receiver spacings reuse positions, but for rounding.
        step = 1e-11 * (np.abs(points).max() or 1.0)
        keys = np.round(points / step)
        order = np.lexsort(keys.T[::-1])
        is_new = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
        first = order[is_new]
        index = (np.cumsum(is_new) - 1)[np.argsort(order)]
        return self.at(points[first]), index.reshape(len(shots), -1)

    def sample_count(self, end: float) -> int:
        return int(end / self.interval * (1 + 1e-12)) + 1

    def times(self, end: float) -> Floats:
        return np.minimum(self.interval * np.arange(self.sample_count(end)), end)


class PlacedReceivers(Receivers):
    """Receivers that move with known shots and follow the ground, so that their offsets vary.

    Args:
        positions: Where they are for each shot, shape (shots, count, dim).
    """

    def __init__(
        self,
        shots: Sequence[Sequence[PointSource]],
        positions: Floats,
        interval: float,
        records: str = "u",
        direction: ArrayLike | None = None,
    ) -> None:
        offsets = positions[0] - shots[0][0].position
        super().__init__(offsets, interval, relative=True, records=records, direction=direction)
        self._shots = shots
        self._positions = positions
        self._placed = {tuple(s[0].position): p for s, p in zip(shots, positions, strict=True)}

    def _arguments(self) -> dict[str, Any]:
        instruments = {name: getattr(self, name) for name in ("interval", "records", "direction")}
        return {"shots": self._shots, "positions": self._positions, **instruments}

    def of_shot(self, sources: Sequence[PointSource]) -> Floats:
        if not sources or tuple(sources[0].position) not in self._placed:
            raise InputError(
                "these receivers were laid on the ground for the case's own shots; for other "
                "shots, change the case, or give the problem other receivers"
            )
        return self._placed[tuple(sources[0].position)]


def unmasked(values: Any) -> Any:
    """With NaN for masked values, as NetCDF's readers give them. NumPy would drop the mask."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values


def finite_array(name: str, values: ArrayLike) -> Floats:
    """A float copy of user input."""
    try:
        array = np.array(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length ({error})") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but one is {array[~np.isfinite(array)].flat[0]}")
    return array
