"""Solve, check, and refine what misses the tolerance while that pays."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import SolveError, TooLargeError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.progress import Progress, cell_work, frequency_work
from lrnn_fenics.methods.harmonic.solve.analysis import Analysis, analyse
from lrnn_fenics.methods.harmonic.solve.estimate import Check, TraceErrors, estimate
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.solve.sweep import Sweep, sweep
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.spectrum.band import Band, BandAccuracy
from lrnn_fenics.methods.harmonic.spectrum.signals import Signal
from lrnn_fenics.methods.settings import NetworkMethod

# A run is refined while its estimate is above this part of the tolerance, and either keeps falling
# by this factor or is within so many times the tolerance.
_ACCEPTED = 0.9
_WORTHWHILE_GAIN = 1.3
_NEAR_MISS = 3.0
_MOST_ATTEMPTS = 4
# Where the rock's roughness alone is expected to miss the tolerance.
_SHRINKINGS_BEFORE_SOLVING = 2
# A part of the error is refined if it takes more than this share of the tolerance.
_SHARE = 0.4
# About how many times the work of a run's set-up that of its check is, for the progress bar.
_RICHER = 2.0


@dataclass(frozen=True)
class Attempt:
    """One solve and its check.

    Attributes:
        task: As it was solved, perhaps on smaller cells.
        has_fixed_width: The settings keep the spaces from being refined.
        checkpoints: Those of this attempt and of the earlier ones.
    """

    number: int
    task: Task
    analysis: Analysis
    solver: Solver
    band: Band
    swept: Sweep
    errors: TraceErrors
    has_fixed_width: bool
    checkpoints: list[Path]

    @property
    def worst(self) -> float:
        return float(self.errors.total.max())


def converge(
    task: Task,
    settings: NetworkMethod,
    keep: Floats | None,
    varying: bool = False,
    wavelet: Signal | None = None,
) -> Attempt:
    """The last attempt. Collective.

    Args:
        varying: The rock will change, and the traces' derivatives by it will be wanted.
        wavelet: The samples to fire in place of the sources' own.
    """
    tolerance = settings.tolerance
    attempts = _Refinement(task, settings, keep, varying, wavelet).attempts()
    best = next(attempts)
    # Where a further attempt is too large, the caller warns of the estimate so far.
    with suppress(TooLargeError):
        while best.worst > _ACCEPTED * tolerance and best.number < _MOST_ATTEMPTS:
            earlier = best.worst
            best = next(attempts, best)
            is_promising = best.worst < max(_NEAR_MISS * tolerance, earlier / _WORTHWHILE_GAIN)
            if best.worst == earlier or not is_promising:
                break
    return best


class _Refinement:
    def __init__(
        self,
        task: Task,
        settings: NetworkMethod,
        keep: Floats | None,
        varying: bool,
        wavelet: Signal | None,
    ) -> None:
        self._settings = settings
        self._keep = keep
        self._varying = varying
        self._wavelet = wavelet
        self._progress = Progress(task.progress and task.geometry.comm.rank == 0)
        self._analyse(task)

    def _analyse(self, task: Task, splits: int = 1) -> None:
        self._task = task
        with task.stopwatch("survey"):
            analysis = analyse(task, self._settings.tolerance, self._varying, splits)
            self._analysis = analysis.firing(self._wavelet) if self._wavelet else analysis
            self._discretiser = analysis.discretiser(self._settings)

    def _shrink_cells(self) -> bool:
        """In rough rock that gains more than higher degrees. It returns whether it did."""
        domain = self._analysis.domain
        spectrum = self._analysis.spectrum
        is_coarse = ~domain.rock.uniform & (domain.rock.pieces.max(axis=1) > 2)
        if self._discretiser.fixed_degree or not is_coarse.any():
            return False
        # A generated box is meshed again, only where that is needed and along the grid's lines.
        centres = domain.whole.geometry.centres[is_coarse]
        if not self._varying and (problem := domain.problem.on_smaller_cells(centres)):
            self._analyse(self._task.of(problem))
        else:
            # Cuts in thirds may fall on the grid's lines, where halves would not.
            factor = 3 if np.median(domain.rock.pieces[is_coarse]) % 6 == 3 else 2
            self._analyse(self._task, splits=factor * domain.whole.pieces.counts[0])
        self._analysis = replace(self._analysis, spectrum=spectrum)
        return True

    def _discretise(self, accuracy: float, coarser: Discretisation | None = None) -> Discretisation:
        with self._task.stopwatch("cells"):
            return self._discretiser.discretise(accuracy, coarser)

    def attempts(self) -> Iterator[Attempt]:
        """They end when nothing more can be refined."""
        tolerance = self._settings.tolerance
        band_accuracy = BandAccuracy(truncation=tolerance, wrap_around=tolerance)
        discretisation = self._discretise(tolerance)
        for _ in range(_SHRINKINGS_BEFORE_SOLVING):
            degrees = discretisation.skeleton.degrees
            is_too_rough = self._discretiser.roughness.needs_smaller_cells(tolerance, degrees)
            if is_too_rough and self._shrink_cells():
                discretisation = self._discretise(tolerance)

        def gain(errors: Floats) -> float:
            return float(np.clip(4 * errors.max() / tolerance, 1, 100))

        checkpoints: list[Path] = []
        for number in count(1):
            attempt = self._attempt(number, discretisation, band_accuracy, checkpoints)
            checkpoints = attempt.checkpoints
            spatial = attempt.errors.spatial.max() / tolerance
            spectral = attempt.errors.spectral.max() / tolerance
            yield attempt
            if spectral > _SHARE:
                band_accuracy = BandAccuracy(
                    truncation=band_accuracy.truncation / gain(attempt.errors.truncation),
                    wrap_around=band_accuracy.wrap_around / gain(attempt.errors.wrap_around),
                )
                spectrum = self._analysis.spectrum
                wider = replace(spectrum, ceiling=2 * spectrum.ceiling)
                self._analysis = replace(self._analysis, spectrum=wider)
            if spatial > _SHARE and not attempt.has_fixed_width:
                accuracy = discretisation.accuracy / min(2.5 * spatial, 300)
                # Higher degrees are the smaller step, and mostly mend a first near miss.
                is_shrunk = (number > 1 or spatial > _NEAR_MISS / 2) and self._shrink_cells()
                discretisation = self._discretise(accuracy, None if is_shrunk else discretisation)
            elif spectral <= _SHARE:
                return

    def _attempt(
        self, number: int, run: Discretisation, band_accuracy: BandAccuracy, checkpoints: list[Path]
    ) -> Attempt:
        task = self._task
        analysis = self._analysis
        set_up = _set_up_work(analysis.domain, run)
        with closing(self._progress) as progress:
            with task.stopwatch("cells"):
                progress.begin("cells", set_up, later=(_RICHER + 1) * set_up)
                fields = self._keep is None or len(self._keep) > 0
                solver = Solver(
                    analysis, run, progress, fields=fields, differentiable=self._varying
                )
            with task.stopwatch("frequencies"):
                band = Band.covering(analysis.spectrum, task.problem.end, band_accuracy)
                each = frequency_work(solver.system.plan.flops) / task.geometry.comm.size
                checking = _RICHER * set_up + (1 + _RICHER) * tuning.CHECK_FREQUENCIES * each
                progress.begin("frequencies", band.count * each, later=checking)
                swept = sweep(solver, band, self._keep, task.checkpoint)
            with task.stopwatch("estimate"):
                progress.begin("check", checking)
                richer = self._discretiser.check_of(run)
                check = Check(
                    solver=Solver(analysis, richer, progress),
                    share_shown=self._discretiser.share_shown(run, richer),
                    uncertain_stiffness=self._discretiser.roughness.uncertain_stiffness(
                        richer.accuracy, richer.skeleton.degrees
                    ),
                )
                errors = estimate(
                    analysis=analysis,
                    solver=solver,
                    check=check,
                    band=band,
                    spectra=swept.spectra,
                    tolerance=self._settings.tolerance,
                )
        if not np.isfinite(errors.total).all():
            raise SolveError("the results are not finite; rescale the data to moderate sizes")
        return Attempt(
            number=number,
            task=task,
            analysis=analysis,
            solver=solver,
            band=band,
            swept=swept,
            errors=errors,
            has_fixed_width=bool(self._discretiser.fixed_degree),
            checkpoints=checkpoints + swept.files,
        )


def _set_up_work(domain: Domain, discretisation: Discretisation) -> float:
    """Uniform cells mostly share theirs."""
    rough = domain.mine[~domain.rock.uniform[domain.mine]]
    return sum(cell_work(discretisation.skeleton.layout(cell).element.size) for cell in rough)
