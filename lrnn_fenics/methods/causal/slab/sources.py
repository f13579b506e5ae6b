"""How each point source enters: as its exact near field where that is known, or as a delta."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.geometry.layer import facet_centres
from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.analysis import TRACE_FLOOR, Analysis
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.laplace.band import Band, BandAccuracy
from lrnn_fenics.methods.laplace.signals import trace_spectrum, wavelet_power, wavelet_signal
from lrnn_fenics.problem.boundaries import Dirichlet, Robin
from lrnn_fenics.problem.sources import PointSource, Wavelet

# A near field's series holds for so many records, so its damping magnifies little in the first.
_SPAN = 2.5


@dataclass(frozen=True)
class Delta:
    """A source that is tested pointwise. The field is wrong in the `disturbed` cells."""

    source: PointSource
    location: Location
    disturbed: Flags


class SourcePlanner:
    def __init__(self, analysis: Analysis) -> None:
        self._problem = analysis.problem
        self._geometry = analysis.geometry
        self._rock = analysis.rock
        self._tolerance = analysis.tolerance
        self._series: dict[Wavelet, tuple[np.ndarray, np.ndarray]] = {}

    def plan(self, source: PointSource) -> GreenPatch | Delta:
        """Collective."""
        geometry = self._geometry
        comm = geometry.comm
        tolerance = self._tolerance
        location = search(geometry, source.position[None])
        distances = np.linalg.norm(geometry.centres - source.position, axis=1) / geometry.radii
        if geometry.dim == 1:  # There the field is smooth right up to the source.
            distances = np.where(distances < 1 + 1e-6, 0, np.inf)
        in_cells = np.column_stack(list(vars(self._rock.slowest).values()))
        rock = np.concatenate(comm.allgather(in_cells[location.cells]))[0]
        alike = self._rock.uniform & (in_cells == rock).all(axis=1)
        size = max(comm.allgather(geometry.radii[location.cells].max(initial=0)))
        obstructed = ~alike & (distances < tuning.CLEARANCE)
        patch = alike & (distances < tuning.PATCH + max(0, np.log10(1e-3 / tolerance)) / 2)
        images = self._images(source.position, patch, size)
        if comm.allreduce(bool(obstructed.any())) or images is None:
            return Delta(source, location, distances < tuning.DISTURBED[geometry.dim])
        if source.wavelet not in self._series:
            self._series[source.wavelet] = self._expand(source.wavelet)
        exponents, amplitudes = self._series[source.wavelet]
        positions, signs = images
        return GreenPatch(
            patch=patch,
            positions=positions,
            signs=signs,
            rock=rock[:3],
            exponents=exponents,
            amplitudes=source.amplitude * amplitudes,
            core=1e-6 * size,
        )

    def _expand(self, wavelet: Wavelet) -> tuple[np.ndarray, np.ndarray]:
        """Exponents s and amplitudes a, with the wavelet = Re Σ a exp(st) over the record."""
        end = self._problem.end
        signal = wavelet_signal(wavelet, end)
        spectrum = trace_spectrum([wavelet_power(signal, end, self._geometry.dim)], end)
        # No estimate sees what the band leaves out, so it goes as far as the samples do.
        spectrum = replace(spectrum, ceiling=2 * np.pi / wavelet.step)
        accuracy = BandAccuracy(TRACE_FLOOR * self._tolerance, self._tolerance / 100)
        band = Band.covering(spectrum, _SPAN * end, accuracy)
        return band.rates, band.amplitudes(signal.transform(band.exponents))[:, 0]

    def _images(self, position: Floats, patch: Flags, size: float) -> tuple[Floats, Floats] | None:
        """The source with its mirror images, and their signs; None if a near side has no mirror."""
        problem = self._problem
        geometry = self._geometry
        conditions = problem.condition_of_facet[geometry.facets[: geometry.owned]]
        sides: list[tuple[float, Floats, Floats, float]] = []
        for index, condition in enumerate(problem.conditions):
            is_neumann = isinstance(condition, Robin) and condition.kappa.constant == 0
            sign = -1.0 if isinstance(condition, Dirichlet) else float(is_neumann)
            marked = (conditions == index) & patch[: geometry.owned, None]
            if geometry.comm.allreduce(bool(marked.any())):
                for centre, normal in zip(*facet_centres(geometry, marked), strict=True):
                    distance = np.linalg.norm(centre - position) / size
                    sides.append((round(float(distance), 9), centre, normal, sign))

        positions = position[None]
        signs = np.ones(1)
        mirrors: list[tuple[Floats, float, float]] = []
        # The order must not depend on the partition.
        for distance, centre, normal, sign in sorted(sides, key=lambda s: (s[0], *s[1])):
            depth = float((centre - position) @ normal)
            parallel = [(d, s) for n, d, s in mirrors if n @ normal > 1 - 1e-12]
            if any(abs(d - depth) < 1e-8 * size and s == sign for d, s in parallel):
                continue
            image = position + 2 * depth * normal
            on_side = abs(depth) < 1e-7 * size
            outside = on_side or (depth > 0 and not search(geometry, image[None]).found[0])
            if sign and outside and all(abs(n @ normal) < 1e-9 for n, _, _ in mirrors):
                mirrors.append((normal, depth, sign))
                positions = np.vstack([positions, positions + 2 * depth * normal])
                signs = np.concatenate([signs, sign * signs])
            elif on_side if geometry.dim == 1 else distance < tuning.CLEARANCE - 0.3:
                return None
        return positions, signs
