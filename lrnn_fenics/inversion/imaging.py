"""Migration: the small change of the speed that scatters what the background leaves unexplained."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from lrnn_fenics.errors import InputError, require_count
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.band import DataBand
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.data.selection import selected
from lrnn_fenics.inversion.misfit import checked_data
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.progress import ProgressLog
from lrnn_fenics.inversion.screening import screened
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import KEPT_BYTES, Simulation, checked_traces, lengthened
from lrnn_fenics.inversion.stages import LOWEST, Stage
from lrnn_fenics.inversion.variables import Unknown, typical_speed
from lrnn_fenics.inversion.verdict import Fit, warn_of_the_start
from lrnn_fenics.linalg.arrays import Floats

# An image cannot lock on to a wrong cycle, so its band goes this far above an inversion's.
_HIGHER = 1.25
# The illumination is smoothed over this part of the central wavelength.
_SMOOTHING = 0.5
# Rock that has less than this part of the median illumination is not made any brighter.
_DIMMEST = 0.3


@dataclass(frozen=True)
class Image:
    """What `image` found.

    Attributes:
        values: The change of the speed, in its grid's shape: positive where the rock is faster.
        residuals: The part of the scattered waves' energy that is unexplained, from 1 on.
        frequencies: Those that were migrated.
        background: How the background's own traces compare with the data.
    """

    values: Floats
    residuals: list[float]
    frequencies: Floats
    background: Fit


def image(
    simulation: Simulation,
    observed: Observed | ArrayLike,
    settings: Inversion | None = None,
    *,
    iterations: int = 0,
    progress: bool = False,
) -> Image:
    """Migrate the data in the simulation's rock, balanced for illumination. Collective.

    Args:
        settings: They choose the data, the sources and the fixed rock, as for `invert`.
        iterations: Of least-squares migration. With none, it is reverse-time migration, which
            gives the same as one.
    """
    settings = Inversion() if settings is None else settings
    if not isinstance(simulation, Simulation) or not isinstance(settings, Inversion):
        raise InputError("image takes a Simulation, the data and an Inversion; give it those")
    require_count("iterations", iterations, at_least=0)
    given = replace(checked_data(simulation, observed), remarks=[])
    simulation = simulation.to_tolerance(settings.tolerance)
    speed = Unknown.of(simulation, "speed", settings)
    if speed.grid is None:
        raise InputError("an image has the shape of the speed's grid; give the speed as a grid")
    rock = {"speed": speed.start}
    log = ProgressLog(shown=progress and simulation.problem.mesh.comm.rank == 0)

    observed = selected(simulation, given, settings)
    inspected = Inspected.of(simulation, observed, settings)
    simulation = lengthened(simulation, by=inspected.lead)
    traces = checked_traces(simulation, rock)
    data = screened(inspected, traces, replace(settings, held_out=0.0))
    data = replace(data, remarks=[*observed.remarks, *data.remarks])
    for remark in data.remarks:
        log.note(remark)
    comparison = Comparison.of(data, traces)
    band = inspected.window.band
    warn_of_the_start(comparison, band.tops[0])

    frequencies = _frequencies(band, settings, end=data.traces.times[-1])
    log(f"migrating {len(frequencies)} frequencies, {frequencies[0]:.3g} to {frequencies[-1]:.3g}")
    stage = Stage(simulation, comparison, frequencies, rock, is_robust=settings.misfit == "robust")
    migration = _Migration(stage)
    typical = typical_speed(simulation.problem)
    wavelength = typical / frequencies.mean()
    light = migration.illumination(widths=_SMOOTHING * wavelength / speed.grid.steps)
    lit = light[speed.free & (light > 0)]
    if not lit.size:
        raise InputError("no wave reaches the rock that may change; check `water` and `fixed`")
    gain = speed.free / np.sqrt(light + _DIMMEST * np.median(lit))
    widths = np.multiply(settings.smoothing, typical / frequencies[-1]) / speed.grid.steps

    def balance(gradient: Floats) -> Floats:
        return gain * gaussian_filter(gaussian_filter(gain * gradient, widths), widths)

    values = np.zeros(speed.start.shape)
    residuals = [1.0]
    count = max(iterations, 1)
    for number, (step, left) in zip(range(1, count + 1), migration.steps(balance), strict=False):
        values += step
        residuals.append(left)
        if log.is_due() or number == count:
            log(f"iteration {number} of {count}: {1 - left:.1%} of the scattered waves explained")
    return Image(values, residuals, frequencies, Fit.of(simulation, comparison, comparison))


def _frequencies(band: DataBand, settings: Inversion, end: float) -> Floats:
    """So close together that no arrival in the record is mistaken for another."""
    low = max(band.low, LOWEST * band.tops[0])
    high = min(band.high, _HIGHER * band.tops[-1])
    if settings.band is not None:
        low, high = band.low, band.high
    return np.linspace(low, high, 2 + int((high - low) * end))


class _Migration:
    """A stage's misfit, for Born's approximation about its start. All calls are collective."""

    def __init__(self, stage: Stage) -> None:
        self._linear = stage.linearised()
        self._model = self._linear.model
        self._model.keep(KEPT_BYTES)

    def illumination(self, widths: Floats) -> Floats:
        """The Hessian's diagonal, up to a factor: migrated white noise, squared and smoothed."""
        linear = self._linear
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(linear.weights.shape))
        noise = self._model.migrated(lambda k, _: linear.weighted(k, phases[k]), "speed")
        return gaussian_filter(noise**2, widths)

    def steps(self, balance: Callable[[Floats], Floats]) -> Iterator[tuple[Floats, float]]:
        """Those of conjugate gradients, each with the part of the misfit that it leaves."""
        linear = self._linear
        first = left = float(np.sum(np.abs(linear.residuals) ** 2))
        descent = -self._model.migrated(
            lambda k, _: linear.weighted(k, linear.residuals[k]), "speed"
        )
        direction = balance(descent)
        size = float(np.vdot(descent, direction))
        while size > 0:
            curved = self._model.migrated(
                lambda k, change: linear.weighted(k, linear.scattered(k, change)),
                "speed",
                change=direction,
            )
            length = size / float(np.vdot(direction, curved))
            left -= length * size
            yield length * direction, left / first
            descent = descent - length * curved
            balanced = balance(descent)
            size, last_size = float(np.vdot(descent, balanced)), size
            direction = balanced + size / last_size * direction
