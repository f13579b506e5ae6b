"""The faces of a box along one axis: small cells go only where narrow data need them."""

import numpy as np

from lrnn_fenics.case.outline import CaseOutline, subdivide
from lrnn_fenics.errors import TooLargeError
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.base import Method
from lrnn_fenics.methods.diagnosis import narrow_data
from lrnn_fenics.problem.scales import DataScales

WRONG_UNITS = (
    "that many are needed for these wavelengths, so check that the box, the speeds and the "
    "frequencies are in the same units, or use a smaller box or a lower frequency"
)
# More cells along an axis than any machine could solve for, by dimension.
_MOST_CELLS = {1: 2e7, 2: 1e6, 3: 1e5}
# A layer that is graded starts from at least so many cells, so that rounding up wastes few.
_FEWEST_COARSE_CELLS = 6


def spacing_along(
    outline: CaseOutline, method: Method, axis: int, breaks: Floats
) -> tuple[Floats, Ints]:
    """The breaks, perhaps with more, and how many equal cells lie between each two.

    Coarse cells are halved until they are small enough. So few sizes occur, and cells share blocks.
    """
    lengths = np.diff(breaks)
    finest = outline.longest_sides(method, axis, breaks, outline.data_between(method, axis, breaks))
    counts = np.ceil(lengths / finest - 1e-6).clip(1)
    data_map = outline.analysis.data_map
    if not data_map.features:
        _require_few(outline, counts.sum())
        return breaks, counts.astype(int)
    background = np.full(len(lengths), data_map.background)
    smooth = DataScales(data_map.frequency, background, background)
    growth = outline.longest_sides(method, axis, breaks, smooth) / finest
    halvings = np.floor(np.log2(np.minimum(growth, counts / _FEWEST_COARSE_CELLS))).clip(0)
    counts = np.ceil(counts / 2**halvings)
    while counts.max() > 1:
        _require_few(outline, counts.sum())
        breaks = subdivide(breaks, counts.astype(int))
        wanted = outline.longest_sides(
            method, axis, breaks, outline.data_between(method, axis, breaks)
        )
        counts = 1 + (np.diff(breaks) > (1 + 1e-6) * wanted)
    return breaks, counts.astype(int)


def _require_few(outline: CaseOutline, count: float) -> None:
    analysis = outline.analysis
    if count > _MOST_CELLS[analysis.problem.dim]:
        raise TooLargeError(
            f"a mesh with {count:,.0f} cells along one axis would not fit in memory; "
            f"{narrow_data(analysis) or WRONG_UNITS}"
        )
