"""A plane wave in flat layers, exactly: exp(−s p·x) times a function of the layers' coordinate."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.column import ROUNDING, Column, OuterFacets
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.problem.boundaries import Robin, is_neumann, is_open
from lrnn_fenics.problem.moduli import STIFFNESS, VISCOSITY, moduli, wavenumber_squared
from lrnn_fenics.problem.problem import Problem

_AXES = "xyz"


@dataclass(frozen=True)
class LayeredWave:
    """The wave with all that the layers along the sides, and a flat surface, make of it.

    Attributes:
        sign: That of its direction along the column's axis.
        slowness: p, which has no part along that axis.
        earliest: The least p·x on the sides.
        far_kappa: Robin's κ where the column ends, with infinity for u = 0; None if it is open.
    """

    column: Column
    field: str
    sign: int
    slowness: Floats
    earliest: float
    far_kappa: float | None
    slack: float

    def reaches(self, points: Floats) -> Flags:
        """Whether points on open sides lie along the column. Between walls it has no length."""
        low, high = self.column.interfaces[[0, -1]]
        heights = points[:, self.column.axis]
        return (heights >= low - self.slack) & (heights <= high + self.slack)

    def at(self, s: complex, points: Floats, normals: Floats) -> tuple[np.ndarray, np.ndarray]:
        """u and the flux (a + sb) ∂u/∂n at points (n, dim), for an incident wave of 1."""
        column = self.column
        # From here on, layers and depths count from the entry.
        rock = moduli(column.rock, self.field)[:, :: self.sign]
        depths = (self.sign * column.interfaces)[:: self.sign]
        stiffness = rock[STIFFNESS] + s * rock[VISCOSITY]
        rates = np.sqrt(wavenumber_squared(rock, s) - s**2 * (self.slowness @ self.slowness))
        nodal = self._at_interfaces(np.diff(depths), rates, stiffness)
        if len(depths) == 1:
            layers = np.zeros(len(points), dtype=int)
            values = np.full(len(points), nodal[0])
            slopes = -rates[0] * values
        else:
            below = (self.sign * points[:, column.axis]).clip(depths[0], depths[-1])
            layers = depths.searchsorted(below).clip(1, len(depths) - 1)
            rate = rates[layers]
            fall = np.exp(-rate * np.diff(depths)[layers - 1])
            divisor = -np.expm1(-2 * rate * np.diff(depths)[layers - 1])
            onward = (nodal[layers - 1] - fall * nodal[layers]) / divisor
            back = (nodal[layers] - fall * nodal[layers - 1]) / divisor
            onward *= np.exp(-rate * (below - depths[layers - 1]))
            back *= np.exp(-rate * (depths[layers] - below))
            values = onward + back
            slopes = rate * (back - onward)
        across = self.sign * normals[:, column.axis] * slopes
        along = -s * (normals @ self.slowness) * values
        delay = np.exp(-s * (points @ self.slowness - self.earliest))
        return delay * values, delay * stiffness[layers] * (across + along)

    def _at_interfaces(
        self, thicknesses: Floats, rates: np.ndarray, stiffness: np.ndarray
    ) -> np.ndarray:
        """Each layer's exact map from values to fluxes is an element of a tridiagonal system."""
        impedances = stiffness * rates
        fall = np.exp(-rates[1:-1] * thicknesses)
        scale = impedances[1:-1] / -np.expm1(-2 * rates[1:-1] * thicknesses)
        own = scale * (1 + fall**2)
        bands = np.zeros((3, len(thicknesses) + 1), dtype=complex)
        bands[0, 1:] = bands[2, :-1] = -2 * scale * fall
        bands[1] = np.append(impedances[0], own) + np.append(own, 0)
        if self.far_kappa == np.inf:
            bands[2, -2:] = 0
        else:
            is_open_end = self.far_kappa is None
            bands[1, -1] += impedances[-1] if is_open_end else self.far_kappa * stiffness[-1]
        load = np.zeros(len(thicknesses) + 1, dtype=complex)
        load[0] = 2 * impedances[0]
        return solve_banded((1, 1), bands, load)


