"""The model and the field on a raster, for pictures."""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.formula import AXES
from lrnn_fenics.case.load import Case
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.solution import Solution, internals

_PIXELS = {1: 1500, 2: 30_000, 3: 10_000}


@dataclass(frozen=True)
class Slice:
    """A line in 1-D, the plane in 2-D, and the x–z plane through the first source in 3-D.

    Arrays over the raster have its axes last, and are NaN outside the mesh.

    Attributes:
        axes: The raster's coordinates by name.
        rock: ξ, γ and η.
        values: u at each of `times`.
        sources: Positions projected onto the raster's axes; likewise `receivers`.
    """

    axes: dict[str, Floats]
    note: str
    rock: Floats
    times: Floats
    values: Floats
    sources: Floats
    receivers: Floats


def take_slice(case: Case, solution: Solution, times: Floats) -> Slice:
    """Collective."""
    problem, (low, high), dim = case.problem, case.corners, case.problem.dim
    shown = sorted({0, dim - 1})
    sides = (high - low)[shown]
    counts = (sides * (_PIXELS[dim] / sides.prod()) ** (1 / len(shown))).clip(40, 1500).astype(int)
    lines = [
        low[a] + side * (np.arange(n) + 0.5) / n
        for a, side, n in zip(shown, sides, counts, strict=True)
    ]
    sources = np.reshape([s.position for shot in case.shots.values() for s in shot], (-1, dim))
    points = np.tile(sources[0] if len(sources) else low + 0.45 * (high - low), (counts.prod(), 1))
    points[:, shown] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(shown))

    geometry, field = internals(solution)
    location = search(geometry, points)
    at = points[location.points]
    rock = problem.coefficients(geometry.just_inside(location.cells, at[:, None]), location.cells)
    parts = [
        *(c.T for c in (rock.speed, rock.gamma, rock.eta)),
        field.sample(times, location.cells, at),
    ]
    raster = location.average(geometry.comm, np.vstack(parts))
    raster = np.where(location.found, raster, np.nan).reshape(-1, *counts)
    receivers = np.zeros((0, dim)) if problem.receivers is None else problem.receivers.positions
    return Slice(
        {AXES[axis]: line for axis, line in zip(shown, lines, strict=True)},
        f", y = {points[0, 1]:.4g}" if dim == 3 else "",
        raster[:3],
        times,
        raster[3:],
        sources[:, shown],
        receivers[:, shown],
    )
