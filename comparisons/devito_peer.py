"""Explicit finite differences in Devito: python -m comparisons.devito_peer JOB.npz RESULT.npz.

It runs in Devito's own environment, so it imports nothing from the package. For one grid it takes
the longest stable step, and removes that step's dispersion. Strong viscosity leaves a little of
it, so ever shorter steps are tried while that pays and a shot takes less than "most_seconds".

Each of the job's sources is a shot, and their traces stand side by side. A job with a "layer" has
that many nodes of convolutional PML on three sides, and a free surface at the row "surface". With
"timed_layer" too, it is timed as if a perfect layer of so many nodes cost no more than rock.

A job with a "strike" is in 3-D: its rock is extruded over so many nodes along a first axis, and its
points lie in the plane "mirror". It has no layer, since its sides are too far for any echo. It is
timed on "timed_nodes", the section's own nodes and those of such a perfect layer.
"""

import sys
from dataclasses import dataclass
from typing import Any

import devito
import numpy as np

from comparisons import stable_step
from comparisons.devito_kernels import Job, is_acoustic, is_uniform, kernel
from comparisons.time_dispersion import OVERRUN, Floats, Leapfrog

# Rounding errors grow with the number of steps, to about 1e-4.
_MOST_SINGLE_PRECISION_STEPS = 8000
_LEAST_SINGLE_PRECISION_ERROR = 1e-4
_STEP_FACTOR = 1.3
# A shorter step pays if it leaves less than this share of the error.
_GAIN = 0.9
# The quantile of η / ξ² for which the dispersion is removed exactly.
_SLOW_ROCK = 0.75
# A shot is timed at best of so many runs, or of as many as start within these seconds.
_MOST_TIMINGS = 5
_TIMING_SECONDS = 1.0
_SMOOTHER_BAND = 0.85


@dataclass(frozen=True)
class Sinc:
    """Hicks's windowed sinc: its radius in nodes, and its share of the grid's band."""

    radius: int
    band: float = 1.0

    def weights(self, offsets: Floats) -> Floats:
        inside = (self.radius**2 - offsets**2).clip(0)
        weights = np.sinc(self.band * offsets) * np.i0(np.pi / 2 * np.sqrt(inside)) * (inside > 0)
        return weights / weights.sum(axis=-1, keepdims=True)


class Propagator:
    """A compiled operator for one grid, for any step and shot."""

    def __init__(self, job: Job, run: Leapfrog, dtype: type) -> None:
        self._job = job
        shape = job["squared_speed" if is_acoustic(job) else "gamma"].shape
        if "strike" in job:
            shape = (int(job["strike"]), *shape)
        extent = tuple(float(job["spacing"]) * (count - 1) for count in shape)
        self._grid = devito.Grid(shape, extent, dtype=dtype)
        step = kernel(job, self._grid)
        sinc = Sinc(int(job["radius"]))
        source = self._source(0, run, sinc)
        injection = source.inject(step.driven, source * step.factor)
        recording = self._points("receivers", job["receivers"], run, sinc).interpolate(step.u)
        self._operator = devito.Operator([*step.before, injection, *step.after, recording])
        _ = self._operator.cfunction  # Compile now.

    def _points(self, name: str, positions: Floats, run: Leapfrog, sinc: Sinc) -> Any:
        """Devito's own sinc can be a node off for a point on a node."""
        radius = int(self._job["radius"])
        nodes, fractions = np.divmod(positions / self._job["spacing"], 1)
        if "strike" in self._job:
            nodes = np.insert(nodes, 0, self._job.get("mirror", radius), axis=1)
            fractions = np.insert(fractions, 0, 0.0, axis=1)
        offsets = np.arange(1 - radius, 1 + radius) - fractions[..., None]
        return devito.PrecomputedSparseTimeFunction(
            name=name,
            grid=self._grid,
            npoint=len(nodes),
            nt=run.steps + 1,
            r=2 * radius,
            gridpoints=nodes.astype(np.int32),
            interpolation_coeffs=sinc.weights(offsets),
        )

    def _source(self, shot: int, run: Leapfrog, sinc: Sinc) -> Any:
        """A source, with its image if that reaches below the free surface."""
        job = self._job
        position = job["source"][shot]
        image = position
        sign = 0
        has_surface = "layer" in job or "mirror" in job
        if has_surface and position[1] / job["spacing"] < job["surface"] + job["radius"]:
            image = position * [1, -1] + [0, 2 * job["spacing"] * job["surface"]]
            sign = -1
        strength = job["strengths"][shot] if "strengths" in job else 1.0
        source = self._points("source", np.array([position, image]), run, sinc)
        volume = job["spacing"] ** self._grid.dim
        source.data[:] = np.outer(run.wavelet(), [1, sign]) * strength / volume
        return source

    def fire(self, shot: int, run: Leapfrog, sinc: Sinc) -> tuple[float, Floats]:
        """The seconds in the compiled operator, and what the receivers have at each tick."""
        source = self._source(shot, run, sinc)
        receivers = self._points("receivers", self._job["receivers"], run, sinc)
        for field in self._operator.input:
            if field.is_TimeFunction:
                field.data_with_halo[:] = 0
        summary = self._operator.apply(
            time_m=0, time_M=run.steps, dt=run.step, source=source, receivers=receivers
        )
        # Devito's own timers leave out the Python around the call, which short runs would feel.
        times = [section.time for section in summary.values()]
        # Points in the section need no sinc along the strike, so only the stencil is charged.
        seconds = max(times) if "strike" in self._job else sum(times)
        return seconds, np.array(receivers.data, dtype=float)


