"""The part of a point source's field that is too sharp for any smooth space.

That part is local, and depends smoothly on κ². So it is measured where the answer is known: on the
same cells, filled with uniform rock, at a few real values of κ². Interpolation carries the
difference from Green's function to each s. Being a polynomial in s, the result acts at once.

Over a section, the large wavenumbers along the strike need rational interpolation. What the
rule along the strike misses near a source is taken from the same uniform rock.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lrnn_fenics.features.green import fundamental
from lrnn_fenics.features.harmonic_field import Singularity
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.loads.homogeneous import HomogeneousProblem
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.strike import StrikeRule
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import STIFFNESS, VISCOSITY, wavenumber_squared

# The values of κ², over the square of the highest wavenumber that the source's cell resolves.
_LOWEST = 0.06
_HIGHEST = 0.4
# Along the strike κ² grows beyond what a polynomial can reach. Its values then go on in equal
# ratios, whose logarithm is this over that of the accuracy. They end at this many times the
# largest, and no sooner than the finest modes of the cells.
_LOG_RATIO = 4.0
_BEYOND = 4.0
_FINEST_MODES = 25.0
# The errors of those solves, and of slopes, die away over this many times the distance.
_FURTHER = 2.0


def sharpest_wavenumber(whole: WholeMesh, discretisation: Discretisation, sources: Points) -> float:
    """The highest that all the sources' cells resolve."""
    cells = sources.location.cells
    degrees = discretisation.skeleton.degrees[cells].max(axis=1) + 1
    return float((degrees / whole.geometry.radii[cells]).min(initial=np.inf))


@dataclass(frozen=True)
class _Rays:
    """From sources and their images to receivers, each with its pair and its signed share."""

    pairs: Ints
    offsets: Floats
    lengths: Floats
    shares: Floats

    @classmethod
    def none(cls, dim: int) -> "_Rays":
        return cls(np.zeros(0, dtype=int), np.zeros((0, dim)), np.zeros(0), np.zeros(0))

    @classmethod
    def of(
        cls, problem: HomogeneousProblem, emitters: Ints, ends: Floats, pairs: Ints, shares: Floats
    ) -> "_Rays":
        images, signs = zip(*(problem.images[each] for each in emitters), strict=True)
        counts = list(map(len, signs))
        offsets = ends.repeat(counts, axis=0) - np.vstack(images)
        return cls(
            pairs=pairs.repeat(counts),
            offsets=offsets,
            lengths=np.maximum(np.linalg.norm(offsets, axis=1), problem.core),
            shares=shares.repeat(counts) * np.concatenate(signs),
        )


