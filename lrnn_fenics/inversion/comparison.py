"""The observed traces beside those of one model, over the whole record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.inversion.data.prepared import Prepared
from lrnn_fenics.inversion.sources import SourceFilters, correlations, fit_sources
from lrnn_fenics.linalg.arrays import Flags, Floats


@dataclass(frozen=True)
class Comparison:
    """Attributes:
    simulated: The model's traces at those of `data`, with the simulation's own wavelet.
    """

    data: Prepared
    simulated: Floats
    sources: SourceFilters

    @classmethod
    def of(cls, data: Prepared, traces: Floats) -> "Comparison":
        """Args:
        traces: A run's, (shots, times, receivers).
        """
        simulated = data.traces.picked_from(traces)
        sources = fit_sources(data, simulated, data.inspected.source, shots=len(traces))
        return cls(data, simulated, sources)

    def with_source(self, source: str) -> "Comparison":
        sources = fit_sources(self.data, self.simulated, source, shots=len(self.sources.taps))
        return Comparison(self.data, self.simulated, sources)

    @cached_property
    def modelled(self) -> Floats:
        """With the fitted sources."""
        traces = self.data.traces
        return self.sources.applied(self.simulated, traces.shots, len(traces.times))

    @cached_property
    def windowed(self) -> tuple[Floats, Floats]:
        """The observed and the modelled traces, muted, filtered and weighted."""
        weights = self.data.weights[:, None]
        window = self.data.window
        return weights * window(self.data.traces.values), weights * window(self.modelled)

    def explained(self, rows: Flags) -> float:
        """The part of those traces' energy that is not in the residual. It may be negative."""
        observed, modelled = (part[rows] for part in self.windowed)
        return float(1 - np.sum((observed - modelled) ** 2) / np.sum(observed**2))

    def share_late_or_early(self, by: float) -> float:
        """The part of the traces that fit best when they are shifted by more than this time."""
        likeness = correlations(*self.windowed)
        lags = likeness.argmax(axis=1)
        shifts = np.minimum(lags, likeness.shape[1] - lags) * self.data.traces.interval
        # A trace without an arrival has no time.
        return float(np.average(shifts > by, weights=likeness.max(axis=1).clip(min=1e-300)))
