"""Single samples that are far off, as a fault in a cable or a converter leaves them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.linalg.arrays import Flags

# A wave that is sampled well has hardly any fourth difference, and a spike has this one.
_PATTERN = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# A spike accounts for this part of the fourth difference's energy, over so many samples around it.
_LEAST_SHARE = 0.9
_AROUND = 9
# It is this many times the trace's typical roughness, and this part of its largest value.
_ABOVE_THE_NOISE = 10.0
_LEAST_SIZE = 0.02


def without_spikes(traces: TraceSet) -> tuple[TraceSet, Flags]:
    """The traces with each spike interpolated over, and where the spikes were."""
    rough = ndimage.correlate1d(traces.values, _PATTERN, mode="mirror")
    energy = _PATTERN @ _PATTERN
    heights = ndimage.correlate1d(rough, _PATTERN, mode="mirror") / energy
    around = ndimage.correlate1d(rough**2, np.ones(_AROUND), mode="mirror")
    least = np.maximum(
        _ABOVE_THE_NOISE * np.median(np.abs(heights), axis=1, keepdims=True),
        _LEAST_SIZE * np.quantile(np.abs(traces.values), 0.99, axis=1, keepdims=True),
    )
    spikes = (energy * heights**2 > _LEAST_SHARE * around) & (np.abs(heights) > least)
    # The edge of a mute or of the record is rough too.
    spikes &= ndimage.minimum_filter1d(traces.known, _AROUND, mode="constant")
    return replace(traces, values=traces.values - spikes * heights), spikes
