"""The part of a point source's field that is too sharp for any smooth space.

That part is local, and depends smoothly on κ². So it is measured where the answer is known: on the
same cells, filled with uniform rock, at a few real values of κ². Interpolation carries the
difference from Green's function to each s. Being a polynomial in s, the result acts at once.
"""

import numpy as np

from lrnn_fenics.features.harmonic_field import Singularity
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.harmonic.loads.homogeneous import HomogeneousProblem
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import STIFFNESS, VISCOSITY, wavenumber_squared

# The values of κ², over the square of the highest wavenumber that the source's cell resolves.
_LOWEST = 0.06
_HIGHEST = 0.4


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
    ) -> None:
        whole = system.domain.whole
        accuracy = system.discretisation.accuracy
        cells = sources.location.cells
        degrees = system.discretisation.skeleton.degrees[cells].max(axis=1) + 1
        sharpest = (degrees / whole.geometry.radii[cells]).min(initial=np.inf)
        count = int(np.clip(np.ceil(-np.log10(accuracy)), 3, 7))
        spacing = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        self.rates = sharpest * np.sqrt(_LOWEST + (_HIGHEST - _LOWEST) * spacing)
        # Interpolation magnifies what is cut off at this distance.
        reach = (np.log(1 / accuracy) + count) / self.rates[0]
        gaps = sources.positions[pairs[:, 0]] - receivers.positions[pairs[:, 1]]
        self.kept = np.flatnonzero(np.linalg.norm(gaps, axis=1) < reach)
        self.differences = np.zeros((count, len(self.kept)))
        source, receiver = pairs[self.kept].T
        used = np.arange(len(sources)) if everywhere else np.unique(source)
        if not len(used):
            return

        # On its own side of an interface a source has an image. Beyond, it is only scaled.
        reflections = interfaces.reflections[source]
        positions = receivers.positions[receiver]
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
        direct, reflected = np.split(homogeneous.errors, [len(source)], axis=1)
        self.differences = direct * np.where(sees_image, 1, 1 + reflections)
        self.differences[:, sees_image] += reflections[sees_image] * reflected
        self._homogeneous = homogeneous if everywhere else None

    def weights(self, rock: Floats, s: np.ndarray) -> np.ndarray:
        """What a unit load at each source makes of each rate's difference, (s, rates, sources)."""
        s = s[:, None]
        nodes = self.rates**2
        square = wavenumber_squared(rock, s)
        factors = [
            np.prod([(square - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        ]
        return np.stack(factors, axis=1) / (rock[STIFFNESS] + s * rock[VISCOSITY])[:, None]

    def singularity(self, source: int, amplitudes: Floats) -> Singularity:
        """A source's correction to the field, from the amplitudes (rates, k) of its differences."""
        assert self._homogeneous is not None
        return self._homogeneous.singularity(source, amplitudes)
