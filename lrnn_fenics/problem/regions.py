"""Where a field varies fast: its box is halved until polynomials follow it in each part."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.problem.bandwidth import NODES, RESOLVED_DEGREE, Scan
from lrnn_fenics.problem.narrow import narrow_points

# With more regions or samples than these, a field counts as narrow everywhere.
_MOST_REGIONS = 3000
_MOST_SAMPLES = 6e7
# Each narrow feature needs a point on it, and not only the narrowest.
_MOST_WITNESSES = 48
# Lines through a region, by dimension; and further ones for each radian that data turn in time.
_LINES = {1: 1, 2: 12, 3: 48}
_LINES_PER_RADIAN = 1.0
# Next to a region with a narrow feature, none is over so many times as long. So a ridge is followed
# from wherever it was first seen.
_GROWTH = 4.0


@dataclass(frozen=True)
class DataRegion:
    """A box in space, with the field's highest wavenumber in it.

    Attributes:
        is_rough: Along which axes polynomials do not follow the field.
    """

    low: Floats
    high: Floats
    wavenumber: float
    is_rough: Flags

    @property
    def lengths(self) -> Floats:
        return self.high - self.low


def find_regions(scan: Scan, rates: Floats) -> list[DataRegion] | None:
    """Regions that fill the scan's box, or None if too many are needed.

    Args:
        rates: The scan's. No region is made shorter than those need.
    """
    dim = len(rates) - 1
    witnesses = narrow_points(scan.field, scan.low, scan.high, scan.level, _MOST_WITNESSES)
    witnesses = np.vstack([witnesses, scan.anchors])
    lines = _LINES[dim] + int(_LINES_PER_RADIAN * rates[0] * scan.high[0])
    parts = np.random.default_rng(0).random((lines, 1 + dim))
    with np.errstate(divide="ignore"):
        shortest = RESOLVED_DEGREE / rates[1:]
    most = min(_MOST_REGIONS, _MOST_SAMPLES / (lines * dim * NODES))
    regions = [_examine(scan, scan.low[1:], scan.high[1:], parts, witnesses)]
    while len(regions) <= most:
        lengths = np.array([region.lengths for region in regions])
        halved = (lengths > _longest_allowed(regions)) & (lengths > shortest)
        if not halved.any():
            return regions
        finer = []
        for region, axes in zip(regions, halved, strict=True):
            if not axes.any():
                finer.append(region)
                continue
            step = region.lengths / (1 + axes)
            for place in product(*map(range, 1 + axes)):
                low = region.low + step * place
                finer.append(_examine(scan, low, low + step, parts, witnesses))
        regions = finer
    return None


def _examine(scan: Scan, low: Floats, high: Floats, parts: Floats, witnesses: Floats) -> DataRegion:
    """On lines through the witnesses in a box, and through points at these parts of it."""
    start = np.append(scan.low[0], low)
    lengths = np.append(scan.high[0], high) - start
    is_inside = ((witnesses[:, 1:] >= low) & (witnesses[:, 1:] <= high)).all(axis=1)
    through = np.vstack([start + lengths * parts, witnesses[is_inside]])
    rates = []
    is_rough = []
    for axis in range(1, len(start)):
        series = scan.series(through, axis, start[axis], lengths[axis])
        rates.append(scan.rate_of(series.sizes.max(axis=0), lengths[axis]))
        is_rough.append(series.tails.max() > scan.level or series.is_blind(scan.level).any())
    wavenumber = np.inf if any(is_rough) else float(np.linalg.norm(rates))
    return DataRegion(low, high, wavenumber, np.array(is_rough))


def _longest_allowed(regions: list[DataRegion]) -> Floats:
    """For each region and axis; 0 where it is rough itself."""
    lows = np.array([region.low for region in regions])
    highs = np.array([region.high for region in regions])
    allowed = np.full(lows.shape, np.inf)
    for index, region in enumerate(regions):
        if region.is_rough.any():
            slack = 1e-6 * region.lengths
            touches = ((lows <= region.high + slack) & (highs >= region.low - slack)).all(axis=1)
            limits = np.where(region.is_rough, _GROWTH * (region.lengths + slack), np.inf)
            allowed[touches] = np.minimum(allowed[touches], limits)
            allowed[index, region.is_rough] = 0
    return allowed
