"""Explicit finite differences in Devito: devito_peer.py JOB.npz RESULT.npz.

It runs in Devito's own environment, so it imports nothing from this project. For one grid it
tries ever smaller steps, from the largest stable one, until that no longer pays.

Each of the job's sources is a shot, and their traces stand side by side. A job with a "layer" has
that many nodes of convolutional PML on three sides, and a free surface at the row "surface".
"""

import sys
import time
from functools import partial
from typing import Any

import devito
import numpy as np
from scipy.interpolate import CubicSpline

# Rounding errors grow with the number of steps, to about 1e-4.
_MOST_SINGLE_PRECISION_STEPS, _LEAST_SINGLE_PRECISION_ERROR = 8000, 1e-4
_STEP_FACTOR = 1.3
# What a layer would send back at normal incidence, if it were not discrete.
_LAYER_ECHO = 1e-6


def layer_strips(job: Any, grid: Any, axis: int) -> list[Any]:
    """The subdomains in which this axis is stretched."""

    class Strip(devito.SubDomain):
        def __init__(self, side: str) -> None:
            self.name, self.side = f"{side}{axis}", side
            super().__init__(grid=grid)

        def define(self, dimensions: Any) -> dict[Any, Any]:
            whole = {dimension: dimension for dimension in dimensions}
            return whole | {dimensions[axis]: (self.side, int(job["layer"]) + 1)}

    return [Strip(side) for side in ("left", "right")[axis:]]


def stretching(job: Any, grid: Any, axis: int, derivative: Any, shift: float) -> tuple[Any, Any]:
    """What a layer adds to a derivative that lies `shift` nodes on, and its next value."""
    count, layer, dimension = grid.shape[axis], int(job["layer"]), grid.dimensions[axis]
    nodes, name = np.arange(count) + shift, f"{dimension}{int(2 * shift)}"
    inside = np.maximum(nodes - (count - 1 - layer), (layer - nodes) * (axis == 0)).clip(0) / layer
    strongest = -1.5 * np.sqrt(job["stiffness_x"].max()) * np.log(_LAYER_ECHO)
    rate, offset = (
        devito.Function(name=part + name, dimensions=(dimension,), shape=(count,), dtype=grid.dtype)
        for part in ("rate", "offset")
    )
    rate.data[:] = strongest / (layer * job["spacing"]) * inside**2
    offset.data[:] = np.pi * job["frequency"] * (1 - inside).clip(0.01)
    memory = devito.TimeFunction(
        name=f"memory{name}",
        grid=grid,
        time_order=0,
        space_order=0,
        staggered=dimension if shift else None,
    )
    # Indexed, these are not interpolated to the staggered nodes.
    gain, loss = (f.indexify() * grid.stepping_dim.spacing for f in (rate, offset))
    return memory, (memory - gain * derivative) / (1 + gain + loss)


def images(job: Any, fields: list[Any]) -> list[Any]:
    """Make the fields odd about the free surface."""
    row, rows = int(job["surface"]), max(int(job["order"]), int(job["radius"]))
    return [
        devito.Eq(f[(*f.indices[:2], row - k)], -f[(*f.indices[:2], row + k)] if k else 0)
        for f in fields
        for k in range(rows + 1)
    ]


def equations(job: Any, grid: Any) -> tuple[Any, Any, list[Any], list[Any], Any]:
    """u, its change, the updates before and after the source is added, and the source's factor."""
    order, dt = int(job["order"]), grid.stepping_dim.spacing
    halo = max(order, 2 * int(job["radius"]))
    u = devito.TimeFunction(name="u", grid=grid, time_order=1, space_order=halo)
    # Keeping the change over a step, and not an older u, makes single precision go much further.
    change = devito.TimeFunction(name="change", grid=grid, time_order=1, space_order=halo)
    w = devito.TimeFunction(name="w", grid=grid, time_order=0, space_order=halo)
    # A one-sided velocity keeps the viscous term explicit and of second order.
    velocity = (3 * change.forward - change) / (2 * dt)

    def coefficient(name: str, staggered: Any = None) -> Any:
        if np.ptp(job[name]) <= 1e-9 * job[name].max():
            return float(job[name].flat[0])
        function = devito.Function(name=name, grid=grid, space_order=halo, staggered=staggered)
        function.data[:] = job[name]
        return function

    damping = coefficient("gamma") * dt / 2
    factor, before, in_layers = dt**2 / (1 + damping), [], []
    if isinstance(stiffness := coefficient("stiffness_x"), float):
        force, after = (
            sum(devito.Derivative(w, (axis, 2), fd_order=order) for axis in grid.dimensions),
            [devito.Eq(w, stiffness * u.forward + coefficient("eta_x") * velocity)],
        )
    else:
        force, after = 0, [devito.Eq(w, velocity)]
        for index, axis in enumerate(grid.dimensions):
            flux = devito.TimeFunction(
                name=f"q{axis}", grid=grid, time_order=0, space_order=order, staggered=axis
            )
            du, dw = (
                devito.Derivative(f, axis, fd_order=order, x0={axis: axis + axis.spacing / 2})
                for f in (u, w)
            )
            elastic, viscous = (
                coefficient(f"{name}_{axis}", axis) for name in ("stiffness", "eta")
            )
            before.append(devito.Eq(flux, elastic * du + viscous * dw))
            divergence = devito.Derivative(flux, axis, fd_order=order, x0={axis: axis})
            force += divergence
            if "layer" in job:
                first, next_first = stretching(job, grid, index, flux, 0.5)
                second, next_second = stretching(job, grid, index, divergence, 0.0)
                for strip in layer_strips(job, grid, index):
                    equation = partial(devito.Eq, subdomain=strip)
                    before += [equation(first, next_first), equation(flux, flux + first)]
                    in_layers += [
                        equation(second, next_second),
                        equation(change.forward, change.forward + factor * second),
                    ]
    update = devito.Eq(change.forward, ((1 - damping) * change + dt**2 * force) / (1 + damping))
    advance = devito.Eq(u.forward, u + change.forward)
    after += images(job, [u.forward, w]) if "layer" in job else []
    return u, change, [*before, update, *in_layers], [advance, *after], factor


