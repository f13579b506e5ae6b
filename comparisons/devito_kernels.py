"""The equations of one time step in Devito, for the jobs of devito_peer.py."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import devito
import numpy as np

type Job = dict[str, Any]

# What a layer would send back at normal incidence, if it were not discrete.
_LAYER_ECHO = 1e-6


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """The updates before and after a source, times `factor`, is added to the field `driven`."""

    u: Any
    before: list[Any]
    driven: Any
    factor: Any
    after: list[Any]


def is_acoustic(job: Job) -> bool:
    return "squared_speed" in job


def is_uniform(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * values.max())


def kernel(job: Job, grid: Any) -> Kernel:
    return _acoustic(job, grid) if is_acoustic(job) else _viscous(job, grid)


def _strips(grid: Any, axis: int, width: int) -> list[Any]:
    """The subdomains of this width at the ends of an axis, but for the free surface."""

    class Strip(devito.SubDomain):
        def __init__(self, side: str) -> None:
            self.name = f"{side}{axis}"
            self.side = side
            super().__init__(grid=grid)

        def define(self, dimensions: Any) -> dict[Any, Any]:
            whole = {dimension: dimension for dimension in dimensions}
            return whole | {dimensions[axis]: (self.side, width)}

    return [Strip(side) for side in ("left", "right")[axis:]]


def _stretching(
    job: Job, grid: Any, axis: int, derivative: Any, *, name: str, shift: float = 0.0, halo: int = 0
) -> tuple[Any, Any]:
    """What a layer adds to a derivative that lies `shift` nodes on, and its next value."""
    count = grid.shape[axis]
    layer = int(job["layer"])
    dimension = grid.dimensions[axis]
    nodes = np.arange(count) + shift
    inside = np.maximum(nodes - (count - 1 - layer), (layer - nodes) * (axis == 0)).clip(0) / layer
    fastest = np.sqrt(job["squared_speed" if is_acoustic(job) else "stiffness_x"].max())
    strongest = -1.5 * fastest * np.log(_LAYER_ECHO) / (layer * job["spacing"])
    rate, offset = (
        devito.Function(
            name=f"{part}_{name}{dimension}",
            dimensions=(dimension,),
            shape=(count,),
            dtype=grid.dtype,
        )
        for part in ("rate", "offset")
    )
    rate.data[:] = strongest * inside**2
    offset.data[:] = np.pi * job["frequency"] * (1 - inside).clip(0.01)
    memory = devito.TimeFunction(
        name=f"{name}{dimension}",
        grid=grid,
        time_order=0,
        space_order=halo,
        staggered=dimension if shift else None,
    )
    # Indexed, these are not interpolated to the staggered nodes.
    gain, loss = (f.indexify() * grid.stepping_dim.spacing for f in (rate, offset))
    return memory, (memory - gain * derivative) / (1 + gain + loss)


def _images(job: Job, fields: list[Any]) -> list[Any]:
    """Make the fields odd about the free surface."""
    row = int(job["surface"])
    return [
        devito.Eq(f[(*f.indices[:-1], row - k)], -f[(*f.indices[:-1], row + k)] if k else 0)
        for f in fields
        for k in range(row + 1)
    ]


def _mirror(job: Job, field: Any) -> list[Any]:
    """Make it even about the section, so that only half the strike is computed."""
    plane = int(job["mirror"])
    time, _, *section = field.indices
    return [
        devito.Eq(field[time, plane - k, *section], field[time, plane + k, *section])
        for k in range(1, plane + 1)
    ]


def _acoustic(job: Job, grid: Any) -> Kernel:
    """u_tt = c² (Δu + f), where the new u overwrites the one before last."""
    order = int(job["order"])
    u = devito.TimeFunction(
        name="u", grid=grid, time_order=2, space_order=order, save=devito.Buffer(2)
    )
    squared_speed = devito.Function(
        name="squared_speed",
        grid=grid,
        dimensions=grid.dimensions[-2:],
        shape=grid.shape[-2:],
        space_order=order,
    )
    squared_speed.data[:] = job["squared_speed"]
    factor = grid.stepping_dim.spacing**2 * squared_speed
    updates = [devito.Eq(u.forward, 2 * u - u.backward + factor * u.laplace)]
    if "mirror" in job:
        images = _images(job, [u.forward]) + _mirror(job, u.forward)
        return Kernel(u=u, before=updates, driven=u.forward, factor=factor, after=images)
    if "layer" not in job:
        return Kernel(u=u, before=updates, driven=u.forward, factor=factor, after=[])

    for index, axis in enumerate(grid.dimensions):
        slope = devito.Derivative(u, axis, fd_order=order)
        first, next_first = _stretching(job, grid, index, slope, name="first", halo=order)
        added = devito.Derivative(first, axis, fd_order=order)
        curvature = devito.Derivative(u, (axis, 2), fd_order=order) + added
        second, next_second = _stretching(job, grid, index, curvature, name="second")
        # The first memory's derivative reaches half a stencil out of the layer.
        strips = _strips(grid, index, int(job["layer"]) + order // 2)
        updates += [devito.Eq(first, next_first, subdomain=strip) for strip in strips]
        for strip in strips:
            updates += [
                devito.Eq(second, next_second, subdomain=strip),
                devito.Eq(u.forward, u.forward + factor * (added + second), subdomain=strip),
            ]
    images = _images(job, [u.forward])
    return Kernel(u=u, before=updates, driven=u.forward, factor=factor, after=images)


def _viscous(job: Job, grid: Any) -> Kernel:
    """u_tt + γ u_t = ∇·(ξ² ∇u + η ∇u_t) + f, with staggered fluxes unless ξ is uniform."""
    order = int(job["order"])
    dt = grid.stepping_dim.spacing
    halo = max(order, 2 * int(job["radius"]))
    u = devito.TimeFunction(name="u", grid=grid, time_order=1, space_order=halo)
    # Keeping the change over a step, and not an older u, makes single precision go much further.
    change = devito.TimeFunction(name="change", grid=grid, time_order=1, space_order=halo)
    w = devito.TimeFunction(name="w", grid=grid, time_order=0, space_order=halo)
    # A one-sided velocity keeps the viscous term explicit and of second order.
    velocity = (3 * change.forward - change) / (2 * dt)

    def coefficient(name: str, staggered: Any = None) -> Any:
        if is_uniform(job[name]):
            return float(job[name].flat[0])
        function = devito.Function(name=name, grid=grid, space_order=halo, staggered=staggered)
        function.data[:] = job[name]
        return function

    damping = coefficient("gamma") * dt / 2
    factor = dt**2 / (1 + damping)
    fluxes: list[Any] = []
    in_layers: list[Any] = []
    if is_uniform(job["stiffness_x"]):
        force = sum(devito.Derivative(w, (axis, 2), fd_order=order) for axis in grid.dimensions)
        next_w = coefficient("stiffness_x") * u.forward + coefficient("eta_x") * velocity
    else:
        force = 0
        next_w = velocity
        for index, axis in enumerate(grid.dimensions):
            flux = devito.TimeFunction(
                name=f"q{axis}", grid=grid, time_order=0, space_order=order, staggered=axis
            )
            du, dw = (
                devito.Derivative(f, axis, fd_order=order, x0={axis: axis + axis.spacing / 2})
                for f in (u, w)
            )
            elastic = coefficient(f"stiffness_{axis}", axis)
            viscous = coefficient(f"eta_{axis}", axis)
            fluxes.append(devito.Eq(flux, elastic * du + viscous * dw))
            divergence = devito.Derivative(flux, axis, fd_order=order, x0={axis: axis})
            force += divergence
            if "layer" in job:
                first, next_first = _stretching(job, grid, index, flux, name="first", shift=0.5)
                second, next_second = _stretching(job, grid, index, divergence, name="second")
                for strip in _strips(grid, index, int(job["layer"]) + 1):
                    equation = partial(devito.Eq, subdomain=strip)
                    fluxes += [equation(first, next_first), equation(flux, flux + first)]
                    in_layers += [
                        equation(second, next_second),
                        equation(change.forward, change.forward + factor * second),
                    ]
    update = devito.Eq(change.forward, ((1 - damping) * change + dt**2 * force) / (1 + damping))
    after = [devito.Eq(u.forward, u + change.forward), devito.Eq(w, next_w)]
    if "layer" in job:
        after += _images(job, [u.forward, w])
    before = [*fluxes, update, *in_layers]
    return Kernel(u=u, before=before, driven=change.forward, factor=factor, after=after)
