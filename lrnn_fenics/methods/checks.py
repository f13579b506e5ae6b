"""Checks of a problem against its mesh, made before any method starts."""

from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lrnn_fenics.errors import InputError, format_point, warn_of_accuracy
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.locate import Location, search
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.placement import COINCIDENT, place_points, place_shots
from lrnn_fenics.methods.task import Task
from lrnn_fenics.methods.units import check_units
from lrnn_fenics.problem.boundaries import Absorbing, Dirichlet, lets_in
from lrnn_fenics.problem.fields import UflField
from lrnn_fenics.problem.plane_wave import PlaneWave
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import NEGLIGIBLE, PointSource, Receivers, Wavelet

_CONTRADICTION = 1e-3
# The part of a wavelet, in the L² norm, that may lie above the traces' Nyquist frequency. A Ricker
# wavelet reaches it at 4.5 samples in a period.
_ALIASED = 0.03


def check_task(task: Task) -> Task:
    """Raise on input that cannot be solved, and warn about what is likely a mistake. Collective.

    Returns:
        The task, with any source or receiver that was just outside the mesh moved onto it.
    """
    if any(task.shots) and task.problem.exact is not None:
        raise InputError(
            "errors against an exact solution cannot be measured at point sources, where the "
            "field is singular; drop one of the two, and compare traces instead"
        )
    task = _placed(task)
    problem = task.problem
    geometry = task.geometry
    receivers = task.problem.receivers
    sources = task.analysis.sources
    if problem.exact is None:
        check_units(task.analysis)
    layer = task.analysis.layer
    if sources:
        _check_points(task, layer, np.array([source.position for source in sources]), "source")
    if receivers is not None:
        with collective(geometry.comm):
            _check_recording(receivers, problem.end, task.channels.size + 4 * len(task.shots))
        _check_points(task, layer, receivers.positions, "receiver")
        _check_not_on_sources(task, receivers.positions)
    first_of_kind: dict[tuple[Wavelet, bool], int] = {}
    for index, source in enumerate(sources):
        first_of_kind.setdefault((source.wavelet, source.amplitude == 0), index)
    for index in first_of_kind.values():
        _check_wavelet(f"the wavelet of source {index}", sources[index], problem.end)
    if task.analysis.layered_wave and problem.plane_wave:
        _check_wavelet("the plane wave's wavelet", problem.plane_wave, problem.end)
    if receivers is not None:
        _check_aliasing(task.analysis.wavelets, receivers.interval, problem.end)
    _check_initial_data(problem, geometry)
    _check_driving(task)
    return task


def _check_driving(task: Task) -> None:
    problem = task.problem
    for field in (problem.data.forcing, *problem.boundary_fields):
        if isinstance(field, UflField) and field.has_zero_constant:
            warn_of_accuracy(
                f"{field.name} has a fem.Constant that is 0, and stays so for the whole run; if "
                "that is the time, give a callable f(t, x) in place of the UFL expression"
            )
    if any(isinstance(c, Absorbing) and c.layer and lets_in(c) for c in problem.conditions):
        warn_of_accuracy(
            "an absorbing side has a value and a layer, which in time stepping damps the wave "
            "that comes in; leave the layer out"
        )
    if not task.analysis.wavelets and not task.analysis.has_motion:
        warn_of_accuracy(
            "nothing drives the field, so it is zero; add a source, or a forcing, boundary values "
            "or initial data that are not 0 all over the mesh and the run"
        )


def _placed(task: Task) -> Task:
    problem = task.problem
    shots = place_shots(task.geometry, task.shots, warn_of_accuracy)
    if (receivers := problem.receivers) is not None:
        points = place_points(task.geometry, receivers.positions, "receiver", warn_of_accuracy)
        if points is not receivers.positions:
            problem = replace(problem, receivers=receivers.at(points))
    return task.changed(problem, shots)


def _check_recording(receivers: Receivers, end: float, traces: int) -> None:
    samples = end / receivers.interval + 1
    require_memory(
        40 * samples * traces,
        f"recording {samples:.3g} samples at each of {len(receivers.positions)} receivers",
        f"use a longer interval than {receivers.interval:g}",
    )
    if samples < 2 - 1e-9:
        warn_of_accuracy(
            f"the receiver interval {receivers.interval:g} is longer than the run; shorten it"
        )


def _check_points(task: Task, layer: DampingLayer, points: Floats, what: str) -> None:
    geometry = task.geometry
    location = search(task.geometry, points)
    silent = _on_silent_side(task.problem, geometry, points, location, what == "source")
    receivers = task.problem.receivers
    records_a_slope = what == "receiver" and receivers and receivers.direction is not None
    if silent.any() and not records_a_slope:
        message = (
            f"{what} {silent.argmax()} at {format_point(points[silent][0])} lies on a "
            f"Dirichlet side, where it is silent ({silent.sum()} of {len(points)} do); move "
            "it a little inside, or give it a depth below the surface"
        )
        if what == "source":
            raise InputError(message)
        warn_of_accuracy(message)
    radius = geometry.comm.bcast(geometry.radii.max(initial=0))
    if (damped := layer.rate(points, np.ones(1)) * radius > 1e-9).any():
        warn_of_accuracy(
            f"{what} {damped.argmax()} at {format_point(points[damped][0])} lies in the "
            "damping layer, where waves are not physical; move it, or use a thinner layer"
        )


