"""What rough rock asks of the spaces, from the variance that each degree leaves of it.

A space that misses a variance δ² of the stiffness's logarithm is too stiff or too soft by a part of
δ², and waves lose phase. At a source or a receiver it also misses the field's fine detail, which
goes as δ. Rough inertia does both too, but less: it drives short waves, far from their resonance.
"""

import numpy as np

from lrnn_fenics.geometry.entities import axes_of, edges_of, is_cube
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.problem.moduli import STIFFNESS, VISCOSITY, wavenumber_squared
from lrnn_fenics.problem.spectrum import Spectrum

# The part of δ² that the flux's space leaves in flat layers.
_LEFT_IN_LAYERS = 0.1
# Where the phase is expected to be out by less than this many times the accuracy, it often is not.
_WORTH_A_TRY = 1.6
# Two Gauss points miss about this part of the steepness, and each further one gains this factor.
_TWO_POINTS = 1 / 300
_GAIN_PER_POINT = 30
# With up to so many pieces along an axis, one more point costs a check next to nothing.
_FEW_PIECES = 64


class Roughness:
    """Degrees are arrays (cells, edges), as are the edges' `lengths`.

    Args:
        point_cells: Those that hold a source or a receiver.
    """

    def __init__(
        self, domain: Domain, lengths: Floats, spectrum: Spectrum, point_cells: Ints
    ) -> None:
        rock = domain.rock
        cell_type = domain.whole.geometry.reference.cell_type
        self._dim = domain.problem.dim
        self._is_rough = rough = ~rock.uniform
        self._axes = [axes_of(edge)[0] for edge in edges_of(cell_type) if is_cube(cell_type)]
        self._edge_count = lengths.shape[1]
        self._rock = rock
        self._disorder = 1 - np.linalg.eigvalsh(rock.layering[rough])[:, -1]
        omega = spectrum.limit(0.5)
        self._radians = max(1.0, omega * domain.problem.end)
        extremes = np.stack([domain.slowest[:, rough], domain.fastest[:, rough]], axis=1)
        self._loss = omega * (extremes[VISCOSITY] / extremes[STIFFNESS]).max(axis=0)
        degrees = np.arange(1, tuning.MOST_DEGREE[self._dim] + 1)
        wavenumbers = np.abs(wavenumber_squared(domain.slowest[:, rough], 1j * omega)) ** 0.5
        # The waves' wavenumber, over that of what is missed.
        ratios = np.minimum(1, (wavenumbers[:, None] * lengths[rough] / 2)[..., None] / degrees)
        self._stiffness = self._left(rock.rough_stiffness[rough], degrees)
        inertia = self._left(rock.rough_mass[rough], degrees + 1) * ratios**2
        defects = (_LEFT_IN_LAYERS + self._disorder)[:, None, None] * self._stiffness + inertia
        # The errors that degrees 1, 2, … would make, (rough cells, edges, degrees).
        self._in_phase = defects * self._radians / 2 / tuning.ROUGHNESS
        self._at_points = np.sqrt(self._stiffness + inertia) * ratios / tuning.ROUGH_POINT
        self._at_points[~np.isin(np.flatnonzero(rough), point_cells)] = 0

    def _left(self, variances: Floats, degrees: Ints) -> Floats:
        """Along each edge. Beyond the degrees that were fitted, they fall as at a jump."""
        fitted = variances.shape[2] - 1
        left = variances[..., degrees.clip(max=fitted)] * np.minimum(1, fitted / degrees)
        if self._axes:
            return left[:, self._axes]
        return left.max(axis=1, keepdims=True).repeat(self._edge_count, axis=1)

    def _at(self, errors: Floats, degrees: Ints) -> Floats:
        index = degrees[self._is_rough, :, None].clip(max=errors.shape[2]) - 1
        return np.take_along_axis(errors, index, axis=2)[..., 0]

    def degrees(self, accuracy: float, coarser: Ints | None) -> Ints:
        """Those that follow the rock, as far as any that can be afforded do."""
        most = np.full((len(self._is_rough), self._edge_count), tuning.MOST_FOR_ROCK[self._dim])
        if coarser is not None:
            most = np.ceil(tuning.CHECK_GROWTH * coarser).astype(int)
        errors = np.maximum(self._in_phase, self._at_points)
        allowed = np.maximum(accuracy, self._at(errors, most))
        degrees = np.zeros_like(most)
        degrees[self._is_rough] = 1 + (errors > allowed[..., None]).sum(axis=2)
        # With fewer distinct degrees, more cells are integrated together.
        return np.minimum(degrees + degrees % 2, most)

    def _errors(self, degrees: Ints) -> Floats:
        """Those expected of the phase, on a path through all cells, and at the worst point."""
        in_phase = self._at(self._in_phase, degrees).max(axis=1).sum() / len(degrees)
        return np.array([in_phase, self._at(self._at_points, degrees).max(initial=0)])

    def needs_smaller_cells(self, accuracy: float, degrees: Ints) -> bool:
        in_phase, at_points = self._errors(degrees)
        return bool(max(in_phase / _WORTH_A_TRY, at_points) > accuracy)

    def share_left(self, accuracy: float, run: Ints, check: Ints) -> float:
        """About how much of the run's error its check has too, if that error matters."""
        before = np.maximum(self._errors(run), accuracy / tuning.CHECK_MARGIN)
        # At a jump the error falls as slowly as 1 / degree.
        return min(float((self._errors(check) / before).max()), 1 / tuning.CHECK_GROWTH)

    def uncertain_stiffness(self, accuracy: float, check: Ints) -> Floats:
        """For each cell, the part of its stiffness that even the check can only guess.

        Rock that is too fine for the spaces lies between its averages in series and in parallel.
        In flat layers it is known which holds; without any order, it is taken to lie halfway.
        """
        parts = np.zeros(len(check))
        parts[self._is_rough] = self._disorder * self._at(self._stiffness, check).max(axis=1)
        in_one_cell = parts.max() * tuning.CELL_PHASE[self._dim]
        return parts.clip(0, 0.5) * (in_one_cell + parts.mean() * self._radians > accuracy)

    def viscous_error(self, degrees: Ints) -> float:
        """What it would cost to average the viscosity in parallel, across the layers too."""
        defects = self._at(self._stiffness, degrees).max(axis=1) * self._loss
        return float(defects.sum() / len(degrees) * self._radians)

    def points_per_piece(self, accuracy: float, is_check: bool) -> Ints:
        """The Gauss points that each cell's finest detail needs. The check shows their error."""
        errors = _TWO_POINTS * self._rock.steepness * self._radians
        more = np.ceil(np.log((4 * errors / accuracy).clip(1)) / np.log(_GAIN_PER_POINT))
        is_shown = (more > 0) | (self._rock.pieces.max(axis=1) <= _FEW_PIECES)
        return 2 + more.clip(max=3).astype(int) + (is_check & is_shown)
