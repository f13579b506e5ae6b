"""Which space each cell and facet gets, for an accuracy."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lrnn_fenics.errors import TooLargeError, format_point
from lrnn_fenics.features.sizing import phase_of_degree
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain.domain import Scene
from lrnn_fenics.methods.harmonic.domain.moduli import MASS, STIFFNESS, wavenumber_squared
from lrnn_fenics.methods.harmonic.domain.sampling import Roughness
from lrnn_fenics.methods.harmonic.spaces.corners import at_junctions, corner_powers
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton, entities_of
from lrnn_fenics.methods.harmonic.spectrum.signals import Content


@dataclass(frozen=True)
class Design:
    """The richness of each cell.

    Attributes:
        degrees: Each network is as rich as the polynomials of this degree.
        is_narrow: Where enrichment alone follows the waves, a narrow network does instead.
        enrichments: The degree of each cell's piecewise polynomials, or 0.
        frequency: The highest angular frequency that matters.
        cut: Where the reduction of the interiors stops.
    """

    accuracy: float
    skeleton: Skeleton
    degrees: Ints
    is_narrow: Flags
    enrichments: Ints
    frequency: float
    cut: float


# Beside a source and an interface the error swings with the degree, and where three rocks meet it
# falls slowly. So a check there needs this many degrees more than elsewhere.
_BESIDE_AN_INTERFACE = 3
# Pieces follow λ if they have this many times its unknowns along a facet.
_SPARE = 1.3
# Across kinks the error goes as about λ's degree to the power −4.
_LIMIT_POWER = 1 / 4


class Designer:
    """Designs for one scene.

    Args:
        data_wavenumber: The highest one in the forcing and the boundary data.
        beside_interfaces: Cells with a source, an interface and a receiver close together.
    """

    def __init__(
        self,
        scene: Scene,
        roughness: Roughness,
        content: Content,
        data_wavenumber: float,
        end: float,
        beside_interfaces: Ints,
    ) -> None:
        self._scene, self._roughness, self._content, self._end = scene, roughness, content, end
        self._data_wavenumber, geometry = data_wavenumber, scene.whole.geometry
        self._most = tuning.MOST_DEGREE[geometry.dim]
        whole_cell = tuple(range(len(geometry.reference.vertices)))
        self._entities = entities_of(geometry.reference.cell_type)
        self._lengths = np.stack(
            [_diameters(geometry.nodes[:, list(e)]) for e in (*self._entities, whole_cell)], axis=1
        )
        if geometry.dim == 3 and not geometry.reference.is_simplex:
            # Little of a face or a cube lies near the ends of its diagonal.
            corners = np.array([len(entity) for entity in (*self._entities, whole_cell)])
            self._lengths /= np.log2(corners).clip(1) ** (1 / 3)
        self._longest = self._lengths[:, :-1].max(axis=1, keepdims=True) + 1e-300
        # A near field is corrected as if the cells on both sides of an interface were alike.
        self._slowest, vertices = scene.slowest.copy(), scene.whole.vertices
        self._is_uneven = np.isin(vertices, vertices[beside_interfaces]).any(axis=1)
        if (rocks := self._slowest[:, self._is_uneven]).size:
            self._slowest[:, self._is_uneven] = rocks[
                :, [(rocks[STIFFNESS] / rocks[MASS]).argmin()]
            ]
        self._is_uneven |= at_junctions(vertices, scene.uniform, scene.slowest[STIFFNESS])
        self._corner_powers = corner_powers(scene)
        self._radians = max(1.0, content.limit(0.5) * end)

    def design(
        self, accuracy: float, coarser: Design | None = None, degree: int | None = None
    ) -> Design:
        """It is richer than `coarser` everywhere. With `degree`, all networks are that rich."""
        return self._design(accuracy, coarser, degree, is_check=False)

    def check_of(self, design: Design) -> Design:
        """One whose error is a small part of this design's, and no dearer than that needs."""
        return self._design(design.accuracy / tuning.CHECK_MARGIN, design, None, is_check=True)

    def share_shown(self, design: Design, check: Design) -> float:
        """About how much of a design's error its difference from the check shows."""
        # The degree at a sharp corner may be as high as it can go.
        is_capped = self._corner_degrees(check.accuracy) > self._most
        powers = np.where(is_capped, self._corner_powers, np.inf)[self._scene.whole.vertices]
        left = np.minimum(design.degrees / check.degrees, 0.99) ** (4 * powers.min(axis=1))
        return 1 - max(1 / tuning.CHECK_MARGIN, float(left.max()))

    def defects_at_jumps(self, design: Design) -> Floats:
        """About how much too stiff each cell is in which the rock jumps; 0 for the others."""
        roughness, cells = self._roughness, np.arange(len(design.degrees))
        defects = roughness.piecewise_defects[cells, design.enrichments.clip(1) - 1]
        return defects * (roughness.jumps & ~roughness.uniform)

    def _design(
        self, accuracy: float, coarser: Design | None, degree: int | None, is_check: bool
    ) -> Design:
        scene, roughness, most = self._scene, self._roughness, self._most
        wishes = self._for_waves(accuracy, self._lengths)
        if degree is None and (worst := wishes.max(axis=1)).max() > most - (coarser is None):
            self._refuse(int(worst.argmax()))
        # At kinks, errors fall more slowly than the defects do.
        aim = accuracy * tuning.CHECK_MARGIN**is_check
        strictness = max(1.0, tuning.ROUGH_ACCURACY / aim)
        slack = 2 * accuracy / self._radians / strictness**tuning.ROUGH_POWER
        wishes = np.maximum(wishes, self._for_corners(accuracy))
        wishes = self._for_rough_facets(wishes, slack, strictness).clip(2, most)
        if coarser is not None:
            wishes = np.maximum(wishes, self._beyond(coarser))
        if degree is not None:
            wishes[:] = max(1, degree - 1)
        reference, vertices = scene.whole.geometry.reference, scene.whole.vertices
        skeleton = Skeleton(reference, vertices, scene.entity_numbers, wishes[:, :-1])
        degrees = np.maximum(
            wishes[:, -1], skeleton.degrees.max(axis=1) + (not reference.is_simplex)
        )
        if degree is not None:
            degrees[:] = degree

        # Only a check may go beyond the richest enrichment, so that every solve has one.
        richest, pieces = (
            roughness.piecewise_defects.shape[1] + is_check,
            roughness.counts.min(axis=1),
        )
        enrichments = self._for_rough_cells(degrees, slack)
        # Richer pieces that can follow λ cost less than a wide network that does.
        enough = np.ceil(_SPARE * degrees / pieces).astype(int)
        is_cheaper = (enrichments > 0) & (enough <= richest) & (degree is None)
        enrichments = np.maximum(enrichments, enough * is_cheaper)
        if coarser is not None:
            enrichments = np.maximum(enrichments, coarser.enrichments + (coarser.enrichments > 0))
            enrichments = enrichments.clip(max=richest)
        per_piece = self._for_waves(accuracy, self._longest / pieces[:, None])[:, 0]
        is_narrow = (enrichments >= np.maximum(per_piece, 2)) & (enrichments >= enough)
        return Design(
            *(accuracy, skeleton, degrees, is_narrow & (degree is None), enrichments),
            self._content.limit(min(accuracy, 1e-2)),
            np.sqrt(tuning.CUT * accuracy / self._radians),
        )

    def _for_rough_facets(self, wishes: Ints, slack: float, strictness: float) -> Ints:
        """Rough rock asks more of a facet, though never many times what the waves do."""
        roughness = self._roughness
        rough = 1 + (roughness.smooth_defects > tuning.ROUGH_FACET * slack).sum(axis=1)
        rough = np.ceil(rough[:, None] * np.minimum(1, self._lengths / self._longest))
        # The pieces must still follow λ in the check.
        followed = roughness.counts.min(axis=1) * roughness.piecewise_defects.shape[1]
        room = followed[:, None] / _SPARE / tuning.CHECK_GROWTH
        limit = np.maximum(2 * wishes, np.minimum(2 * wishes * strictness**_LIMIT_POWER, room))
        return np.maximum(wishes, np.minimum(rough, limit)).astype(int)

    def _for_rough_cells(self, degrees: Ints, slack: float) -> Ints:
        """The enrichment of each cell."""
        roughness = self._roughness
        cells, fitted = np.arange(len(degrees)), roughness.smooth_defects.shape[1]
        smooth = roughness.smooth_defects[cells, np.minimum(degrees, fitted) - 1, None]
        defects = np.hstack([smooth, np.minimum(smooth, roughness.piecewise_defects)])
        enrichments = (defects[:, :-1] > tuning.ROUGH_CELL * slack).sum(axis=1)
        # Degree 1 needs a wide network beside it, which costs more than degree 2 does.
        enrichments[enrichments == 1] = 2
        enrichments[roughness.counts.max(axis=1) == 1] = 0
        return enrichments

    def _beyond(self, coarser: Design) -> Ints:
        """The least degrees, of the entities and then the cell, that show `coarser`'s error."""
        degrees, is_enriched = coarser.skeleton.degrees, coarser.enrichments > 0
        more = np.tile(1 + _BESIDE_AN_INTERFACE * self._is_uneven[:, None], degrees.shape[1] + 1)
        if is_enriched.any():
            # Across kinks the error falls only as a power of λ's degree, so one more shows little.
            # A degree above the usual one is not there for the rock.
            usual = np.minimum(degrees, np.median(degrees[is_enriched].max(axis=1)))
            growth = np.ceil((tuning.CHECK_GROWTH - 1) * usual) * is_enriched[:, None]
            more[:, :-1] = np.maximum(more[:, :-1], growth)
        return np.column_stack([degrees, coarser.degrees]) + more

    def _for_waves(self, accuracy: float, lengths: Floats) -> Ints:
        """The degrees that follow the waves along lengths (cells, n)."""
        accuracy *= tuning.ONE_DIMENSION if self._scene.whole.geometry.dim == 1 else 1
        omega = np.linspace(0, self._content.limit(accuracy), 13)[1:]
        squares = wavenumber_squared(self._slowest[..., None], 1j * omega + 1 / self._end)
        wavenumbers = np.abs(squares) ** 0.5
        wavenumbers[:, 0] = np.maximum(wavenumbers[:, 0], self._data_wavenumber)
        shares = self._content.above(omega)
        shares[0], degrees = 1.0, np.arange(1, self._most + 2)
        wishes = np.zeros(lengths.shape, dtype=int)
        for wavenumber, share, radians in zip(
            wavenumbers.T, shares, omega * self._end, strict=True
        ):
            level = accuracy / max(share, accuracy)
            value = phase_of_degree(degrees + 1, tuning.POINTWISE * level)
            slope = phase_of_degree(degrees, np.sqrt(tuning.DISPERSION * level / radians))
            reach = np.maximum.accumulate(np.minimum(value, slope))
            wishes = np.maximum(wishes, 1 + reach.searchsorted(wavenumber[:, None] * lengths / 2))
        return wishes

    def _corner_degrees(self, accuracy: float) -> Floats:
        """By vertex. Where u grows as r^λ with λ below 1, the error falls only as degree^(−4λ)."""
        powers = self._corner_powers
        return (tuning.CORNER * (1 - powers) ** 2 / accuracy) ** (1 / (4 * powers))

    def _for_corners(self, accuracy: float) -> Ints:
        vertices = self._scene.whole.vertices
        at_vertices = self._corner_degrees(accuracy)[vertices].clip(max=self._most)
        columns = [at_vertices[:, list(entity)].max(axis=1) for entity in self._entities]
        return np.column_stack([*columns, at_vertices.max(axis=1)]).astype(int)

    def _refuse(self, cell: int) -> None:
        length, frequency = self._lengths[cell, -1], self._content.limit(1e-2)
        wavenumber = np.abs(wavenumber_squared(self._scene.slowest[:, cell], 1j * frequency)) ** 0.5
        geometry = self._scene.whole.geometry
        size = tuning.CELL_PHASE[geometry.dim] / max(float(wavenumber), self._data_wavenumber)
        raise TooLargeError(
            f"too few cells per wavelength for the harmonic method: the cell at "
            f"{format_point(geometry.centres[cell])} is {length:.3g} across, and would need a "
            f"degree above {self._most}; use cells of about {min(size, length / 3):.2g}"
        )


def _diameters(corners: Floats) -> Floats:
    pairs = combinations(range(corners.shape[1]), 2)
    gaps = [np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in pairs]
    return np.max([np.zeros(len(corners)), *gaps], axis=0)