def layered_wave(
    problem: Problem, geometry: Geometry, outer: OuterFacets, tolerance: float
) -> LayeredWave:
    """The problem's plane wave, in layers across the last axis or else another. Collective."""
    assert problem.plane_wave is not None
    direction = problem.plane_wave.direction(problem.dim)
    refusals = []
    for axis in np.flatnonzero(direction)[::-1].tolist():
        try:
            return _across(axis, problem, geometry, outer, tolerance)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _across(
    axis: int, problem: Problem, geometry: Geometry, outer: OuterFacets, tolerance: float
) -> LayeredWave:
    assert problem.plane_wave is not None
    direction = problem.plane_wave.direction(problem.dim)
    sign = int(np.sign(direction[axis]))
    slack = ROUNDING * np.ptp(outer.corners, axis=(0, 1)).max()
    depths = sign * outer.corners[..., axis]
    is_entry = depths.max(axis=1) <= depths.min() + slack
    are_open = np.array([is_open(condition) for condition in problem.conditions])[outer.conditions]
    if not (is_entry.any() and are_open[is_entry].all()):
        side = _AXES[axis] + ("min" if sign > 0 else "max")
        raise InputError(
            f"the plane wave comes in through {side}, which must be flat and absorbing; make it "
            "so, or add 180 to the angle"
        )
    has_open_flanks = (np.ptp(depths, axis=1) > slack)[are_open].any()
    sides = outer[are_open if has_open_flanks else is_entry]
    column = Column.along(problem, geometry, sides, axis, slack)
    if column is None:
        raise InputError(
            "the plane wave needs absorbing sides that join the one by which it comes in; make "
            "those between them absorbing too"
        )
    if (stray := column.stray_point(problem, geometry, sides, tolerance / 10)) is not None:
        raise InputError(
            f"the plane wave needs the same flat layers along all absorbing sides, and the rock at "
            f"{format_point(stray)} differs from that elsewhere at this {_AXES[axis]}; widen the "
            "model, and taper its structure off towards the sides"
        )
    entry_speed = column.rock.speed[::sign][0]
    slowness = np.where(np.arange(problem.dim) == axis, 0, direction / entry_speed)
    _require_below_critical(column, slowness, entry_speed, problem.end)
    walls = outer[~are_open]
    far_end = column.interfaces[::sign][-1]
    return LayeredWave(
        column=column,
        field=problem.field,
        sign=sign,
        slowness=slowness,
        earliest=float((sides.corners @ slowness).min()),
        far_kappa=_far_kappa(problem, walls, walls.corners_on(sides, slack), axis, far_end, slack),
        slack=slack,
    )


def _require_below_critical(column: Column, slowness: Floats, speed: float, end: float) -> None:
    """Beyond it, the wave runs ahead of itself in fast rock, and so has no time of rest."""
    # Viscosity speeds up what grows as fast as the solver's damping, which stays below this.
    fastest = np.sqrt((column.rock.speed**2 + 25 / end * column.rock.eta).max())
    if np.linalg.norm(slowness) * fastest >= 1:
        critical = np.degrees(np.arcsin(speed / fastest))
        raise InputError(
            f"the plane wave is beyond the critical angle of the layers, {critical:.3g}° from "
            f"the {_AXES[column.axis]} axis, where it has no first arrival; give a smaller angle, "
            "or use a distant point source"
        )


def _far_kappa(
    problem: Problem, walls: OuterFacets, is_shared: Flags, axis: int, far_end: float, slack: float
) -> float | None:
    """Walls that meet open sides go on beyond them, so the layered wave must obey them."""
    assert problem.plane_wave is not None
    direction = problem.plane_wave.direction(problem.dim)
    kappas = set()
    for row in np.flatnonzero(is_shared.any(axis=1)).tolist():
        condition = problem.conditions[walls.conditions[row]]
        normal = walls.normals[row]
        corners = walls.corners[row, is_shared[row]]
        where = format_point(corners[0])
        if abs(normal[axis]) < 1e-3:
            if abs(normal @ direction) > 1e-3 or not is_neumann(condition):
                raise InputError(
                    f"the plane wave does not obey the side that meets an absorbing one at "
                    f"{where}; make that side absorbing too"
                )
            continue
        if np.abs(corners[:, axis] - far_end).max() > slack:
            raise InputError(
                f"the plane wave needs a surface at one height on all absorbing sides, and at "
                f"{where} it is not at {_AXES[axis]} = {far_end:.6g}; level it towards the sides"
            )
        kappas.add(condition.kappa.constant if isinstance(condition, Robin) else np.inf)
    if len(kappas) > 1 or None in kappas:
        raise InputError(
            "the plane wave needs one condition where the surface meets absorbing sides, with a "
            "constant kappa; give it the same on all of them"
        )
    return next(iter(kappas), None)
