"""Total variation: a penalty on changes to a grid that favours few sharp edges over ripples."""

from collections.abc import Mapping

import numpy as np

from lrnn_fenics.inversion.variables import Scales, Unknown
from lrnn_fenics.linalg.arrays import Floats

# Below this change over a wavelength, the penalty is a square, so that it has a gradient at 0.
_ROUNDING = 0.01


class TotalVariation:
    """The mean slope of each grid's change from the start, over a wavelength, times a weight."""

    def __init__(self, unknowns: list[Unknown], weight: float, scales: Scales) -> None:
        self._unknowns = [unknown for unknown in unknowns if unknown.grid is not None and weight]
        self._weight = weight
        self._scales = scales

    def __call__(self, rock: Mapping[str, Floats]) -> tuple[float, dict[str, Floats]]:
        """The penalty, and its derivatives."""
        total = 0.0
        gradients = {}
        for unknown in self._unknowns:
            assert unknown.grid is not None
            values = rock[unknown.name]
            unit = self._scales.unit(unknown.name)
            change = (
                np.log(values / unknown.start) if unknown.is_relative else values - unknown.start
            )
            reach = self._scales.wavelength / np.asarray(unknown.grid.steps) / unit
            slopes = [
                scale * np.diff(change, axis=axis, append=change.take([-1], axis))
                for axis, scale in enumerate(reach)
            ]
            sizes = np.sqrt(np.sum(np.square(slopes), axis=0) + _ROUNDING**2)
            weight = self._weight / unknown.free.sum()
            total += weight * float(np.sum(sizes - _ROUNDING))
            by_change = -weight * sum(
                scale * np.diff(slopes[axis] / sizes, axis=axis, prepend=0.0)
                for axis, scale in enumerate(reach)
            )
            gradients[unknown.name] = by_change / (values if unknown.is_relative else 1.0)
        return total, gradients
