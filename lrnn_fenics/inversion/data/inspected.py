"""What recorded traces tell by themselves, before any solve."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.band import choose_band
from lrnn_fenics.inversion.data.noise import Spectra, first_onsets, without_bias
from lrnn_fenics.inversion.data.spikes import without_spikes
from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.inversion.data.window import Window
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation, analysis_of
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.problem.sources import StandIn

# A shot needs this many traces to tell its wavelet, or its strength unasked, from the rock.
LEAST_FOR_A_WAVELET = 3
LEAST_FOR_A_GAIN = 5


@dataclass(frozen=True)
class Inspected:
    """Attributes:
    source: What is fitted of each shot's source: "given", "gain" or "estimate".
    period: That of the wavelet's median frequency.
    lead: How much earlier than the simulation's wavelet the true one may come. The
        simulated traces must be that much longer than the observed ones.
    spikes: Where they were, (traces, times).
    """

    traces: TraceSet
    window: Window
    spectra: Spectra
    source: str
    period: float
    lead: float
    spikes: Flags
    remarks: list[str]

    @classmethod
    def of(cls, simulation: Simulation, observed: Observed, settings: Inversion) -> "Inspected":
        """Collective."""
        traces = TraceSet.of(simulation, observed)
        times = traces.times
        remarks = []
        spikes = np.zeros(traces.values.shape, dtype=bool)
        if settings.screen:
            traces, spikes = without_spikes(traces)
        if spikes.any():
            named = traces.named(spikes.any(axis=1))
            remarks.append(f"{spikes.sum()} spikes are interpolated over, in {named}")

        source = _source(simulation, traces, settings)
        wavelet = simulation.shots[0][0].wavelet
        period = 2 * np.pi / max(wavelet.median_frequency(times[-1]), 2 * np.pi / times[-1])
        onsets = first_onsets(traces, analysis_of(simulation).rock.fastest.speed.max(), period)
        traces = replace(traces, values=without_bias(traces, onsets))
        spectra = Spectra.of(traces, onsets, period)
        band = choose_band(simulation, spectra, settings, source == "estimate")

        lead = times[np.abs(wavelet(times)).argmax()] if source == "estimate" else 0.0
        window = Window(times, traces.known, onsets, band, fade=min(period / 2, times[-1] / 4))
        return cls(traces, window, spectra, source, period, lead, spikes, remarks)


def _source(simulation: Simulation, traces: TraceSet, settings: Inversion) -> str:
    is_unknown = isinstance(simulation.shots[0][0].wavelet, StandIn)
    if settings.source is None:
        has_enough = np.median(np.unique_counts(traces.shots).counts) >= LEAST_FOR_A_GAIN
        return "estimate" if is_unknown else "gain" if has_enough else "given"
    if is_unknown and settings.source != "estimate":
        raise InputError(
            f'source = "{settings.source}" needs a wavelet, and the case gives none; give one in '
            'a [[source]] entry, or set source = "estimate"'
        )
    return settings.source
