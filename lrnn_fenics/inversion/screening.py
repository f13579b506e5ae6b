"""The traces that an inversion fits: those that bear comparison with the start's."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.channels import find_faults
from lrnn_fenics.inversion.data.inspected import LEAST_FOR_A_WAVELET, Inspected
from lrnn_fenics.inversion.data.prepared import Prepared
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.linalg.arrays import Flags, Floats


def screened(inspected: Inspected, start: Floats, settings: Inversion) -> Prepared:
    """Args:
    start: The starting model's traces, (shots, times, receivers).
    """
    traces = inspected.traces
    window = inspected.window
    modelled = traces.picked_from(start)[:, : len(traces.times)]
    good = window(traces.values).any(axis=1) & window(modelled).any(axis=1)
    if not good.any():
        raise InputError(
            "no wave can reach any receiver while it records; check the speed's units, the mutes "
            "and time.end"
        )
    unscreened = Prepared.of(inspected, good, modelled, replace(settings, held_out=0.0))
    modelled[good] = Comparison.of(unscreened, start).modelled

    faults: dict[str, Flags] = {}
    remarks: list[str] = []
    if settings.screen:
        faults, remarks = find_faults(traces, window(traces.values), window(modelled))
    for faulty in faults.values():
        good &= ~faulty
    if inspected.source == "estimate":
        is_enough = np.bincount(traces.shots, weights=good)[traces.shots] >= LEAST_FOR_A_WAVELET
        if not is_enough.any():
            raise InputError(
                f"a shot needs {LEAST_FOR_A_WAVELET} good traces for its wavelet to be estimated, "
                "and none has; give the wavelet"
            )
        if numbers := np.unique(traces.labels[~is_enough, 0]).tolist():
            remarks.append(
                f"the shots {numbers} have too few traces for a wavelet, and are left out"
            )
        good &= is_enough
    data = Prepared.of(inspected, good, modelled, settings)
    return replace(data, faults=faults, remarks=[*inspected.remarks, *remarks])