def _check_not_on_sources(task: Task, positions: Floats) -> None:
    if task.geometry.dim == 1:  # There, u is finite at a source.
        return
    low, high = task.analysis.box
    radius = COINCIDENT * (high - low).max()
    hits = []
    for shot, channels in zip(task.shots, task.channels, strict=True):
        for source in shot:
            on_it = np.abs(positions[channels] - source.position).max(axis=1) <= radius
            hits += [(index, source.position) for index in np.flatnonzero(on_it)]
    if hits:
        warn_of_accuracy(
            f"receiver {hits[0][0]} is on the source at {format_point(hits[0][1])}, where u is "
            f"infinite, so its trace means nothing ({len(hits)} of {task.channels.size} traces are "
            "like that); move it off the source, or ignore the trace"
        )


def _check_aliasing(wavelets: Iterable[Wavelet], interval: float, end: float) -> None:
    highest = 0.0
    for omega, power in (wavelet.spectrum(end) for wavelet in wavelets):
        above = np.cumsum(power[::-1])[::-1]
        highest = max(highest, omega[above > _ALIASED**2 * above[0]].max(initial=0))
    if highest * interval > np.pi and interval <= end:
        warn_of_accuracy(
            f"the traces will be aliased: the wavelet has frequencies up to "
            f"{highest / (2 * np.pi):.3g}, and the receiver interval {interval:g} has its Nyquist "
            f"frequency at {0.5 / interval:.3g}; use an interval of {2.5 / highest:.2g} or less"
        )


def _on_silent_side(
    problem: Problem, geometry: Geometry, points: Floats, location: Location, any_value: bool
) -> Flags:
    """Whether each point is on a Dirichlet side; one with the value 0, unless `any_value`."""
    fixed = [
        isinstance(c, Dirichlet) and (any_value or c.value.constant == 0)
        for c in problem.conditions
    ]
    conditions = problem.condition_of_facet[geometry.facets[location.cells]]
    heights = geometry.reference.heights(
        geometry.pull_back(location.cells, points[location.points])
    )
    touches = (np.append(fixed, False)[conditions] & (heights > -1e-8)).any(axis=1)
    return geometry.comm.allreduce(np.bincount(location.points[touches], minlength=len(points))) > 0


def _check_wavelet(name: str, source: PointSource | PlaneWave, end: float) -> None:
    wavelet = source.wavelet
    start, stop = wavelet.support
    peak = np.abs(wavelet.samples()[1]).max()
    if peak * source.amplitude == 0 or stop <= 0 or wavelet.onset(NEGLIGIBLE) >= end:
        warn_of_accuracy(
            f"{name} is zero from t = 0 to {end:g}; check its amplitude, delay and unit of time"
        )
        return
    times, values = wavelet.samples()
    first = np.abs([*values[times <= 0], *wavelet(np.array([max(start, 0.0)]))]).max() / peak
    if first > NEGLIGIBLE:
        onset = times[np.argmax(np.abs(values) > NEGLIGIBLE * peak / 10)]
        remedy = f"add {wavelet.step - onset:.2g} to its delay" if onset < 0 else "taper its start"
        warn_of_accuracy(
            f"{name} is cut off at t = {max(start, 0):g}, at {first:.1%} of its peak; {remedy}"
        )
    if (
        not wavelet.outlasts(end)
        and (last := abs(float(wavelet(np.array(stop)))) / peak) > NEGLIGIBLE
    ):
        warn_of_accuracy(
            f"{name} is cut off at t = {stop:g}, at {last:.1%} of its peak; taper its end, or "
            f"give it up to t = {end:g} if it stays on"
        )


def _check_initial_data(problem: Problem, geometry: Geometry) -> None:
    initial = problem.data.initial_u
    comm = geometry.comm
    fixed = [(i, c.value) for i, c in enumerate(problem.conditions) if isinstance(c, Dirichlet)]
    if all(value.constant is not None and value.constant == initial.constant for _, value in fixed):
        return
    cells: Ints = np.arange(geometry.owned)
    times = np.linspace(0, problem.end, 38)
    worst: tuple[float, float, float, str] = (0.0, 0.0, 0.0, "")
    with collective(comm):
        size = np.abs(initial(0.0, geometry.cell_rule(cells, 4).points, cells[:, None])).max(
            initial=0
        )
        for facet in range(geometry.reference.facet_count):
            for label, members in groups(problem.condition_of_facet[geometry.facets[cells, facet]]):
                if (value := dict(fixed).get(label)) is not None:
                    points = geometry.facet_rule(members, facet, 3).points
                    given = value(times, points[:, :, None], members[:, None, None])
                    start = initial(0.0, points, members[:, None])
                    size = max(size, np.abs(given).max())
                    gaps = np.abs(start - given[..., 0])
                    at = np.unravel_index(gaps.argmax(), gaps.shape)
                    worst = max(
                        worst, (gaps[at], start[at], given[at][0], format_point(points[at]))
                    )
    gap, inside, outside, where = max(comm.allgather(worst))
    if gap > _CONTRADICTION * comm.allreduce(size, MPI.MAX):
        raise InputError(
            f"the initial u is {inside:.4g} at {where}, and contradicts the Dirichlet value "
            f"{outside:.4g} there at t = 0; make them agree, by ramping the value up or tapering u"
        )
