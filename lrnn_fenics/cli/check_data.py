"""What `check` says and draws of recorded data."""

import argparse

from matplotlib.figure import Figure

from lrnn_fenics.case.inversion import read_inversion
from lrnn_fenics.case.load import Case
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.data.selection import selected
from lrnn_fenics.inversion.data.traces import labels_of
from lrnn_fenics.inversion.misfit import checked_data
from lrnn_fenics.inversion.screening import screened
from lrnn_fenics.inversion.simulation import Simulation, cost_of, lengthened
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.output.data_pictures import plot_data

# Bad channels are found beside the start's traces, if those take no more seconds than this.
_LONGEST_SOLVE = 60.0
_SOURCES = {
    "given": "as the case gives it",
    "gain": "the given wavelet, with a gain fitted for each shot",
    "estimate": "a wavelet is estimated for each shot",
}


def check_data(options: argparse.Namespace, case: Case) -> tuple[dict[str, str], list[str], Figure]:
    """Facts by name, remarks and a picture. Collective."""
    settings = read_inversion(options.case, options.set, case.problem.mesh.comm)
    method = case.method if isinstance(case.method, Harmonic) else None
    simulation = Simulation(case.problem, list(case.shots.values()), method)
    simulation = simulation.to_tolerance(settings.tolerance)
    with collective(case.problem.mesh.comm):
        given = checked_data(simulation, read_observed(options.observed, case))
    observed = selected(simulation, given, settings)
    inspected = Inspected.of(simulation, observed, settings)
    band = inspected.window.band
    facts = {
        "data": f"{len(inspected.traces):,} live traces",
        "band": f"{band.low:.3g} to {band.high:.3g}",
        "stages": "up to " + ", ".join(f"{top:.3g}" for top in band.tops),
        "wavelet": _SOURCES[inspected.source],
    }
    faults = {}
    remarks = inspected.remarks
    simulation = lengthened(simulation, by=inspected.lead)
    if cost_of(simulation).seconds <= _LONGEST_SOLVE:
        data = screened(inspected, simulation.run().traces, settings)
        faults = data.faults
        remarks = data.remarks
        facts["data"] += f", of which {len(data.traces):,} are good"
        facts["damping"] = f"{data.damping:g}"
    elif settings.screen:
        facts["data"] += "; bad channels are sought by `invert`, since that takes a long solve"

    labels = labels_of(given)
    left_out = {
        "dead": labels[~given.live & (labels[..., 1] > 0)],
        "not chosen": labels[given.live & ~observed.live],
    }
    figure = plot_data(case.title, inspected, left_out, faults)
    return facts, [*observed.remarks, *remarks], figure
