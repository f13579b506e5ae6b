"""Which wave the values of absorbing sides stand for, and so which part of u is to be absorbed.

The first-order condition lets its wave in exactly, but echoes whatever else meets it at a slant.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.column import ROUNDING, Column, OuterFacets
from lrnn_fenics.geometry.layer import Padding
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.boundaries import Absorbing, is_neumann, lets_in
from lrnn_fenics.problem.problem import Problem

# About what the first-order absorbing condition sends back.
BARE_ECHO = 0.1
# A value is compared along its side at so many times.
_TIMES = 101


class Given(Enum):
    NOTHING_ELSE = auto()
    """No other wave meets those sides, so the first-order condition is exact."""
    ONE_SIDE = auto()
    """The wave that the value would send into the rock of its one flat side."""
    IN_LAYERS = auto()
    """The wave that all the data would make in the flat layers that the sides show."""
    UNKNOWN = auto()
    """The sides show no layers, so the given wave cannot be told from the rest."""


@dataclass(frozen=True)
class Inflow:
    """Attributes:
    echo: The part of a trace that the first-order condition may get wrong.
    layers: Those of `IN_LAYERS`.
    """

    given: Given = Given.NOTHING_ELSE
    echo: float = 0.0
    layers: Column | None = None

    @property
    def takes_a_pml(self) -> bool:
        return self.given in (Given.ONE_SIDE, Given.IN_LAYERS)


class InflowFinder:
    """All is collective.

    Args:
        has_sources: There are point sources, whose waves are no part of the given one.
        frequency: A typical angular one.
    """

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        outer: OuterFacets,
        has_sources: bool,
        frequency: float,
        tolerance: float,
    ) -> None:
        self._problem = problem
        self._geometry = geometry
        self._outer = outer
        self._has_sources = has_sources
        self._frequency = frequency
        self._level = tolerance / 10
        self._slack = ROUNDING * np.ptp(outer.corners, axis=(0, 1)).max()
        self._is_entry = self._where([lets_in(each) for each in problem.conditions])
        self._absorbs = self._where([isinstance(each, Absorbing) for each in problem.conditions])

    def _where(self, of_conditions: list[bool]) -> Flags:
        return np.array(of_conditions)[self._outer.conditions]

    def find(self) -> Inflow:
        if not self._is_entry.any():
            return Inflow()
        if self._is_one_side():
            echo = self._echo_of_one_side()
            return Inflow(Given.ONE_SIDE, echo) if echo > self._level else Inflow()
        if self._problem.dim == 1:
            return Inflow()
        layers = self._layers() if self._has_flat_walls() else None
        if layers is None:
            return Inflow(Given.UNKNOWN, BARE_ECHO)
        if self._has_sources or self._strays(layers, None):
            return Inflow(Given.IN_LAYERS, BARE_ECHO, layers)
        return Inflow()

    def _is_one_side(self) -> bool:
        """Other data may be part of the given wave, which may then leave by that side too."""
        problem = self._problem
        others = [each.value for each in problem.conditions if not lets_in(each)]
        if any(field.constant != 0 for field in (*vars(problem.data).values(), *others)):
            return False
        entry = self._outer[self._is_entry]
        normal = entry.normals[0]
        is_flat = np.ptp(entry.corners @ normal) <= 10 * self._slack
        return bool(is_flat and (entry.normals @ normal > 0).all())

    def _echo_of_one_side(self) -> float:
        """Waves that come back head-on are echoed only as far as the rock is lossy."""
        outer = self._outer
        problem = self._problem
        entry = outer[self._is_entry]
        axis = int(np.abs(entry.normals[0]).argmax())
        # Padding continues the value, and its own echoes have an estimate of their own.
        mirrors = [is_neumann(each) or isinstance(each, Padding) for each in problem.conditions]
        is_mirror = self._where(mirrors)
        is_flank = np.abs(outer.normals[:, axis]) < ROUNDING
        ends = outer[~is_flank]
        levels = np.unique(np.round(ends.corners[..., axis] / (10 * self._slack)))
        is_tube = len(levels) == 2 and len(np.unique(ends.conditions)) <= 2
        if (self._has_sources and problem.dim > 1) or not (is_tube and is_mirror[is_flank].all()):
            return BARE_ECHO
        if problem.dim > 1:
            layers = Column.along(problem, self._geometry, outer, axis, self._slack)
            if layers is None or self._strays(layers, None) or self._value_varies(entry):
                return BARE_ECHO
        at_entry = Column.along(problem, self._geometry, entry, axis, 10 * self._slack)
        assert at_entry is not None
        is_uniform = not self._strays(at_entry, None)
        if is_uniform and self._absorbs[~is_flank].all() and not self._has_sources:
            return 0.0
        rock = at_entry.rock[0]
        s = 1j * self._frequency
        ratio = (rock.speed**2 + s * rock.eta) * rock.wavenumber(s) / (s * rock.speed)
        return float(abs((ratio - 1) / (ratio + 1)))

    def _value_varies(self, entry: OuterFacets) -> bool:
        if len(np.unique(entry.conditions)) > 1:
            return True
        value = self._problem.conditions[entry.conditions[0]].value
        mine = entry[entry.cells >= 0]
        weights = np.random.default_rng(0).dirichlet(np.ones(entry.corners.shape[1]), 5)
        times = np.linspace(0, self._problem.end, _TIMES)
        with collective(self._geometry.comm):
            points = (weights @ mine.corners)[:, :, None]
            values = value(times, points, mine.cells[:, None, None], mine.normals[:, None, None])
        values = np.concatenate(self._geometry.comm.allgather(values))
        return bool(np.ptp(values, axis=(0, 1)).max() > self._level * np.abs(values).max())

    def _has_flat_walls(self) -> bool:
        """A hill or a cavity scatters, and would do so in the layers too."""
        corners = self._outer.corners
        walls = corners[~self._absorbs, None]
        faces = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])[:, None]
        return bool((np.abs(walls - faces) <= self._slack).all(axis=2).any(axis=(1, 2)).all())

    def _layers(self) -> Column | None:
        """Those that all absorbing sides agree with. Walls fill in what they do not show."""
        absorbing = self._outer[self._absorbs]
        for shown in (absorbing, self._outer):
            for axis in reversed(range(self._problem.dim)):
                layers = Column.along(self._problem, self._geometry, shown, axis, self._slack)
                if layers is not None and not self._strays(layers, absorbing):
                    return layers
        return None

    def _strays(self, layers: Column, facets: OuterFacets | None) -> bool:
        return layers.stray_point(self._problem, self._geometry, facets, self._level) is not None
