"""The traces that an inversion fits, with their weights and their damping."""

from dataclasses import dataclass, field

import numpy as np

from lrnn_fenics.inversion.data.inspected import LEAST_FOR_A_GAIN, Inspected
from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.inversion.data.window import Window
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.linalg.arrays import Flags, Floats

# Traces are held out only if that makes this many, and no more than this part of all.
_LEAST_HELD_OUT = 8
_MOST_HELD_OUT = 0.1
# Traces count alike down to this part of their shot's root mean square.
_FAINTEST = 0.03
# The damping is the least of these that leaves the record's last tenth this part of its energy.
_DAMPINGS = np.arange(3.0, 10.1, 0.5)
_LEFT_AT_THE_END = 0.003


@dataclass(frozen=True)
class Prepared:
    """The good traces.

    Attributes:
        weights: They make the windowed traces about equally strong.
        held_out: The traces that only test the result.
        faults: For each kind, flags for the `inspected` traces that were left out for it.
    """

    inspected: Inspected
    traces: TraceSet
    window: Window
    weights: Floats
    held_out: Flags
    damping: float
    faults: dict[str, Flags] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, inspected: Inspected, good: Flags, modelled: Floats, settings: Inversion
    ) -> "Prepared":
        """Args:
        good: Flags for the inspected traces, and `modelled` their values in the start.
        """
        traces = inspected.traces[good]
        window = inspected.window[good]
        weights = _weights(traces, window(traces.values), window(modelled[good]))
        return cls(
            inspected=inspected,
            traces=traces,
            window=window,
            weights=weights,
            held_out=_held_out(traces, settings.held_out),
            damping=settings.damping or _damping(weights[:, None] * traces.values),
        )


def _weights(traces: TraceSet, observed: Floats, modelled: Floats) -> Floats:
    """A trace's own size must not set its weight alone, or a faint one would get the largest."""
    sizes = np.linalg.norm(observed, axis=1)
    expected = np.linalg.norm(modelled, axis=1)
    for _, rows in traces.gathers():
        gain = np.median(sizes[rows] / expected[rows])
        larger = np.maximum(sizes[rows], gain * expected[rows])
        sizes[rows] = np.hypot(larger, _FAINTEST * np.sqrt(np.mean(larger**2)))
    return 1 / sizes


def _held_out(traces: TraceSet, share: float) -> Flags:
    count = max(_LEAST_HELD_OUT, round(share * len(traces)))
    held_out = np.zeros(len(traces), dtype=bool)
    if share and count <= max(share, _MOST_HELD_OUT) * len(traces) + 0.5:
        can_spare = np.bincount(traces.shots)[traces.shots] > LEAST_FOR_A_GAIN
        held_out[np.random.default_rng(0).permutation(np.flatnonzero(can_spare))[:count]] = True
    return held_out


def _damping(values: Floats) -> float:
    energy = np.mean(values**2, axis=0)
    parts = np.linspace(0, 1, len(energy))
    damped = energy * np.exp(-2 * np.outer(_DAMPINGS, parts))
    is_enough = damped[:, parts > 0.9].sum(axis=1) <= _LEFT_AT_THE_END * damped.sum(axis=1)
    return float(_DAMPINGS[is_enough.argmax() if is_enough.any() else -1])
