"""From the observed data to the traces that an inversion fits, in two steps.

The first needs no solve. The second compares with the traces of the starting model.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.band import choose_band
from lrnn_fenics.inversion.data.channels import find_faults
from lrnn_fenics.inversion.data.noise import Spectra, first_onsets, without_bias
from lrnn_fenics.inversion.data.spikes import without_spikes
from lrnn_fenics.inversion.data.traces import TraceSet
from lrnn_fenics.inversion.data.window import Window
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation, analysis_of
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.problem.sources import StandIn

# A shot needs this many traces to tell its wavelet, or its strength unasked, from the rock.
_LEAST_FOR_A_WAVELET = 3
_LEAST_FOR_A_GAIN = 5
# Traces are held out only if that makes this many, and no more than this part of all.
_LEAST_HELD_OUT = 8
_MOST_HELD_OUT = 0.1
# Traces count alike down to this part of their shot's root mean square.
_FAINTEST = 0.03
# The damping is the least of these that leaves the record's last tenth this part of its energy.
_DAMPINGS = np.arange(3.0, 10.1, 0.5)
_LEFT_AT_THE_END = 0.003


@dataclass(frozen=True)
class Inspected:
    """What the data tell by themselves.

    Attributes:
        source: What is fitted of each shot's source: "given", "gain" or "estimate".
        period: That of the wavelet's median frequency.
        lead: How much earlier than the simulation's wavelet the true one may come.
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

        lead = 0.0
        if source == "estimate":
            lead = min(times[np.abs(wavelet(times)).argmax()], times[-1] / 4)
        # Moved that much earlier, the modelled traces end before the record does.
        known = traces.known & (times <= times[-1] - lead)
        window = Window(times, known, onsets, band, fade=min(period / 2, times[-1] / 4))
        return cls(traces, window, spectra, source, period, lead, spikes, remarks)


def _source(simulation: Simulation, traces: TraceSet, settings: Inversion) -> str:
    is_unknown = isinstance(simulation.shots[0][0].wavelet, StandIn)
    if settings.source is None:
        has_enough = np.median(np.unique_counts(traces.shots).counts) >= _LEAST_FOR_A_GAIN
        return "estimate" if is_unknown else "gain" if has_enough else "given"
    if is_unknown and settings.source != "estimate":
        raise InputError(
            f'source = "{settings.source}" needs a wavelet, and the case gives none; give one in '
            'a [[source]] entry, or set source = "estimate"'
        )
    return settings.source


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
    def of(cls, inspected: Inspected, start: Floats, settings: Inversion) -> "Prepared":
        """Args:
        start: The starting model's traces, (shots, times, receivers).
        """
        traces = inspected.traces
        observed = inspected.window(traces.values)
        modelled = inspected.window(traces.picked_from(start))
        faults, remarks = find_faults(traces, observed, modelled) if settings.screen else ({}, [])
        good = observed.any(axis=1) & modelled.any(axis=1)
        if not good.any():
            raise InputError(
                "no wave can reach any receiver while it records; check the speed's units, the "
                "mutes and time.end"
            )
        for faulty in faults.values():
            good &= ~faulty
        if inspected.source == "estimate":
            good &= _in_whole_shots(traces, good, remarks)

        traces = traces[good]
        weights = _weights(traces, observed[good], modelled[good])
        return cls(
            inspected=inspected,
            traces=traces,
            window=inspected.window[good],
            weights=weights,
            held_out=_held_out(traces, settings.held_out),
            damping=settings.damping or _damping(weights[:, None] * traces.values, traces.known),
            faults=faults,
            remarks=[*inspected.remarks, *remarks],
        )


def _in_whole_shots(traces: TraceSet, good: Flags, remarks: list[str]) -> Flags:
    whole = np.bincount(traces.shots, weights=good)[traces.shots] >= _LEAST_FOR_A_WAVELET
    if not whole.any():
        raise InputError(
            f"a shot needs {_LEAST_FOR_A_WAVELET} good traces for its wavelet to be estimated, and "
            "none has; give the wavelet"
        )
    if not whole.all():
        numbers = np.unique(traces.labels[~whole, 0]).tolist()
        remarks.append(f"the shots {numbers} have too few traces for a wavelet, and are left out")
    return whole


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
        can_spare = np.bincount(traces.shots)[traces.shots] > _LEAST_FOR_A_GAIN
        held_out[np.random.default_rng(0).permutation(np.flatnonzero(can_spare))[:count]] = True
    return held_out


def _damping(values: Floats, known: Flags) -> float:
    energy = np.mean((values * known) ** 2, axis=0)
    parts = np.linspace(0, 1, len(energy))
    damped = energy * np.exp(-2 * np.outer(_DAMPINGS, parts))
    is_enough = damped[:, parts > 0.9].sum(axis=1) <= _LEFT_AT_THE_END * damped.sum(axis=1)
    return float(_DAMPINGS[is_enough.argmax() if is_enough.any() else -1])
