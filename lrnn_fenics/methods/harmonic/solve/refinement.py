"""Solve, check, and refine what misses the tolerance while that pays."""

from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import SolveError, TooLargeError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.harmonic import tuning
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
# By dimension: the most pieces into which a given mesh is cut.
_MOST_PIECES = {1: 2e5, 2: 5e4, 3: 2e3}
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


class Refinement:
    """Creating it is collective, and so is `converge`.

    Args:
        varying: The rock will change, and the traces' derivatives by it will be wanted.
        wavelet: The samples to fire in place of the sources' own.
    """

    _analysis: Analysis

    def __init__(
        self,
        task: Task,
        settings: NetworkMethod,
        varying: bool = False,
        wavelet: Signal | None = None,
    ) -> None:
        self._settings = settings
        self._varying = varying
        self._wavelet = wavelet
        self._progress = Progress(task.progress and task.geometry.comm.rank == 0)
        self._band_accuracy = BandAccuracy(settings.tolerance, settings.tolerance)
        self._analyse(task)

    def converge(self) -> Attempt:
        """The last attempt."""
        tolerance = self._settings.tolerance
        task = self._task
        analysis = self._analysis
        try:
            last = self._attempt(self._first_spaces(), earlier=None)
        except TooLargeError:  # The given cells may still fit, and then the run warns.
            if self._analysis is analysis:
                raise
            self._analyse(task)
            last = self._attempt(self._discretise(tolerance), earlier=None)
        # Where a further attempt is too large, the caller warns of the estimate so far.
        with suppress(TooLargeError):
            while last.worst > _ACCEPTED * tolerance and last.number < _MOST_ATTEMPTS:
                if (refined := self._refined(last)) is None:
                    break
                to_beat = max(_NEAR_MISS * tolerance, last.worst / _WORTHWHILE_GAIN)
                last = self._attempt(refined, earlier=last)
                if last.worst >= to_beat:
                    break
        return last

    def _first_spaces(self) -> Discretisation:
        tolerance = self._settings.tolerance
        spaces = self._discretise(tolerance)
        for _ in range(_SHRINKINGS_BEFORE_SOLVING):
            roughness = self._discretiser.roughness
            if roughness.needs_smaller_cells(tolerance, spaces.skeleton.degrees) and self._shrink():
                spaces = self._discretise(tolerance)
        return spaces

    def _refined(self, last: Attempt) -> Discretisation | None:
        """The spaces for the next attempt, if any is worth making. It widens the band too."""
        errors = last.errors
        spaces = last.solver.system.discretisation

        def excess(part: Floats) -> float:
            return float(part.max() / self._settings.tolerance)

        if band_falls_short := excess(errors.spectral) > _SHARE:
            gains = np.clip([4 * excess(errors.truncation), 4 * excess(errors.wrap_around)], 1, 100)
            self._band_accuracy = BandAccuracy(*np.divide(self._band_accuracy, gains))
            spectrum = self._analysis.spectrum
            wider = replace(spectrum, ceiling=2 * spectrum.ceiling)
            self._analysis = replace(self._analysis, spectrum=wider)
        spatial = excess(errors.spatial)
        if spatial <= _SHARE or last.has_fixed_width:
            return spaces if band_falls_short else None
        # Higher degrees are the smaller step, and mostly mend a first near miss.
        is_shrunk = (last.number > 1 or spatial > _NEAR_MISS / 2) and self._shrink()
        accuracy = spaces.accuracy / min(2.5 * spatial, 300)
        return self._discretise(accuracy, coarser=None if is_shrunk else spaces)

    def _analyse(self, task: Task, splits: int = 1) -> None:
        self._task = task
        with task.stopwatch("survey"):
            analysis = analyse(task, self._settings.tolerance, self._varying, splits)
            self._analysis = analysis.firing(self._wavelet) if self._wavelet else analysis
            self._discretiser = analysis.discretiser(self._settings)

    def _shrink(self) -> bool:
        """In rough rock, smaller cells gain more than higher degrees. It tells if it made any."""
        domain = self._analysis.domain
        spectrum = self._analysis.spectrum
        is_coarse = ~domain.rock.uniform & (domain.rock.pieces.max(axis=1) > 2)
        if self._discretiser.fixed_degree or not is_coarse.any():
            return False
        # Cuts in thirds may fall on the grid's lines, where halves would not.
        factor = 3 if np.median(domain.rock.pieces[is_coarse]) % 6 == 3 else 2
        # A generated box is meshed again, only where that is needed and along the grid's lines.
        centres = domain.whole.geometry.centres[is_coarse]
        if not self._varying and (problem := domain.problem.on_smaller_cells(centres)):
            self._analyse(self._task.of(problem))
        elif len(is_coarse) * factor**domain.problem.dim <= _MOST_PIECES[domain.problem.dim]:
            self._analyse(self._task, splits=factor * domain.whole.pieces.counts[0])
        else:
            return False
        self._analysis = replace(self._analysis, spectrum=spectrum)
        return True

    def _discretise(self, accuracy: float, coarser: Discretisation | None = None) -> Discretisation:
        with self._task.stopwatch("cells"):
            return self._discretiser.discretise(accuracy, coarser)

    def _attempt(self, run: Discretisation, earlier: Attempt | None) -> Attempt:
        task = self._task
        analysis = self._analysis
        tolerance = self._settings.tolerance
        # Uniform cells mostly share their set-up.
        rough = analysis.domain.mine[~analysis.domain.rock.uniform[analysis.domain.mine]]
        set_up = sum(cell_work(run.skeleton.layout(cell).element.size) for cell in rough)
        with closing(self._progress) as progress:
            with task.stopwatch("cells"):
                progress.begin("cells", set_up, later=(_RICHER + 1) * set_up)
                fields = task.keep is None or len(task.keep) > 0
                solver = Solver(
                    analysis, run, progress, fields=fields, differentiable=self._varying
                )
            with task.stopwatch("frequencies"):
                band = Band.covering(analysis.spectrum, task.problem.end, self._band_accuracy)
                each = frequency_work(solver.system.plan.flops) / task.geometry.comm.size
                checking = _RICHER * set_up + (1 + _RICHER) * tuning.CHECK_FREQUENCIES * each
                progress.begin("frequencies", band.count * each, later=checking)
                swept = sweep(solver, band, task.keep, task.checkpoint)
            with task.stopwatch("estimate"):
                progress.begin("check", checking)
                check = Check.of(analysis, self._discretiser, run, progress)
                errors = estimate(analysis, solver, check, band, swept.spectra, tolerance)
        if not np.isfinite(errors.total).all():
            raise SolveError("the results are not finite; rescale the data to moderate sizes")
        return Attempt(
            number=earlier.number + 1 if earlier else 1,
            task=task,
            analysis=analysis,
            solver=solver,
            band=band,
            swept=swept,
            errors=errors,
            has_fixed_width=bool(self._discretiser.fixed_degree),
            checkpoints=swept.files + (earlier.checkpoints if earlier else []),
        )
