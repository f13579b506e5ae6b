"""Which network and degree each edge gets, for an accuracy."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.errors import TooLargeError, format_point
from lrnn_fenics.features.sizing import degree_of_width
from lrnn_fenics.geometry.entities import edges_of
from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.corners import at_junctions, corner_powers
from lrnn_fenics.methods.harmonic.spaces.networks import Network, Waves, draw_network, own_width
from lrnn_fenics.methods.harmonic.spaces.roughness import Roughness
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton
from lrnn_fenics.methods.laplace.band import TRUNCATION
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.problem.bandwidth import RESOLVED_DEGREE
from lrnn_fenics.problem.moduli import MASS, STIFFNESS, wavenumber_squared
from lrnn_fenics.problem.spectrum import Spectrum

# The parts into which the waves' spectrum is cut, and that of the data.
_WAVE_PARTS = 24
_DATA_PARTS = 12
# Edges share a network if their phases round alike, with so many steps to a doubling.
_STEPS = 2
# Beside a source and an interface the error swings with the degree, and where three rocks meet it
# falls slowly. So a check there needs this many degrees more than elsewhere.
_BESIDE_AN_INTERFACE = 3
# The check may exceed the highest degree by this factor, so that it can show a corner's error.
_BEYOND_THE_MOST = 1.2


@dataclass(frozen=True)
class Discretisation:
    """The spaces, and how finely their matrices are made.

    Attributes:
        frequency: The highest angular frequency that matters.
        cut: Where the reduction of the cells' interiors stops.
        is_check: It serves so few frequencies that a reduction saves only memory.
        quadrature: The fewest Gauss points along each axis of a cell, if the settings give any.
        fewest_points: For each cell, those that its rock needs on each piece of the quadrature.
        has_viscous_layers: It matters how the viscosity of rough rock is averaged.
    """

    accuracy: float
    skeleton: Skeleton
    frequency: float
    cut: float
    is_check: bool
    quadrature: int | None
    fewest_points: Ints
    has_viscous_layers: bool


class Discretiser:
    """Discretisations of one domain. Those that it makes are collective.

    Args:
        data_wavenumber: The highest that the data other than wavelets cause in each cell.
        pitch: What multiplies the spectrum's frequencies in each cell.
        point_cells: Those that hold a source or a receiver.
        beside_interfaces: Cells with a source, an interface and a receiver close together.

    Attributes:
        fixed_degree: That of every edge, if the settings fix the width.
    """

    def __init__(
        self,
        domain: Domain,
        settings: NetworkMethod,
        spectrum: Spectrum,
        data_wavenumber: Floats,
        pitch: Floats,
        point_cells: Ints,
        beside_interfaces: Ints,
    ) -> None:
        geometry = domain.whole.geometry
        vertices = domain.whole.vertices
        self._domain = domain
        self._settings = settings
        self._spectrum = spectrum
        self._data_wavenumber = data_wavenumber
        self._pitch = pitch
        self._most = tuning.MOST_DEGREE[geometry.dim]
        self._radians = max(1.0, spectrum.limit(0.5) * domain.problem.end)
        self._edges = np.array(edges_of(geometry.reference.cell_type))
        self._lengths = np.linalg.norm(np.diff(geometry.nodes[:, self._edges], axis=2), axis=(2, 3))
        # A near field is corrected as if the cells on both sides of an interface were alike.
        is_beside = np.isin(vertices, vertices[beside_interfaces]).any(axis=1)
        self._slowest = domain.slowest.copy()
        if is_beside.any():
            rocks = self._slowest[:, is_beside]
            self._slowest[:, is_beside] = rocks[:, [(rocks[STIFFNESS] / rocks[MASS]).argmin()]]
        self._is_uneven = is_beside | at_junctions(domain)
        self._corner_powers = corner_powers(domain)
        self.roughness = Roughness(domain, self._lengths, spectrum, point_cells)
        receivers = domain.problem.receivers
        # A slope is one degree poorer than the field.
        self._for_slopes = int(receivers is not None and receivers.direction is not None)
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
        aim = accuracy * (tuning.ONE_DIMENSION if self._domain.problem.dim == 1 else 1)
        networks, choices, degrees = self._for_waves(aim, settings, fixed)
        if fixed:
            degrees[:] = fixed
        else:
            if degrees.max() > self._most - (coarser is None) and not is_check:
                self._refuse(*np.unravel_index(degrees.argmax(), degrees.shape))
            earlier = None if coarser is None else coarser.skeleton.degrees
            degrees += self._for_slopes
            wishes = degrees, self._for_corners(accuracy), self.roughness.degrees(aim, earlier)
            most = int(self._most * (_BEYOND_THE_MOST if is_check else 1))
            degrees = np.max(wishes, axis=0).clip(2, most)
            if earlier is not None:
                more = 1 + _BESIDE_AN_INTERFACE * self._is_uneven[:, None]
                degrees = np.maximum(degrees, earlier + more)
        return Discretisation(
            accuracy=accuracy,
            skeleton=Skeleton(self._domain, networks, choices, degrees),
            frequency=self._spectrum.limit(min(accuracy, 1e-2)),
            cut=np.sqrt(tuning.CUT * accuracy / self._radians),
            is_check=is_check,
            quadrature=settings.quadrature,
            fewest_points=self.roughness.points_per_piece(accuracy, is_check),
            has_viscous_layers=self.roughness.viscous_error(degrees) > accuracy / 10,
        )

    def _for_waves(
        self, accuracy: float, settings: NetworkMethod, fixed: int | None
    ) -> tuple[list[Network], Ints, Ints]:
        """The networks, by rising wavenumber; and each edge's choice among them, and its degree."""
        reference = self._domain.whole.geometry.reference
        wavenumbers, tails, energies, radians = self._parts(TRUNCATION * accuracy)
        highest = wavenumbers.max(axis=1, keepdims=True) * self._lengths / 2
        rounded = np.round(_STEPS * np.log2(highest.clip(0.5)))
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
        exponents = 1j * np.outer(self._pitch, omega) + 1 / end
        squares = wavenumber_squared(self._slowest[..., None], exponents)
        wavenumbers = np.abs(squares) ** 0.5
        tails = self._spectrum.above(omega)
        energies = -np.diff(self._spectrum.above(edges) ** 2)
        radians = omega * end
        if self._data_wavenumber.any():
            # The data have at most r⁻ⁿ above r times their wavenumber.
            ratios = np.linspace(0, level ** (-1 / RESOLVED_DEGREE), _DATA_PARTS + 1)
            shares = np.maximum(ratios, 1) ** -RESOLVED_DEGREE
            of_data = np.outer(self._data_wavenumber, ratios[1:])
            wavenumbers = np.hstack([wavenumbers, of_data])
            tails = np.append(tails, shares[1:])
            energies = np.append(energies, -np.diff(shares**2))
            radians = np.append(radians, np.ones(_DATA_PARTS))
        return wavenumbers, tails, energies, radians

    def _corner_degrees(self, accuracy: float) -> Floats:
        """By vertex. Where u grows as r^λ with λ below 1, the error falls only as degree^(−4λ)."""
        powers = self._corner_powers
        return (tuning.CORNER * (1 - powers) ** 2 / accuracy) ** (1 / (4 * powers))

    def _for_corners(self, accuracy: float) -> Ints:
        at_vertices = self._corner_degrees(accuracy)[self._domain.whole.vertices]
        return at_vertices[:, self._edges].max(axis=2).clip(max=2 * self._most).astype(int)

    def share_shown(self, run: Discretisation, check: Discretisation) -> float:
        """About how much of a run's error its difference from the check shows."""
        coarse, fine = (each.skeleton.degrees for each in (run, check))
        # The degree at a sharp corner may be as high as it can go.
        is_capped = self._corner_degrees(check.accuracy) > self._most
        powers = np.where(is_capped, self._corner_powers, np.inf)[self._domain.whole.vertices]
        ratios = np.minimum(coarse.max(axis=1) / fine.max(axis=1), 0.99)
        at_corners = (ratios ** (4 * powers.min(axis=1))).max()
        in_rock = self.roughness.share_left(run.accuracy, coarse, fine)
        return 1 - max(1 / tuning.CHECK_MARGIN, at_corners, in_rock)

    def _refuse(self, cell: np.intp, edge: np.intp) -> None:
        geometry = self._domain.whole.geometry
        length = self._lengths[cell, edge]
        omega = self._pitch[cell] * self._spectrum.highest
        square = wavenumber_squared(self._slowest[:, cell], 1j * omega)
        wavenumber = max(float(np.abs(square) ** 0.5), self._data_wavenumber[cell])
        size = min(tuning.CELL_PHASE[geometry.dim] / wavenumber, length / 3)
        raise TooLargeError(
            f"too few cells per wavelength for the harmonic method: the cell at "
            f"{format_point(geometry.centres[cell])} is {length:.3g} across, and would need a "
            f"degree of {self._most} or more; use cells of about {size:.2g}"
        )