def propagate(job: Any, steps: int, built: dict[type, Any]) -> tuple[float, np.ndarray]:
    """A shot's seconds in the compiled operator, at best of two or more, and the traces."""
    spacing, shape, step = (
        float(job["spacing"]),
        job["gamma"].shape,
        float(job["times"][-1]) / steps,
    )
    rounding = _LEAST_SINGLE_PRECISION_ERROR * (1 if steps <= _MOST_SINGLE_PRECISION_STEPS else 10)
    single = job["goal"] >= rounding
    dtype = np.float32 if single else np.float64

    def points(name: str, positions: np.ndarray, grid: Any) -> Any:
        """Hicks's windowed sinc. Devito's own can be a node off for a point on a node."""
        radius, (nodes, fractions) = int(job["radius"]), np.divmod(positions / spacing, 1)
        offsets = np.arange(1 - radius, 1 + radius) - fractions[..., None]
        weights = np.sinc(offsets) * np.i0(np.pi / 2 * np.sqrt(radius**2 - offsets**2))
        return devito.PrecomputedSparseTimeFunction(
            name=name,
            grid=grid,
            npoint=len(nodes),
            nt=steps + 1,
            r=2 * radius,
            gridpoints=nodes.astype(np.int32),
            interpolation_coeffs=weights / weights.sum(axis=-1, keepdims=True),
        )

    def fired(position: np.ndarray, grid: Any) -> Any:
        """A source, with its image if that reaches below the free surface."""
        image, sign = position, 0
        if "layer" in job and position[1] / spacing < job["surface"] + job["radius"]:
            image, sign = position * [1, -1] + [0, 2 * spacing * job["surface"]], -1
        source = points("source", np.array([position, image]), grid)
        a = (np.pi * job["frequency"] * (times - job["delay"])) ** 2
        source.data[:] = np.outer((1 - 2 * a) * np.exp(-a), [1, sign])
        return source

    times = step * np.arange(steps + 1)
    if dtype not in built:
        grid = devito.Grid(shape, tuple(spacing * (n - 1) for n in shape), dtype=dtype)
        u, change, before, after, factor = equations(job, grid)
        source, receivers = (
            fired(job["source"][0], grid),
            points("receivers", job["receivers"], grid),
        )
        injection = source.inject(change.forward, source * factor / spacing**2)
        built[dtype] = grid, devito.Operator([*before, injection, *after, receivers.interpolate(u)])
    grid, operator = built[dtype]
    receivers, shots, traces = points("receivers", job["receivers"], grid), job["source"], []
    _ = operator.cfunction  # Compile now.
    durations: list[float] = []
    while len(durations) < len(shots) or (len(durations) < 2 and sum(durations) < 3):
        source = fired(shots[len(durations) % len(shots)], grid)
        for field in operator.input:
            if field.is_TimeFunction:
                field.data[:] = 0
        start = time.perf_counter()
        operator.apply(time_m=0, time_M=steps, dt=step, source=source, receivers=receivers)
        durations.append(time.perf_counter() - start)
        traces.append(CubicSpline(times, receivers.data)(job["times"]))
    return min(durations), np.hstack(traces[: len(shots)])


def main() -> None:
    devito.configuration["language"], devito.configuration["log-level"] = "openmp", "ERROR"
    job, built = dict(np.load(sys.argv[1])), dict[type, Any]()
    # Von Neumann: λ (ξ²τ² + 4ητ) ≤ 4, with λ the largest eigenvalue of the discrete Laplacian.
    eigenvalue = (13.4 if job["order"] <= 8 else 15.2) / job["spacing"] ** 2
    largest = np.roots([job["stiffness_x"].max(), 4 * job["eta_x"].max(), -4 / eigenvalue]).max()
    steps = max(int(job["fewest_steps"]), int(job["times"][-1] / largest) + 1)
    runs: list[tuple[int, float, np.ndarray]] = []
    errors: list[float] = []
    while not runs or runs[-1][1] < job["most_seconds"]:
        runs.append((steps, *propagate(job, steps, built)))
        sizes = job.get("sizes", np.linalg.norm(job["reference"], axis=0))
        errors.append((np.linalg.norm(runs[-1][2] - job["reference"], axis=0) / sizes).max())
        if len(errors) > 1 and not job["goal"] < errors[-1] < job.get("gain", 0.9) * errors[-2]:
            break
        steps = int(steps * _STEP_FACTOR)
    steps_taken, durations, traces = zip(*runs, strict=True)
    np.savez(
        sys.argv[2], steps=steps_taken, seconds=durations, traces=traces, version=devito.__version__
    )


if __name__ == "__main__":
    main()
