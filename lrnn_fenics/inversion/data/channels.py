"""Bad traces, told by how they differ from their neighbours.

A trace's cross-spectrum with the modelled one is the source's wavelet, times the error of the
start along that path. Neighbours share both, so theirs agree even if the start is poor and the
wavelet unknown. Where the neighbours disagree among themselves, no trace is judged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, spatial

from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.linalg.arrays import Flags, Floats, groups

_NEIGHBOURS = 6
_LEAST_TRACES = 5
# Neighbours agree if their likeness is this high. A trace is unlike them below this part of theirs.
_AGREE = 0.6
_UNLIKE = 0.4
# A trace's strength may differ from its neighbours' by this factor. A channel's, over this many
# shots or more, may differ by the smaller one.
_MOST_FACTOR = 2.5
_MOST_FACTOR_OF_A_CHANNEL = 1.25
_LEAST_SHOTS = 4
# Either must also be this many times the typical difference.
_OUTLYING = 6.0


@dataclass(frozen=True)
class _Standing:
    """How each trace compares with its neighbours; NaN where it has too few.

    Attributes:
        likeness: A correlation with their sum, and `agreement` the median of their own.
        excess: The logarithm of its strength over theirs, and `scatter` that of their own.
    """

    likeness: Floats
    agreement: Floats
    excess: Floats
    scatter: Floats


def find_faults(
    traces: TraceSet, observed: Floats, modelled: Floats
) -> tuple[dict[str, Flags], list[str]]:
    """Flags for the traces with each kind of fault, and remarks that name them.

    Args:
        observed: The traces' values as they will be compared, and `modelled` those of the start.
    """
    standing = _standing(traces, observed, modelled)
    faults = _judged(standing, _MOST_FACTOR)
    channels = traces.labels[:, 1]
    whole_channels: dict[str, list[int]] = {kind: [] for kind in faults}
    for channel, rows in groups(channels):
        rows = rows[np.isfinite(standing.likeness[rows])]
        if len(rows) >= _LEAST_SHOTS:
            medians = {name: np.median(part[rows])[None] for name, part in vars(standing).items()}
            for kind, is_so in _judged(_Standing(**medians), _MOST_FACTOR_OF_A_CHANNEL).items():
                whole_channels[kind] += [channel] * int(is_so[0])

    in_bad_channel = np.isin(channels, np.concatenate(list(whole_channels.values())))
    remarks = []
    for kind, numbers in whole_channels.items():
        alone = faults[kind] & ~in_bad_channel
        faults[kind] = alone | np.isin(channels, numbers)
        for number in numbers:
            remarks.append(f"channel {number} is {kind}, and is left out of every shot")
        if alone.any():
            remarks.append(f"traces that are {kind} are left out: {traces.named(alone)}")
    return faults, remarks


def _judged(standing: _Standing, most_factor: float) -> dict[str, Flags]:
    agree = standing.agreement > _AGREE
    is_unlike = agree & (standing.likeness < _UNLIKE * standing.agreement)
    is_reversed = agree & (standing.likeness < -_UNLIKE * standing.agreement)
    limit = np.maximum(np.log(most_factor), _OUTLYING * standing.scatter)
    is_faint = (standing.excess < -limit) & ~is_reversed
    is_strong = (standing.excess > limit) & ~is_unlike
    return {
        "reversed": is_reversed,
        "too faint": is_faint,
        "too strong": is_strong,
        "noisy": is_unlike & ~is_reversed & ~is_faint,
    }


def _standing(traces: TraceSet, observed: Floats, modelled: Floats) -> _Standing:
    standing = _Standing(*np.full((4, len(traces)), np.nan))
    sizes = np.linalg.norm(modelled, axis=1)
    for _, rows in traces.gathers():
        # Where no wave arrives, there is nothing to judge by.
        rows = rows[sizes[rows] > 1e-3 * np.quantile(sizes[rows], 0.9)]
        if len(rows) < _LEAST_TRACES:
            continue
        count = min(_NEIGHBOURS, len(rows) - 1)
        positions = traces.positions[rows]
        neighbours = spatial.KDTree(positions).query(positions, k=count + 1)[1][:, 1:]

        crossed = fft.rfft(observed[rows]) * fft.rfft(modelled[rows]).conj()
        crossed = _unit(crossed / np.sqrt(np.abs(crossed).clip(min=1e-300)))
        others = _unit(crossed[neighbours].sum(axis=1))
        likeness = (crossed * others.conj()).real.sum(axis=1)
        strengths = np.log(np.linalg.norm(observed[rows], axis=1).clip(min=1e-300) / sizes[rows])
        excess = strengths - np.median(strengths[neighbours], axis=1)

        standing.likeness[rows] = likeness
        standing.agreement[rows] = np.median(likeness[neighbours], axis=1)
        standing.excess[rows] = excess
        standing.scatter[rows] = np.median(np.abs(excess[neighbours]), axis=1)
    return standing


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300)
