"""Which network and degree each edge gets, for an accuracy."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import TooLargeError, format_point
from lrnn_fenics.features.element import axes_of, edges_of, is_cube
from lrnn_fenics.features.sizing import degree_of_width
from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.corners import at_junctions, corner_powers
from lrnn_fenics.methods.harmonic.spaces.networks import Network, Waves, draw_network, own_width
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton
from lrnn_fenics.methods.harmonic.spectrum.signals import TraceSpectrum
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.moduli import MASS, STIFFNESS, wavenumber_squared
from lrnn_fenics.problem.spectrum import RESOLVED_DEGREE

# The parts into which the waves' spectrum is cut, and that of the data.
_WAVE_PARTS = 24
_DATA_PARTS = 12
# Edges share a network if their phases round alike, with so many steps to a doubling.
_STEPS_ON_CUBES = 4
_STEPS_ON_SIMPLICES = 2
# Beside a source and an interface the error swings with the degree, and where three rocks meet it
# falls slowly. So a check there needs this many degrees more than elsewhere.
_BESIDE_AN_INTERFACE = 3
# What the space for the flux leaves of the error in flat layers.
_LEFT_IN_LAYERS = 0.1


@dataclass(frozen=True)
class Discretisation:
    """The spaces, and how finely their matrices are made.

    Attributes:
        frequency: The highest angular frequency that matters.
        cut: Where the reduction of the cells' interiors stops.
        quadrature: Gauss points along each axis of a cell, if the settings fix them.
        is_check: Its quadrature is finer, so that it shows that of the run too.
    """

    accuracy: float
    skeleton: Skeleton
    frequency: float
    cut: float
    quadrature: int | None
    is_check: bool


class Discretiser:
    """Discretisations of one domain. Those that it makes are collective.

    Args:
        data_wavenumber: The highest one in the forcing, the initial and the boundary data.
        beside_interfaces: Cells with a source, an interface and a receiver close together.

    Attributes:
        fixed_degree: That of every edge, if the settings fix the width.
    """

    def __init__(
        self,
        domain: Domain,
        settings: NetworkMethod,
        spectrum: TraceSpectrum,
        data_wavenumber: float,
        beside_interfaces: Ints,
    ) -> None:
        geometry = domain.whole.geometry
        vertices = domain.whole.vertices
        self._domain = domain
        self._settings = settings
        self._spectrum = spectrum
        self._data_wavenumber = data_wavenumber
        self._most = tuning.MOST_DEGREE[geometry.dim]
        self._radians = max(1.0, spectrum.limit(0.5) * domain.problem.end)
        self._edges = np.array(edges_of(geometry.reference.cell_type))
        self._lengths = np.linalg.norm(np.diff(geometry.nodes[:, self._edges], axis=2), axis=(2, 3))
        # A near field is corrected as if the cells on both sides of an interface were alike.
        is_beside = np.isin(vertices, vertices[beside_interfaces]).any(axis=1)
        self._slowest = domain.rock.slowest.copy()
        if is_beside.any():
            rocks = self._slowest[:, is_beside]
            self._slowest[:, is_beside] = rocks[:, [(rocks[STIFFNESS] / rocks[MASS]).argmin()]]
        self._is_uneven = is_beside | at_junctions(domain)
        self._corner_powers = corner_powers(domain)
        self._disorder = 1 - np.linalg.eigvalsh(domain.rock.layering)[:, -1]
        self._defects = self._roughness_defects()
        width = own_width(settings, geometry.dim)
        self.fixed_degree = width and max(1, int(degree_of_width(width, geometry.dim)))

    def discretise(self, accuracy: float, coarser: Discretisation | None = None) -> Discretisation:
        """It is richer than `coarser` everywhere."""
        return self._discretise(accuracy, coarser, is_check=False)

    def check_of(self, run: Discretisation) -> Discretisation:
        """One whose error is a small part of the run's, and no dearer than that needs."""
        return self._discretise(run.accuracy / tuning.CHECK_MARGIN, run, is_check=True)

    def _discretise(
        self, accuracy: float, coarser: Discretisation | None, is_check: bool
    ) -> Discretisation:
        settings = self._settings
        fixed = None if is_check else self.fixed_degree
        if is_check and self.fixed_degree:  # Networks of a given width cannot be made richer.
            settings = type(settings)(seed=settings.seed)
        networks, choices, degrees = self._for_waves(accuracy, settings, fixed)
        if fixed:
            degrees[:] = fixed
        else:
            if degrees.max() > self._most - (coarser is None):
                self._refuse(*np.unravel_index(degrees.argmax(), degrees.shape))
            degrees = np.maximum(degrees, self._for_corners(accuracy))
            degrees = np.maximum(degrees, self._for_rock(accuracy, coarser)).clip(2, self._most)
            if coarser is not None:
                more = 1 + _BESIDE_AN_INTERFACE * self._is_uneven[:, None]
                degrees = np.maximum(degrees, coarser.skeleton.degrees + more)
        return Discretisation(
            accuracy=accuracy,
            skeleton=Skeleton(self._domain, networks, choices, degrees),
            frequency=self._spectrum.limit(min(accuracy, 1e-2)),
            cut=np.sqrt(tuning.CUT * accuracy / self._radians),
            quadrature=settings.quadrature,
            is_check=is_check,
        )

    def _for_waves(
        self, accuracy: float, settings: NetworkMethod, fixed: int | None
    ) -> tuple[list[Network], Ints, Ints]:
        """The networks, by rising wavenumber; and each edge's choice among them, and its degree."""
        reference = self._domain.whole.geometry.reference
        wavenumbers, tails, energies, radians = self._parts(tuning.TRUNCATION * accuracy)
        steps = _STEPS_ON_CUBES if is_cube(reference.cell_type) else _STEPS_ON_SIMPLICES
        highest = wavenumbers.max(axis=1, keepdims=True) * self._lengths / 2
        rounded = np.round(steps * np.log2(highest.clip(0.5)))
        choices = np.unique(rounded, return_inverse=True)[1]
        crossing = []
        for _, members in groups(choices.ravel()):
            phases = (
                wavenumbers[members // len(self._edges)] * self._lengths.reshape(-1, 1)[members]
            )
            crossing.append(Waves(phases.max(axis=0) / 2, tails, energies, radians))

        def draw(waves: Waves) -> tuple[Network, int]:
            network = draw_network(settings, waves, reference.cell_type, fixed or 0)
            return network, waves.degree_needed(network[0], accuracy, self._most + 1)

        networks, degrees = zip(*spread(self._domain.whole.comm, draw, crossing), strict=True)
        return list(networks), choices, np.array(degrees)[choices]

    def _parts(self, level: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Each cell's wavenumbers (cells, parts), and the other arrays of `Waves`."""
        end = self._domain.problem.end
        edges = np.linspace(0, self._spectrum.limit(level), _WAVE_PARTS + 1)
        omega = (edges[1:] + edges[:-1]) / 2
        squares = wavenumber_squared(self._slowest[..., None], 1j * omega + 1 / end)
        wavenumbers = np.abs(squares) ** 0.5
        tails = self._spectrum.above(omega)
        energies = -np.diff(self._spectrum.above(edges) ** 2)
        radians = omega * end
        if self._data_wavenumber:
            # The data have at most r⁻ⁿ above r times their wavenumber.
            ratios = np.linspace(0, level ** (-1 / RESOLVED_DEGREE), _DATA_PARTS + 1)
            shares = np.maximum(ratios, 1) ** -RESOLVED_DEGREE
            of_data = np.tile(self._data_wavenumber * ratios[1:], (len(wavenumbers), 1))
            wavenumbers = np.hstack([wavenumbers, of_data])
            tails = np.append(tails, shares[1:])
            energies = np.append(energies, -np.diff(shares**2))
            radians = np.append(radians, np.ones(_DATA_PARTS))
        return wavenumbers, tails, energies, radians

    def _along_edges(self, variances: Floats, degrees: Ints) -> Floats:
        """One of the rock's variances that these degrees leave, (cells, edges, degrees)."""
        fitted = variances.shape[2] - 1
        left = variances[..., degrees.clip(max=fitted)] * np.minimum(1, fitted / degrees)
        if is_cube(self._domain.whole.geometry.reference.cell_type):
            return left[:, [axes_of(tuple(edge))[0] for edge in self._edges]]
        return left.max(axis=1, keepdims=True).repeat(len(self._edges), axis=1)

    def _roughness_defects(self) -> Floats:
        """About the part by which degrees 1, 2, … get the rock wrong, (rough cells, edges, n)."""
        rock = self._domain.rock
        rough = ~rock.uniform
        degrees = np.arange(1, self._most + 1)
        stiffness = self._along_edges(rock.rough_stiffness[rough], degrees)
        stiffness *= (_LEFT_IN_LAYERS + self._disorder[rough])[:, None, None]
        # Rough inertia scatters into short waves, which are far from resonance.
        square = wavenumber_squared(rock.slowest[:, rough], 1j * self._spectrum.limit(0.5))
        phases = np.abs(square)[:, None] ** 0.5 * self._lengths[rough] / 2
        inertia = self._along_edges(rock.rough_mass[rough], degrees + 1)
        return stiffness + inertia * np.minimum(1, phases[..., None] / degrees) ** 2

    def _slack(self, accuracy: float) -> float:
        """The defect that the accuracy allows."""
        return 2 * tuning.ROUGHNESS * accuracy / self._radians

    def _defects_at(self, degrees: Ints) -> Floats:
        """(rough cells, edges), for degrees (cells, edges)."""
        index = degrees[~self._domain.rock.uniform, :, None].clip(max=self._most) - 1
        return np.take_along_axis(self._defects, index, axis=2)[..., 0]

    def _for_rock(self, accuracy: float, coarser: Discretisation | None) -> Ints:
        """Degrees that follow rough rock, as far as any that can be afforded do."""
        most = np.full(self._lengths.shape, tuning.MOST_DEGREE_FOR_ROCK[self._domain.problem.dim])
        if coarser is not None:
            most = np.ceil(tuning.CHECK_GROWTH * coarser.skeleton.degrees).astype(int)
        allowed = np.maximum(self._slack(accuracy), self._defects_at(most))
        degrees = np.zeros_like(most)
        degrees[~self._domain.rock.uniform] = 1 + (self._defects > allowed[..., None]).sum(axis=2)
        return degrees

    def _corner_degrees(self, accuracy: float) -> Floats:
        """By vertex. Where u grows as r^λ with λ below 1, the error falls only as degree^(−4λ)."""
        powers = self._corner_powers
        return (tuning.CORNER * (1 - powers) ** 2 / accuracy) ** (1 / (4 * powers))

    def _for_corners(self, accuracy: float) -> Ints:
        at_vertices = self._corner_degrees(accuracy)[self._domain.whole.vertices]
        return at_vertices[:, self._edges].max(axis=2).clip(max=self._most).astype(int)

    def shortfall(self, run: Discretisation) -> float:
        """How many times rougher the rock is, on the whole, than a discretisation can follow."""
        defects = self._defects_at(run.skeleton.degrees).max(axis=1)
        return float(defects.sum() / len(self._lengths) / self._slack(run.accuracy))

    def share_shown(self, run: Discretisation, check: Discretisation) -> float:
        """About how much of a run's error its difference from the check shows."""
        coarse, fine = (each.skeleton.degrees for each in (run, check))
        # The degree at a sharp corner may be as high as it can go.
        is_capped = self._corner_degrees(check.accuracy) > self._most
        powers = np.where(is_capped, self._corner_powers, np.inf)[self._domain.whole.vertices]
        ratios = np.minimum(coarse.max(axis=1) / fine.max(axis=1), 0.99)
        at_corners = (ratios ** (4 * powers.min(axis=1))).max()
        before, after = (self._defects_at(degrees).sum() for degrees in (coarse, fine))
        in_rock = after / max(before, self._slack(run.accuracy) * coarse.size / tuning.CHECK_MARGIN)
        return 1 - max(1 / tuning.CHECK_MARGIN, at_corners, min(in_rock, 1 / tuning.CHECK_GROWTH))

    def uncertain_stiffness(self, check: Discretisation) -> Floats:
        """For each cell, the part of its stiffness that even the check can only guess.

        Rock that is too fine for the spaces lies between its averages in series and in parallel.
        In flat layers it is known which holds; without any order, it is taken to lie halfway.
        """
        rock = self._domain.rock
        left = self._along_edges(rock.rough_stiffness, np.arange(1, self._most + 1))
        index = check.skeleton.degrees[..., None].clip(max=self._most) - 1
        parts = self._disorder * np.take_along_axis(left, index, axis=2).max(axis=(1, 2))
        return parts.clip(0, 0.5) * (parts.max() > self._slack(check.accuracy) / 10)

    def _refuse(self, cell: np.intp, edge: np.intp) -> None:
        geometry = self._domain.whole.geometry
        length = self._lengths[cell, edge]
        square = wavenumber_squared(self._slowest[:, cell], 1j * self._spectrum.limit(1e-2))
        wavenumber = max(float(np.abs(square) ** 0.5), self._data_wavenumber)
        size = min(tuning.CELL_PHASE[geometry.dim] / wavenumber, length / 3)
        raise TooLargeError(
            f"too few cells per wavelength for the harmonic method: the cell at "
            f"{format_point(geometry.centres[cell])} is {length:.3g} across, and would need a "
            f"degree above {self._most}; use cells of about {size:.2g}"
        )
