"""Checks of a problem against its mesh, made before any method starts."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from lrnn_fenics.errors import AccuracyWarning, InputError, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.locate import Location, locate
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups
from lrnn_fenics.machine.parallel import collective, require_memory
from lrnn_fenics.methods.base import Task
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, Receivers

# A wavelet that jumps by more than this part of its peak is cut off.
_CUT_OFF = 1e-3
_CONTRADICTION = 1e-3


def check_task(task: Task) -> None:
    """Raise on input that cannot be solved, and warn about what is likely a mistake. Collective."""
    problem, geometry = task.problem, task.geometry
    sources = [source for shot in task.shots for source in shot]
    if sources and problem.exact is not None:
        raise InputError(
            "errors against an exact solution cannot be measured at point sources, where the "
            "field is singular; drop one of the two, and compare traces instead"
        )
    if (receivers := problem.receivers) is not None:
        samples = problem.end / receivers.interval + 1
        require_memory(
            40 * samples * (len(receivers.positions) + 4) * len(task.shots),
            f"recording {samples:.3g} samples at each of {len(receivers.positions)} receivers",
            f"use a longer interval than {receivers.interval:g}",
        )
        if samples < 2 - 1e-9:
            _warn(
                f"the receiver interval {receivers.interval:g} is longer than the run; shorten it"
            )
    layer = DampingLayer(problem, geometry)
    for what, (points, location) in locate_survey(geometry, sources, receivers).items():
        silent = _on_silent_side(problem, geometry, points, location, what == "source")
        if silent.any():
            message = (
                f"{what} {silent.argmax()} at {format_point(points[silent][0])} lies on a "
                f"Dirichlet side, where it is silent ({silent.sum()} of {len(points)} do); move "
                "it a little inside"
            )
            if what == "source":
                raise InputError(message)
            _warn(message)
        if (
            damped := layer.rate(points, np.ones(1))
            * geometry.comm.bcast(geometry.radii.max(initial=0))
            > 1e-9
        ).any():
            _warn(
                f"{what} {damped.argmax()} at {format_point(points[damped][0])} lies in the "
                "damping layer, where waves are not physical; move it, or use a thinner layer"
            )
    for index, source in enumerate(sources):
        _check_wavelet(f"the wavelet of source {index}", source, problem.end)
    _check_initial_data(problem, geometry)
    driving = (*vars(problem.data).values(), *problem.boundary_fields)
    if not sources and all(field.constant == 0 for field in driving):
        _warn("nothing drives the field, so it is zero; add a source, a forcing or initial data")


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=5)


def locate_survey(
    geometry: Geometry, sources: Sequence[PointSource], receivers: Receivers | None
) -> dict[str, tuple[Floats, Location]]:
    """The positions and cells of the sources and the receivers, which must be in the mesh."""
    for index, source in enumerate(sources):
        if source.position.shape != (geometry.dim,):
            raise InputError(
                f"source {index} has {source.position.size} coordinates in a {geometry.dim}-D "
                f"mesh; give {geometry.dim}"
            )
    points = {"source": np.array([source.position for source in sources])} if sources else {}
    if receivers is not None:
        points["receiver"] = receivers.positions
    return {what: (p, locate(geometry, p, what)) for what, p in points.items()}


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


def _check_wavelet(name: str, source: PointSource, end: float) -> None:
    wavelet = source.wavelet
    (start, stop), peak = wavelet.support, np.abs(wavelet.samples()[1]).max()
    if peak * source.amplitude == 0 or stop <= 0 or wavelet.onset(_CUT_OFF) >= end:
        _warn(f"{name} is zero from t = 0 to {end:g}; check its amplitude, delay and unit of time")
        return
    times, values = wavelet.samples()
    first = np.abs([*values[times <= 0], *wavelet(np.array([max(start, 0.0)]))]).max() / peak
    if first > _CUT_OFF:
        onset = times[np.argmax(np.abs(values) > _CUT_OFF * peak / 10)]
        remedy = f"add {wavelet.step - onset:.2g} to its delay" if onset < 0 else "taper its start"
        _warn(f"{name} is cut off at t = {max(start, 0):g}, at {first:.1%} of its peak; {remedy}")
    if stop < end and (last := abs(float(wavelet(np.array(stop)))) / peak) > _CUT_OFF:
        _warn(f"{name} is cut off at t = {stop:g}, at {last:.1%} of its peak; taper its end")


def _check_initial_data(problem: Problem, geometry: Geometry) -> None:
    initial, comm = problem.data.initial_u, geometry.comm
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
                    size, gaps = max(size, np.abs(given).max()), np.abs(start - given[..., 0])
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
