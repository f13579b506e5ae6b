"""Errors that the embedded solution shares, and that are known before the solve."""

from collections.abc import Sequence

import numpy as np

from lrnn_fenics.errors import format_point
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.slab.sources import Delta
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.boundaries import Dirichlet
from lrnn_fenics.problem.fields import FiniteElementField
from lrnn_fenics.problem.narrow import largest_jump


def jumps_in_data(analysis: Analysis, slabs: int) -> list[str]:
    """Quadrature misses a jump of the data inside a cell or a slab. Collective.

    The form has only the gradient of the initial u and the rate of a Dirichlet value, so a jump
    in those is lost wherever it lies.
    """
    problem = analysis.problem
    geometry = analysis.geometry
    tolerance = analysis.tolerance
    findings: list[str] = []
    if problem.exact:  # Its errors are measured.
        return findings
    data = problem.data
    space = range(1, 1 + problem.dim)
    box = analysis.box
    # Each field, with its last time, the axes that matter and whether only a derivative enters.
    checks = [(data.initial_u, 0.0, space, True), (data.initial_velocity, 0.0, space, False)]
    checks += [(data.forcing, problem.end, axes, False) for axes in (space, range(1))]
    checks += [
        (c.value, problem.end, range(1), isinstance(c, Dirichlet)) for c in problem.conditions
    ]
    for field, end, axes, differentiated in dict.fromkeys(checks):
        if field.constant is not None or isinstance(field, FiniteElementField):
            continue
        with collective(geometry.comm):
            corners = np.append(0.0, box[0]), np.append(end, box[1])
            size, point = largest_jump(field, *corners, axes, tolerance / 10)
        if size <= tolerance:
            continue
        if axes is space:
            shares = geometry.comm.allreduce(search(geometry, point[None, 1:]).shares.tolist())
            at = format_point(point[1:])
            lost = len(shares) == 1 or (differentiated and shares)
        else:
            place = point[0] / end * slabs
            at = f"t = {point[0]:.6g}"
            lost = differentiated or abs(place - round(place)) > 1e-6
        if lost:
            remedy = "" if differentiated else ", or put it between cells or slabs"
            findings.append(
                f"{field.name} jumps by {size:.2g} of its size at {at}, and the error that this "
                f"causes is not in the estimate; smooth the jump, for instance with tanh{remedy}"
            )
    return findings


def bare_echoes(analysis: Analysis) -> list[str]:
    """Unlike the others here, these are counted in the estimate. Collective."""
    if analysis.layer or analysis.problem.exact or not analysis.has_echoes:
        return []
    return [
        "echoes can arrive in time from absorbing sides that have no padding or layer; move those "
        "sides further out, or use the harmonic method"
    ]


def receivers_at_deltas(task: Task, shots: Sequence[Sequence[object]]) -> list[str]:
    """No polynomial follows the field right up to a delta. Collective."""
    if task.problem.receivers is None:
        return []
    positions = task.problem.receivers.positions
    location = search(task.geometry, positions)
    near = []
    reach = tuning.ROUGH * task.geometry.radii[location.cells]
    for shot, channels in zip(shots, task.channels, strict=True):
        for delta in (source for source in shot if isinstance(source, Delta)):
            distances = np.linalg.norm(positions[location.points] - delta.source.position, axis=1)
            rough = delta.disturbed[location.cells] & (distances < reach)
            near += np.intersect1d(location.points[rough], channels).tolist()
    if receivers := sorted(set(task.geometry.comm.allreduce(near))):
        return [
            f"{len(receivers)} receivers, the first number {receivers[0]} at "
            f"{format_point(positions[receivers[0]])}, are within about a cell of a source that "
            "lies in varying rock or by an interface or an absorbing or Robin side, so their "
            "traces are rough; use smaller cells there"
        ]
    return []
