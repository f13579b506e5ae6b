"""How much of a point source's wave an absorbing side and its damping layer send back."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.geometry.layer import rate_over_speed
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.problem.material import Coefficients

# A smooth layer is cut into slices of at most a quarter of a wavelength, and at least this many.
_FEWEST_SLICES = 16
# Where in its first stride a wave may be when a layer that acts at intervals first does so.
_OFFSETS = (0.25, 0.75)


@dataclass(frozen=True)
class Bounce:
    """A ray by way of a flat side, or of the inner face of its damping layer.

    Attributes:
        along: The distance between its ends, along the side.
        across: The sum of their distances from the side.
        layer: The layer's thickness, or 0.
        strength: A wave that crosses the layer at right angles loses a factor exp(−strength).
        interval: The layer damps u_t and ∇u alike, at times so far apart. With None, it adds
            twice its rate to γ instead, which reflects long waves far more.
        slant: The wave's cosine with the side's normal, over the ray's.
    """

    dim: int
    rock: Coefficients
    along: float
    across: float
    layer: float
    strength: float
    interval: float | None
    slant: float = 1.0

    @property
    def length(self) -> float:
        return float(np.hypot(self.along, self.across))

    def reflections(self, s: np.ndarray) -> np.ndarray:
        """The echo of exp(st), relative to a mirror's at the face: (equally likely cases, s)."""
        if not self.layer:
            return self._through(np.zeros(1), s)[None]
        wavenumber = np.abs(self.rock.wavenumber(s)).max()
        count = _FEWEST_SLICES + int(2 / np.pi * wavenumber * self.layer)
        cosine, _ = self._ray(np.array(self.layer))
        stride = float((self.interval or 0.0) * self.rock.speed * cosine)
        if stride * count <= self.layer:
            return self._through(np.linspace(0, self.layer, count + 1), s)[None]
        # A wave is damped once in each stride, and that reflects as a step in the rate would.
        steps = (np.arange(offset * stride, self.layer, stride) for offset in _OFFSETS)
        return np.array([self._through(np.r_[0, inner, self.layer], s) for inner in steps])

    def _ray(self, depths: Floats) -> tuple[Floats, Floats]:
        """The cosines and lengths of the rays that turn back at these depths in the layer."""
        lengths = np.hypot(self.along, self.across + 2 * depths)
        return self.slant * (self.across + 2 * depths) / lengths, lengths

    def _through(self, edges: Floats, s: np.ndarray) -> np.ndarray:
        """That of uniform slices between the `edges`, each edge met at its own ray's angle."""
        rock = self.rock
        middles = (edges[:-1] + edges[1:]) / 2
        rates = np.zeros((len(edges), 1))
        if self.layer:
            rates[1:, 0] = rock.speed * rate_over_speed(middles, self.layer, self.strength)
        # inertia · u_t = div(modulus · ∇u_t), before the face and then in each slice.
        on_velocity, on_gradient = (2 * rates, 0 * rates) if self.interval is None else [rates] * 2
        modulus = rock.speed**2 / (s + on_gradient) + rock.eta
        squares = (s + rock.gamma + on_velocity) / modulus
        cosines, lengths = self._ray(edges[:, None])
        # The second term is the wave's spreading, which a plane wave lacks.
        normal = cosines * (rock.wavenumber(s) + (self.dim - 1) / (2 * lengths))
        shifts = normal**2 - squares[0]
        before = np.sqrt(squares + shifts)
        behind = np.sqrt(squares[1:] + shifts[:-1])
        # Impedances on both sides of each edge. The absorbing condition's own is ξ.
        near = modulus * before
        far = np.vstack([modulus[1:] * behind, np.full_like(s, rock.speed)])
        steps = (near - far) / (near + far)
        round_trips = np.exp(-(behind + before[1:]) * np.diff(edges)[:, None])
        echo = steps[-1]
        for step, round_trip in zip(steps[-2::-1], round_trips[::-1], strict=True):
            echo = (step + round_trip * echo) / (1 + step * round_trip * echo)
        return echo


def damping(rock: Coefficients, s: np.ndarray) -> Floats:
    """What exp(st) loses for each unit of length, beyond what its delay explains."""
    return np.maximum(rock.wavenumber(s).real - s.real / rock.speed, 0)
