"""How the energy of signals is spread over angular frequencies."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.sources import Wavelet

# The part of a wavelet that lies above its "highest" frequency.
_HIGHEST_LEVEL = 1e-2
# Spectra of signals with jumps or noise never end, so they are cut at this multiple of the
# frequency below which nine tenths of the energy lie.
_LONGEST_TAIL = 5.0


@dataclass(frozen=True)
class Spectrum:
    """The part `tail`, in the L² norm, that lies above each of the increasing `frequencies`.

    Attributes:
        ceiling: Jumps and noise have no highest frequency, so `limit` stops here.
        fastest_decay: The highest rate at which initial data die away; None without any.
    """

    frequencies: Floats
    tail: Floats
    ceiling: float = np.inf
    fastest_decay: float | None = None

    @classmethod
    def of_power(cls, frequencies: Floats, power: Floats) -> "Spectrum":
        return cls(frequencies, np.sqrt(np.cumsum(power[::-1])[::-1] / power.sum()))

    @classmethod
    def envelope(cls, spectra: Sequence["Spectrum"], frequencies: Floats) -> "Spectrum":
        """The least that holds each of them."""
        tails = [spectrum.above(frequencies) for spectrum in spectra]
        return cls(frequencies, np.max([np.zeros_like(frequencies), *tails], axis=0))

    @classmethod
    def of_wavelets(cls, wavelets: Iterable[Wavelet], end: float) -> "Spectrum":
        """What they excite in a record that lasts until `end`."""
        spectra = []
        for wavelet in wavelets:
            frequencies, power = wavelet.spectrum(end)
            if power.any():
                whole = cls.of_power(frequencies, power)
                kept = frequencies <= _LONGEST_TAIL * max(whole.bulk, frequencies[1])
                spectra.append(cls(frequencies[kept], whole.tail[kept]))
        top = max((spectrum.frequencies[-1] for spectrum in spectra), default=1.0)
        return cls.envelope(spectra, np.linspace(0, top, 400))

    @classmethod
    def up_to(cls, highest: float) -> "Spectrum":
        """Each frequency counts alone, so it has none of the slack that a wavelet's tail gives."""
        return cls(
            frequencies=highest * np.array([0, 1, 1.001]),
            tail=np.array([1.0, 1.0, 0.0]),
            ceiling=1.001 * highest,
        )

    @property
    def starts_from_rest(self) -> bool:
        return self.fastest_decay is None

    @property
    def highest(self) -> float:
        """The frequency that sizes cells and slabs."""
        return self.limit(_HIGHEST_LEVEL)

    @property
    def median(self) -> float:
        """Half of the energy lies above it."""
        return self.limit(0.5**0.5)

    @property
    def bulk(self) -> float:
        """Nine tenths of the energy lie below it."""
        return float(self.frequencies[np.argmax(self.tail**2 < 0.1)])

    def above(self, omega: Floats | float) -> Floats:
        return np.asarray(np.interp(omega, self.frequencies, self.tail, right=0.0))

    def limit(self, level: float) -> float:
        """The frequency above which less than `level` lies, or the ceiling; 0 for no signal."""
        if not self.tail[0]:
            return 0.0
        return min(self.ceiling, float(np.interp(-level, -self.tail, self.frequencies)))

    def norm(self, gain: Floats) -> float:
        """What is left after a filter with this gain at each of `frequencies`."""
        return float(np.sqrt(-np.diff(self.tail**2, append=0) @ gain**2))
