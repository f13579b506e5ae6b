"""A time series for ParaView.

VTK's Lagrange cells have equally spaced nodes. Interpolating a wave at such nodes rings, so it is
interpolated at Gauss–Lobatto nodes, and that polynomial is then written at the equally spaced ones.
"""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.solution import Solution, internals
from lrnn_fenics.problem.material import Coefficients

type Rock = Callable[[Floats, Ints], Coefficients]
"""The coefficients at points (cells, n, dim) in the given cells, as `Problem.coefficients`."""

# The last ones show cells that are two or three wavelengths across.
_DEGREES = {1: (2, 4, 8, 12, 16, 20), 2: (2, 4, 6, 8, 10, 12), 3: (2, 4, 6, 8)}
# About one step of a colour map.
_INVISIBLE = 3e-3
_DEFAULTS = {"speed": np.nan, "gamma": 0.0, "eta": 0.0, "density": 1.0}


def write_series(solution: Solution, times: Floats, folder: Path, rock: Rock | None = None) -> None:
    """Write folder/u.pvd and its pieces, with u and the rock in every frame. Collective."""
    mesh = solution.mesh
    degree = _degree(solution, times)
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced, discontinuous=True
    )
    u = fem.Function(fem.functionspace(mesh, element), name="u")
    properties = _properties(rock, internals(solution)[0], u.function_space) if rock else []
    with VTKFile(mesh.comm, folder / "u.pvd", "w") as file:
        for time in times.tolist():
            u.interpolate(solution.to_function(time, degree))
            u.x.scatter_forward()
            file.write_function([u, *properties], time)


def _degree(solution: Solution, times: Floats) -> int:
    """The lowest degree at which a few of the frames look the same as at the next one."""
    comm = solution.mesh.comm
    degrees = _DEGREES[solution.mesh.topology.dim]
    trials = np.unique(times[np.linspace(0, len(times) - 1, 4).astype(int)]).tolist()
    coarse = [solution.to_function(time, degrees[0]) for time in trials]
    for degree, higher in pairwise(degrees):
        fine = [solution.to_function(time, higher) for time in trials]
        squares = np.zeros((len(trials), 2))
        for row, low, high in zip(squares, coarse, fine, strict=True):
            raised = fem.Function(high.function_space)
            raised.interpolate(low)
            row[:] = np.sum((raised.x.array - high.x.array) ** 2), np.sum(high.x.array**2)
        gaps, sizes = np.sqrt(comm.allreduce(squares)).T
        # A frame in which the wave has all but gone need not be sharp.
        if (gaps <= _INVISIBLE * np.maximum(sizes, 0.1 * sizes.max())).all():
            return degree
        coarse = fine
    return degrees[-1]


def _properties(rock: Rock, geometry: Geometry, space: fem.FunctionSpace) -> list[fem.Function]:
    """The speed, and those other coefficients that the rock has."""
    cells = np.arange(geometry.count)
    points, _ = geometry.map(cells, space.element.interpolation_points)
    with collective(geometry.comm):
        coefficients = rock(geometry.just_inside(cells, points), cells)
    functions = []
    for name, default in _DEFAULTS.items():
        values = getattr(coefficients, name)
        if geometry.comm.allreduce(int((values != default).any())):
            functions.append(fem.Function(space, name=name))
            functions[-1].x.array[space.dofmap.list[cells]] = values
    return functions
