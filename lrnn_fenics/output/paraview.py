"""A time series for ParaView, on cells that are halved where one polynomial would be too coarse."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import warn_of_accuracy
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.projection import Pieces, node_count
from lrnn_fenics.methods.snapshots import Snapshots, choose_degree
from lrnn_fenics.methods.solution import Solution, internals, tolerance_of
from lrnn_fenics.output.vtk import SeriesWriter, lagrange_nodes
from lrnn_fenics.problem.material import Coefficients

type Rock = Callable[[Floats, Ints], Coefficients]
"""The coefficients at points (cells, n, dim) in the given cells, as `Problem.coefficients`."""

# VTK's nodes are equally spaced, so that higher degrees would magnify rounding errors.
_DEGREES = {1: range(2, 21), 2: range(2, 13), 3: range(2, 11)}
# Halving cells may double a frame, or take it to this many nodes, which are about 30 MB of text.
_SPARE_NODES = 400_000
_MANY_HALVES = 16
_MOST_TRIALS = 64
_VALUES_AT_ONCE = 2e7
_DEFAULTS = {"speed": np.nan, "gamma": 0.0, "eta": 0.0, "density": 1.0}


def write_series(solution: Solution, times: Floats, folder: Path, rock: Rock | None = None) -> None:
    """Write folder/u.pvd and its pieces, with u and the rock in every frame. Collective."""
    comm = solution.mesh.comm
    snapshots = _snapshots(solution, times)
    pieces = snapshots.pieces
    cell_type = pieces.geometry.reference.cell_type
    nodes = lagrange_nodes(cell_type, snapshots.degree)
    points = pieces.place(nodes)
    properties = _properties(rock, pieces, points) if rock else {}
    writer = SeriesWriter(comm, folder, cell_type, points, properties)
    errors = np.zeros(len(times))
    for frames in chunks(np.arange(len(times)), _VALUES_AT_ONCE / snapshots.size):
        values, errors[frames] = snapshots.values(times[frames], nodes)
        for frame, u in zip(frames.tolist(), values, strict=True):
            writer.write_frame(frame, u)
    writer.write_index(times)
    if errors.max() > snapshots.tolerance:
        warn_of_accuracy(
            f"{np.count_nonzero(errors > snapshots.tolerance)} of ParaView's {len(times)} frames "
            f"miss the tolerance {snapshots.tolerance:g}, by most at t = {times[errors.argmax()]:g}"
            f", where the error is about {errors.max():.1e}: the field is too sharp for files of "
            "a sensible size, as at a point source while it acts; for exact values, set "
            "output.solution = true and use `evaluate`"
        )


def _snapshots(solution: Solution, times: Floats) -> Snapshots:
    geometry, field = internals(solution)
    trials = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TRIALS).round().astype(int))]
    degrees = _DEGREES[geometry.dim]
    whole = choose_degree(field, geometry, trials, tolerance_of(solution), degrees)
    cells = geometry.comm.allreduce(geometry.owned)

    def halved(degree: int) -> Snapshots:
        most = max(2 * cells, _SPARE_NODES // node_count(geometry.reference, degree))
        return replace(whole, degree=degree).subdivided(trials, most)

    first = halved(whole.degree)
    if whole.degree == degrees[-1] or first.size < _MANY_HALVES * whole.size:
        return first
    # Cells of many wavelengths look as hopeless as a point source, but repay a high degree.
    return min(halved(degrees[-1]), first, key=lambda snapshots: snapshots.size)


def _properties(rock: Rock, pieces: Pieces, points: Floats) -> dict[str, Floats]:
    """The speed, and those other coefficients that the rock has."""
    geometry = pieces.geometry
    with collective(geometry.comm):
        coefficients = rock(geometry.just_inside(pieces.cells, points), pieces.cells)
    properties = {}
    for name, default in _DEFAULTS.items():
        values = getattr(coefficients, name)
        if geometry.comm.allreduce(int((values != default).any())):
            properties[name] = np.broadcast_to(values, points.shape[:2])
    return properties
