"""Band-limited interpolation of evenly spaced samples."""

import numpy as np
from scipy.sparse import csr_array

from lrnn_fenics.linalg.arrays import Floats

# A sinc under a Kaiser window. With this many lobes on each side and this shape, it keeps what is
# below 0.9 of the Nyquist frequency, and removes what is above 1.1 of it, to within 1e-4.
_LOBES = 28
_KAISER_SHAPE = 8.6


def resample(values: Floats, positions: Floats, step: float) -> Floats:
    """From `values` (samples, n) to (positions, n).

    Args:
        positions: In samples from the first, and none much beyond the first or the last.
        step: Their spacing. If it is above 1, frequencies that they cannot hold are removed.
    """
    nearest = np.rint(positions).astype(int).clip(0, len(values) - 1)
    if step < 1 + 1e-6 and np.abs(positions - nearest).max(initial=0) < 1e-6:
        return values[nearest]
    stretch = max(step, 1.0)
    reach = int(np.ceil(_LOBES * stretch)) + 1
    columns = nearest[:, None] + np.arange(-reach, reach + 1)
    lags = (columns - positions[:, None]) / stretch
    window = np.i0(_KAISER_SHAPE * np.sqrt((1 - (lags / _LOBES) ** 2).clip(0)))
    weights = np.sinc(lags) * window * (np.abs(lags) < _LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    # A record ends while the ground still moves. An odd mirror image adds no jump and no kink.
    padded = np.pad(values, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    rows = columns.shape[1] * np.arange(len(positions) + 1)
    entries = (weights.ravel(), columns.ravel() + reach, rows)
    return np.asarray(csr_array(entries, shape=(len(positions), len(padded))) @ padded)