class NearField:
    """Creating it is collective.

    Args:
        pairs: Rows of a source and a receiver at which the correction may be wanted.
        everywhere: It will be wanted at any point.

    Attributes:
        kept: Which of `pairs` are near enough to need it.
        differences: For those, (rates, pairs).
    """

    def __init__(
        self,
        system: System,
        sources: Points,
        receivers: Points,
        pairs: Ints,
        interfaces: Interfaces,
        everywhere: bool,
        strike: StrikeRule,
    ) -> None:
        whole = system.domain.whole
        accuracy = system.discretisation.accuracy
        sharpest = sharpest_wavenumber(whole, system.discretisation, sources)
        self._strike = strike
        self._direction = receivers.direction
        # Slopes, like the sum along the strike, weigh short waves more.
        fewest = 5 if strike.nodes or receivers.direction is not None else 3
        count = int(np.clip(np.ceil(-np.log10(accuracy)), fewest, 7))
        spacing = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        self._low = sharpest**2 * (_LOWEST + (_HIGHEST - _LOWEST) * spacing)
        largest = system.discretisation.frequency * np.square(strike.nodes or [0.0]) / sharpest**2
        self._is_high = largest > 1
        self._high = np.zeros(0)
        if self._is_high.any():
            step = _LOG_RATIO / -np.log(min(accuracy, 1e-3))
            top = max(_BEYOND * largest.max(), _FINEST_MODES)
            exponents = np.arange(np.log(_LOWEST), np.log(top), step)
            self._high = sharpest**2 * np.exp(exponents)
        self.rates = np.sqrt(np.append(self._low, self._high))
        # Interpolation magnifies what is cut off at this distance.
        reach = (np.log(1 / accuracy) + count) / self.rates[0]
        if self._is_high.any() or receivers.direction is not None:
            reach *= _FURTHER
        reach = max(reach, strike.shortest)
        gaps = sources.positions[pairs[:, 0]] - receivers.positions[pairs[:, 1]]
        self.kept = np.flatnonzero(np.linalg.norm(gaps, axis=1) < reach)
        self.differences = np.zeros((len(self.rates), len(self.kept)))
        source, receiver = pairs[self.kept].T
        self._sources = source
        self._rays = _Rays.none(whole.geometry.dim)
        used = np.arange(len(sources)) if everywhere else np.unique(source)
        if not len(used):
            return

        # A slope jumps at an interface, so each cell's reading of it is corrected by itself.
        pair = np.arange(len(source))
        shares = np.ones(len(source))
        positions = receivers.positions[receiver]
        if receivers.direction is not None:
            pair, receiver = receivers.in_cells(receiver)
            shares = receivers.weights[receiver]
            source = source[pair]
            positions = receivers.probes(whole)[receiver]
            receivers = receivers.by_cell()

        # On its own side of an interface a source has an image. Beyond, it is only scaled.
        reflections = interfaces.reflections[source]
        to_source = np.linalg.norm(positions - sources.positions[source], axis=1)
        to_image = np.linalg.norm(positions - interfaces.images[source], axis=1)
        sees_image = (reflections != 0) & (to_source < to_image)
        mirrored = np.unique(source[sees_image])
        emitters = Points.at(
            whole, np.vstack([sources.positions[used], interfaces.images[mirrored]])
        )
        source_rows = used.searchsorted(source)
        image_rows = len(used) + mirrored.searchsorted(source[sees_image])
        wanted = np.column_stack(
            [np.append(source_rows, image_rows), np.append(receiver, receiver[sees_image])]
        )
        homogeneous = HomogeneousProblem(
            original=system,
            sources=emitters,
            receivers=receivers,
            pairs=wanted,
            rates=self.rates,
            reach=reach,
            everywhere=everywhere,
        )
        pair = np.append(pair, pair[sees_image])
        shares = np.append(
            shares * np.where(sees_image, 1, 1 + reflections), (shares * reflections)[sees_image]
        )
        np.add.at(self.differences.T, pair, (shares * homogeneous.errors).T)
        self._homogeneous = homogeneous if everywhere else None
        if strike.nodes and len(source):
            self._rays = _Rays.of(
                problem=homogeneous,
                emitters=wanted[:, 0],
                ends=receivers.positions[wanted[:, 1]],
                pairs=pair,
                shares=shares,
            )

    def weights(self, rock: Floats, s: np.ndarray, heeded: Flags | None = None) -> np.ndarray:
        """What a unit load at each source makes of each rate's difference, (s, rates, sources).

        Args:
            heeded: Whether each solve along the strike counts for each; by default, all do.
        """
        s = s[:, None]
        square = wavenumber_squared(rock, s)
        low = np.zeros((len(s), len(self._low), rock.shape[1]), dtype=complex)
        high = np.zeros((len(s), len(self._high), rock.shape[1]), dtype=complex)
        for node, (strike_square, weight) in enumerate(self._strike.terms(s)):
            scale = np.reshape(weight, (-1, 1, 1)) * (1 if heeded is None else heeded[node])
            if self._is_high[node]:
                high += scale * _rational(self._high, square + strike_square)
            else:
                low += scale * _polynomial(self._low, square + strike_square)
        return np.hstack([low, high]) / (rock[STIFFNESS] + s * rock[VISCOSITY])[:, None]

    def corrections(self, rock: Floats, s: complex, heeded: Flags) -> np.ndarray:
        """What a unit load adds for each pair that was kept, in the solves that it heeds."""
        # A source's pairs differ only in the solves that they heed.
        kinds = self._sources * 2 ** len(heeded) + 2 ** np.arange(len(heeded)) @ heeded
        _, first, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
        weights = self.weights(rock[:, self._sources[first]], np.array([s]), heeded[:, first])[0]
        found = (weights[:, kind_of] * self.differences).sum(axis=0)
        if self._strike.nodes:
            whole, parts = self._in_uniform_rock(rock, s)
            found += whole - (heeded * parts).sum(axis=0)
        return found

    def _in_uniform_rock(self, rock: Floats, s: complex) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's field in 3-D, and each solve's exact part of that, (solves, pairs)."""
        rays = self._rays
        here = rock[:, self._sources[rays.pairs]]
        square = wavenumber_squared(here, s)
        order = int(self._direction is not None)
        fields = [fundamental(3, np.sqrt(square), rays.lengths)[order]]
        for strike_square, weight in self._strike.terms(s):
            rates = np.sqrt(square + strike_square)
            bessel = special.kv(order, rates * rays.lengths)
            fields.append(weight * (-rates) ** order * bessel / (2 * np.pi))
        shares = rays.shares / (here[STIFFNESS] + s * here[VISCOSITY])
        if self._direction is not None:
            shares *= rays.offsets @ self._direction / rays.lengths
        found = np.zeros((len(self.kept), len(fields)), dtype=complex)
        np.add.at(found, rays.pairs, np.transpose(fields * shares))
        return found[:, 0], found[:, 1:].T

    def swamped(self, rock: Floats, accuracy: float) -> Flags:
        """Where uniform rock is a better guess at a solve's part than the solve, (solves, pairs).

        That is where the part is faint, and the error that the spaces make in it is not.
        """
        count = len(self._strike)
        frequencies = self._strike.frequencies
        if frequencies is None or not len(self.kept):
            return np.zeros((count, len(self.kept)), dtype=bool)
        exponents = np.array(frequencies.exponents)
        shares = np.array(frequencies.shares)
        exact = (self._in_uniform_rock(rock, s) for s in exponents)
        whole, parts = (np.abs(each) ** 2 for each in zip(*exact, strict=True))
        errors = []
        for alone in np.eye(count, dtype=bool):
            weights = self.weights(rock, exponents, alone)[..., self._sources]
            errors.append(shares @ np.abs((weights * self.differences).sum(axis=1)) ** 2)
        parts = np.tensordot(shares, parts, 1)
        return parts < np.minimum(errors, (tuning.SWAMPED * accuracy) ** 2 * (shares @ whole))

    def singularity(self, source: int, amplitudes: Floats) -> Singularity:
        """A source's correction to the field, from the amplitudes (rates, k) of its differences."""
        assert self._homogeneous is not None
        return self._homogeneous.singularity(source, amplitudes)


def _polynomial(nodes: Floats, square: np.ndarray) -> np.ndarray:
    """Lagrange's factors, from values of κ² (s, sources) to (s, nodes, sources)."""
    factors = [
        np.prod([(square - other) / (node - other) for other in nodes if other != node], axis=0)
        for node in nodes
    ]
    return np.stack(factors, axis=1)


def _rational(nodes: Floats, square: np.ndarray) -> np.ndarray:
    """The same with a pole opposite each node. It converges at any κ² off the negative axis."""
    ratios = np.add.outer(nodes, nodes)[..., None, None] / (square + nodes[:, None, None])
    return _polynomial(nodes, square) * ratios.prod(axis=1).swapaxes(0, 1)
