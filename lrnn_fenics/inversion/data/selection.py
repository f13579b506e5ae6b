"""Leaving out the traces and the times that the user names, and those that mean nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.data.traces import labels_of, offsets_of
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation, analysis_of
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.placement import COINCIDENT


def selected(simulation: Simulation, observed: Observed, settings: Inversion) -> Observed:
    """The data without what `drop`, `offsets` and `mute` name, and with a remark for each."""
    observed = without_traces_on_sources(simulation, observed)
    offsets = offsets_of(simulation)
    observed = _without(observed, _dropped(observed, settings.drop), "are listed in `drop`")
    if settings.offsets is not None:
        least, most = settings.offsets
        beyond = (offsets < least) | (offsets > most)
        span = f"{offsets[observed.live].min():g} to {offsets[observed.live].max():g}"
        observed = _without(observed, beyond, f"have offsets beyond `offsets`, of {span} in all")
    if settings.mute:
        known = _unmuted(offsets, simulation.times, settings.mute)
        if observed.known is not None:
            known &= observed.known
        observed = replace(observed, values=observed.values * known, known=known)
        observed = _without(observed, ~observed.values.any(axis=1), "are muted altogether")
    return observed


def without_traces_on_sources(simulation: Simulation, observed: Observed) -> Observed:
    """The field is infinite there, and every code or recorder puts another number in its place."""
    if simulation.problem.dim == 1:
        return observed
    size = np.ptp(analysis_of(simulation).box, axis=0).max()
    return _without(observed, offsets_of(simulation) <= COINCIDENT * size, "lie on their source")


def _without(observed: Observed, unwanted: Flags, reason: str) -> Observed:
    count = int((observed.live & unwanted).sum())
    if not count:
        return observed
    live = observed.live & ~unwanted
    if not live.any():
        raise InputError(f"all {count} traces {reason}; leave some to be fitted")
    return replace(
        observed,
        values=observed.values * live[:, None],
        live=live,
        remarks=[*observed.remarks, f"{count} traces {reason}, and are left out"],
    )


def _dropped(observed: Observed, drop: Mapping[str, Sequence]) -> Flags:
    labels = labels_of(observed)
    columns = {"shots": [0], "channels": [1], "traces": [0, 1]}
    dropped = np.zeros(observed.live.shape, dtype=bool)
    for key, entries in drop.items():
        for entry in entries:
            matches = (labels[..., columns[key]] == entry).all(axis=2)
            if not matches.any():
                shots, channels = labels[observed.live].T
                raise InputError(
                    f"drop.{key} has {entry}, which the data have not; their shots run from "
                    f"{shots.min()} to {shots.max()}, and their channels from {channels.min()} "
                    f"to {channels.max()}"
                )
            dropped |= matches
    return dropped


def _unmuted(offsets: Floats, times: Floats, mute: Mapping[str, Sequence]) -> Flags:
    known = np.ones((len(offsets), len(times), offsets.shape[1]), dtype=bool)
    for side, points in mute.items():
        limits = np.interp(offsets, *np.transpose(points))[:, None]
        known &= times[:, None] >= limits if side == "before" else times[:, None] <= limits
    return known