def _without_boundaries(job: Job) -> Job:
    """An acoustic job with plain rock for its layer, and no images. Only its time has meaning."""
    if "strike" in job:
        first, last, rows = job["timed_nodes"]
        shift = [first * job["spacing"], 0]
        return {name: value for name, value in job.items() if name != "mirror"} | {
            "strike": 1 + job["timed_layer"],
            "squared_speed": job["squared_speed"][first:last, :rows],
            "source": job["source"] - shift,
            "receivers": job["receivers"] - shift,
        }
    cut = int(job["layer"] - job["timed_layer"])
    shift = [cut * job["spacing"], 0]
    return {name: value for name, value in job.items() if name != "layer"} | {
        "squared_speed": job["squared_speed"][cut:-cut, :-cut],
        "source": job["source"] - shift,
        "receivers": job["receivers"] - shift,
    }


def _longest_step(job: Job) -> float:
    spacing = float(job["spacing"])
    order = int(job["order"])
    if is_acoustic(job):
        return stable_step.for_laplacian(job["squared_speed"], 0.0, spacing, order, "strike" in job)
    eta = job["eta_x"].max()
    if is_uniform(job["stiffness_x"]):
        return stable_step.for_laplacian(job["stiffness_x"], eta, spacing, order)
    return stable_step.for_fluxes([job["stiffness_x"], job["stiffness_y"]], eta, spacing, order)


def _duration(job: Job) -> float:
    return float(job["times"][-1] + OVERRUN / job["frequency"])


def _leapfrog(job: Job, steps: int) -> Leapfrog:
    gamma = relaxation = 0.0
    if not is_acoustic(job):
        gamma = job["gamma"].mean()
        # The waves that viscosity damps most are those in the slowest rock.
        relaxation = np.quantile(job["eta_x"] / job["stiffness_x"], _SLOW_ROCK)
    return Leapfrog(
        step=_duration(job) / steps,
        steps=steps,
        frequency=float(job["frequency"]),
        delay=float(job["delay"]),
        gamma=float(gamma),
        relaxation=float(relaxation),
    )


def _precision(job: Job, steps: int) -> type:
    rounding = _LEAST_SINGLE_PRECISION_ERROR * (1 if steps <= _MOST_SINGLE_PRECISION_STEPS else 10)
    return np.float32 if job["goal"] >= rounding else np.float64


def _traces(job: Job, run: Leapfrog, solving: Propagator, sinc: Sinc) -> tuple[list[float], Floats]:
    """Each shot's seconds, and all shots' traces."""
    shots = [solving.fire(shot, run, sinc) for shot in range(len(job["source"]))]
    recorded = np.hstack([values for _, values in shots])
    return [seconds for seconds, _ in shots], run.traces(recorded, job["times"])


def _errors(job: Job, traces: Floats) -> Floats:
    sizes = job.get("sizes", np.linalg.norm(job["reference"], axis=0))
    return np.linalg.norm(traces - job["reference"], axis=0) / sizes


def _best_sinc(job: Job, run: Leapfrog, solving: Propagator, traces: Floats) -> tuple[Sinc, Floats]:
    """With its traces, given those of the widest sinc.

    A sinc's tails ring at receivers a few nodes from the source. If one of those has the worst
    trace, a shorter and a smoother sinc are tried too.
    """
    radius = int(job["radius"])
    tried = {Sinc(radius): traces}
    errors = _errors(job, traces)
    offsets = np.linalg.norm(job["source"][:, None] - job["receivers"], axis=2).ravel()
    if errors.max() > job["goal"] and offsets[errors.argmax()] < radius * job["spacing"]:
        for sinc in (Sinc(radius - 2), Sinc(radius, band=_SMOOTHER_BAND)):
            tried[sinc] = _traces(job, run, solving, sinc)[1]
    return min(tried.items(), key=lambda pair: _errors(job, pair[1]).max())


def ladder(job: Job) -> list[tuple[int, float, Floats]]:
    """Steps, seconds and traces, until the error is down to the goal or has stopped falling."""
    steps = max(int(job.get("fewest_steps", 0)), int(_duration(job) / _longest_step(job)) + 1)
    sinc = Sinc(int(job["radius"]))
    built: dict[type, tuple[Propagator, Propagator]] = {}
    rungs: list[tuple[int, float, Floats]] = []
    earlier = np.inf
    while True:
        run = _leapfrog(job, steps)
        dtype = _precision(job, steps)
        if dtype not in built:
            solving = timed = Propagator(job, run, dtype)
            if "timed_layer" in job:
                timed = Propagator(_without_boundaries(job), run, dtype)
            built[dtype] = solving, timed
        solving, timed = built[dtype]
        durations, traces = _traces(job, run, solving, sinc)
        if not rungs:
            sinc, traces = _best_sinc(job, run, solving, traces)
        timings = durations if timed is solving else []
        while len(timings) < _MOST_TIMINGS and sum(timings) < _TIMING_SECONDS:
            timings.append(timed.fire(0, run, sinc)[0])
        rungs.append((steps, min(timings), traces))

        error = float(_errors(job, traces).max())
        if min(timings) >= job["most_seconds"] or not job["goal"] < error < _GAIN * earlier:
            return rungs
        earlier = error
        steps = int(steps * _STEP_FACTOR)


def main() -> None:
    devito.configuration["language"] = "openmp"
    devito.configuration["log-level"] = "ERROR"
    steps, seconds, traces = zip(*ladder(dict(np.load(sys.argv[1]))), strict=True)
    np.savez(sys.argv[2], steps=steps, seconds=seconds, traces=traces, version=devito.__version__)


if __name__ == "__main__":
    main()
