"""The model and the field on a raster, for pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import Location, bounding_box, search
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.solution import Solution, internals
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

_PIXELS = {1: 1500, 2: 30_000, 3: 10_000}


@dataclass(frozen=True)
class Slice:
    """A line in 1-D, the plane in 2-D, and the x–z plane through the first source in 3-D.

    Arrays over the raster have its axes last, and are NaN outside the mesh.

    Attributes:
        axes: The raster's coordinates by name.
        rock: ξ, γ, η and ρ.
        values: u at each of `times`.
        sources: Positions projected onto the raster's axes; likewise `receivers`.
        upward: The last axis is height, and not depth.
    """

    axes: dict[str, Floats]
    note: str
    rock: Floats
    times: Floats
    values: Floats
    sources: Floats
    receivers: Floats
    upward: bool


class Raster:
    """The pixels of a slice between two corners, by default the mesh's. All is collective.

    Attributes:
        model: The slice with the rock, the sources and the receivers, but no field.
        through: A point of the slice.
        sources: Their positions in the mesh; likewise `receivers`.
    """

    def __init__(
        self,
        problem: Problem,
        shots: Sequence[Sequence[PointSource]],
        corners: tuple[Floats, Floats] | None = None,
        upward: bool = False,
    ) -> None:
        geometry = Geometry(problem.mesh)
        dim = problem.dim
        low, high = corners or bounding_box(geometry)
        shown = sorted({0, dim - 1})
        sides = (high - low)[shown]
        density = (_PIXELS[dim] / sides.prod()) ** (1 / len(shown))
        self._counts = (sides * density).clip(40, 1500).astype(int)
        lines = [
            low[axis] + side * (np.arange(count) + 0.5) / count
            for axis, side, count in zip(shown, sides, self._counts, strict=True)
        ]
        sources = np.reshape([source.position for shot in shots for source in shot], (-1, dim))
        through = sources[0] if len(sources) else low + 0.45 * (high - low)
        points = np.tile(through, (self._counts.prod(), 1))
        points[:, shown] = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shown))

        self._geometry = geometry
        self._points = points
        self._location = search(geometry, points)
        cells = self._location.cells
        found = points[self._location.points]
        rock = problem.coefficients(geometry.just_inside(cells, found[:, None]), cells)
        values = np.hstack([rock.speed, rock.gamma, rock.eta, rock.density]).T
        receivers = problem.receivers
        stations = np.zeros((0, dim))
        if receivers is not None:
            stations = receivers.laid_out(shots)[0].positions
        self.through = through
        self.sources = sources
        self.receivers = stations
        self.model = Slice(
            axes={"xyz"[axis]: line for axis, line in zip(shown, lines, strict=True)},
            note=f", y = {through[1]:.4g}" if dim == 3 else "",
            rock=self._image(values, self._location),
            times=np.zeros(0),
            values=np.zeros((0, *self._counts)),
            sources=sources[:, shown],
            receivers=stations[:, shown],
            upward=upward,
        )

    def with_field(self, solution: Solution, times: Floats) -> Slice:
        geometry, field = internals(solution)
        location = self._location
        if geometry.mesh is not self._geometry.mesh:  # The method solved on a mesh of its own.
            location = search(geometry, self._points)
        with blas_threads(1):
            values = field.sample(times, location.cells, self._points[location.points])
        return replace(self.model, times=times, values=self._image(values, location))

    def _image(self, values: Floats, location: Location) -> Floats:
        pixels = location.average(self._geometry.comm, values)
        return np.where(location.found, pixels, np.nan).reshape(-1, *self._counts)
