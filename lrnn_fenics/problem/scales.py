"""How fast the forcing, the initial data and the boundary data make the field vary, and where."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.bandwidth import Scan
from lrnn_fenics.problem.fields import Field, FiniteElementField
from lrnn_fenics.problem.material import Coefficients
from lrnn_fenics.problem.narrow import narrow_points, sample_anywhere
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.regions import DataRegion, find_regions

# A field is searched for narrow features if its box is so many radians across. They count as such
# if they are so many times narrower than what fills this part of the box.
_WORTH_A_SEARCH = 80.0
_NARROWER = 4.0
_BACKGROUND_SHARE = 0.25
# At a distance d from a narrow feature, its near field is as hard to follow as a wavenumber of
# this over d.
_NEAR_FIELD_RADIANS = 4.0


@dataclass(frozen=True)
class DataScales:
    """Angular frequencies and wavenumbers. The latter are numbers, or one for each cell.

    Attributes:
        frequency: The highest in the forcing and the boundary data.
        wavenumber: The highest in the data, and in the field that they cause.
        free_wavenumber: The highest in the free waves that they start.
    """

    frequency: float
    wavenumber: Floats
    free_wavenumber: Floats

    def __getitem__(self, cells: Ints | int | slice) -> "DataScales":
        return DataScales(self.frequency, self.wavenumber[cells], self.free_wavenumber[cells])

    def widened(self, factor: float) -> "DataScales":
        return DataScales(
            frequency=factor * self.frequency,
            wavenumber=factor * self.wavenumber,
            free_wavenumber=factor * self.free_wavenumber,
        )

    def highest_frequency(self, rock: Coefficients) -> Floats:
        """That of the data, or of their free waves."""
        k = self.free_wavenumber
        half_damping = (rock.gamma + rock.eta * k**2) / 2
        fast = np.abs(half_damping + np.sqrt(half_damping**2 - (rock.speed * k) ** 2 + 0j))
        slow = (rock.speed * k) ** 2 / np.where(fast > 0, fast, 1.0)
        return np.maximum(self.frequency, slow)

    def highest_wavenumber(self, rock: Coefficients) -> Floats:
        """That of the data, or of the waves at their frequency."""
        return np.maximum(self.wavenumber, np.abs(rock.wavenumber(1j * self.frequency)))


@dataclass(frozen=True)
class NarrowFeature:
    """A box in which a field varies much faster than in most of the mesh.

    Attributes:
        is_sudden: It is there at t = 0, and so sends out waves as short as itself. A feature that
            is switched on gently sends out only those of its own frequencies.
    """

    name: str
    low: Floats
    high: Floats
    wavenumber: float
    is_sudden: bool


@dataclass(frozen=True)
class DataMap:
    """The scales of all the data, on any mesh of their box.

    Attributes:
        background: The wavenumber that holds everywhere.
        is_live: A scan found a value that is not 0. Functions on the mesh are not scanned.
    """

    frequency: float = 0.0
    background: float = 0.0
    features: Sequence[NarrowFeature] = ()
    is_live: bool = False

    @property
    def narrowest(self) -> NarrowFeature | None:
        return max(self.features, key=lambda feature: feature.wavenumber, default=None)

    @property
    def wavenumber(self) -> float:
        """The highest anywhere."""
        return max([self.background, *(feature.wavenumber for feature in self.features)])

    def in_boxes(self, lows: Floats, highs: Floats, reach: float) -> DataScales:
        """Those in boxes with corners (n, dim), if waves travel as far as `reach`."""
        everywhere = np.zeros(len(lows))
        free = np.zeros(len(lows))
        for feature in self.features:
            gaps = np.maximum(feature.low - highs, lows - feature.high).max(axis=1)
            distances = (gaps - reach * feature.is_sudden).clip(0)
            here = 1 / (1 / feature.wavenumber + distances / _NEAR_FIELD_RADIANS)
            everywhere = np.maximum(everywhere, here)
            if feature.is_sudden:
                free = np.maximum(free, here)
        return DataScales(self.frequency, self._rounded(everywhere), self._rounded(free))

    def _rounded(self, wavenumbers: Floats) -> Floats:
        """Up to the highest over a power of two, so that cells can share their spaces."""
        if not self.features:
            return np.full(len(wavenumbers), self.background)
        halvings = np.floor(np.log2(self.wavenumber / wavenumbers.clip(self.background / 2)) + 1e-9)
        rounded = self.wavenumber / 2**halvings
        return np.where(wavenumbers > self.background, rounded, self.background)


def map_data(
    problem: Problem,
    box: Floats,
    side_boxes: Sequence[Floats],
    cell_radius: float,
    level: float,
) -> DataMap:
    """Scan the data, and ignore what is below `level` of them.

    Args:
        box: The corners of the mesh, (2, dim); `side_boxes` has those of each condition's facets.
        cell_radius: The largest. It tells how fine a `fem.Function` can be.
    """
    if not problem.has_data:
        return DataMap()
    data = problem.data
    uses = [(data.initial_u, 0.0, box), (data.initial_velocity, 0.0, box)]
    uses.append((data.forcing, problem.end, box))
    for field, side_box in zip(problem.boundary_fields, side_boxes, strict=True):
        uses.append((field, problem.end, side_box))
    extent = float(np.ptp(box, axis=0).max())
    # Even constant data start waves, of the size of the domain.
    frequency = 1 / problem.end
    background = np.pi / extent
    features: list[NarrowFeature] = []
    is_live = False
    for field, end, place in uses:
        if isinstance(field, FiniteElementField):
            degree = field.function.ufl_element().embedded_superdegree
            background = max(background, degree / cell_radius)
        elif field.constant is None:
            # With an exact solution, the error that a missed feature causes is measured.
            scales = _field_scales(field, box, end, level, is_thorough=problem.exact is None)
            is_live |= scales.size > 0
            frequency = max(frequency, float(scales.rates[0]))
            is_wide = scales.wavenumber * extent < _WORTH_A_SEARCH or problem.exact is not None
            if is_wide:
                background = max(background, scales.wavenumber)
            else:
                own_background, own_features = scales.split(place)
                background = max(background, own_background)
                features += own_features
    narrow = [feature for feature in features if feature.wavenumber > background]
    return DataMap(frequency, background, narrow, is_live)


class _FieldScales:
    def __init__(
        self, field: Field, low: Floats, high: Floats, level: float, is_thorough: bool
    ) -> None:
        spots = narrow_points(field, low, high, level) if is_thorough else np.zeros((0, len(low)))
        self._scan = Scan.of(field, low, high, level, spots)
        self.size = self._scan.size
        self.rates = self._scan.rates()
        self.wavenumber = float(np.linalg.norm(self.rates[1:]))

    @cached_property
    def is_sudden(self) -> bool:
        scan = self._scan
        if not self.rates[0]:
            return True
        scattered = np.random.default_rng(0).uniform(scan.low, scan.high, (2000, len(scan.low)))
        points = np.vstack([scattered, scan.anchors, scan.spots])
        points[:, 0] = min(0.5 / self.rates[0], scan.high[0])
        return bool((np.abs(sample_anywhere(scan.field, points)) > scan.level * scan.size).any())

    @cached_property
    def _regions(self) -> list[DataRegion] | None:
        return find_regions(self._scan, self.rates)

    def split(self, place: Floats) -> tuple[float, list[NarrowFeature]]:
        """The background's wavenumber, and the features within the corners `place`."""
        regions = [
            replace(region, wavenumber=min(region.wavenumber, self.wavenumber))
            for region in self._regions or ()
        ]
        if not regions:
            return self.wavenumber, []
        regions.sort(key=lambda region: -region.wavenumber)
        filled = np.cumsum([region.lengths.prod() for region in regions])
        background = regions[filled.searchsorted(_BACKGROUND_SHARE * filled[-1])].wavenumber
        # If no region shows what the scan found, they are not to be trusted.
        if not _NARROWER * background <= self.wavenumber <= _NARROWER * regions[0].wavenumber:
            return self.wavenumber, []
        features = [
            NarrowFeature(
                name=self._scan.field.name,
                low=np.maximum(region.low, place[0]),
                high=np.minimum(region.high, place[1]),
                wavenumber=region.wavenumber * self.wavenumber / regions[0].wavenumber,
                is_sudden=self.is_sudden,
            )
            for region in regions
            if region.wavenumber > background
        ]
        return background, [each for each in features if (each.low <= each.high).all()]


def _field_scales(
    field: Field, box: Floats, end: float, level: float, is_thorough: bool
) -> _FieldScales:
    """A formula cannot change, so the meshes of one case share its scan."""
    low = np.append(0.0, box[0])
    high = np.append(end, box[1])
    if field.bounds(low[None], high[None]) is None:
        return _FieldScales(field, low, high, level, is_thorough)
    return _formula_scales(field, tuple(low), tuple(high), level, is_thorough)


@lru_cache(maxsize=16)
def _formula_scales(
    field: Field, low: tuple[float, ...], high: tuple[float, ...], level: float, is_thorough: bool
) -> _FieldScales:
    return _FieldScales(field, np.array(low), np.array(high), level, is_thorough)
