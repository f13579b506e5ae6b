"""The harmonic method's attempts: its first spaces, and what to refine after a miss."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrnn_fenics.errors import SolveError
from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.linalg.kernel import load_kernel
from lrnn_fenics.methods.base import Attempt, Result
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cost import STAGES, Degrees, harmonic_cost
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.estimate import Check, TraceErrors, estimate
from lrnn_fenics.methods.harmonic.solve.formulation import Formulation, formulate
from lrnn_fenics.methods.harmonic.solve.results import Solved, side_advice, solutions
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.solve.sweep import sweep
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation, Discretiser
from lrnn_fenics.methods.laplace.band import Band, BandAccuracy
from lrnn_fenics.methods.laplace.signals import Signal
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Task

# A run is refined while its estimate is above this part of the tolerance.
_ACCEPTED = 0.9
# Higher degrees are the smaller step, and mostly mend a first miss of up to so many tolerances.
_SMALL_MISS = 1.5
# Where smaller cells mend a miss near a source, the rest of the error is lowered by this factor.
_WITH_SMALLER_CELLS = 3.0
# Where the rock's roughness alone is expected to miss the tolerance.
_SHRINKINGS_BEFORE_SOLVING = 2
# By dimension: the most pieces into which a given mesh is cut.
_MOST_PIECES = {1: 2e5, 2: 5e4, 3: 2e3}
# A part of the error is refined if it takes more than this share of the tolerance.
_SHARE = 0.4


@dataclass(frozen=True)
class DifferentiableResult(Result):
    """It keeps its solver, for the derivatives."""

    solved: Solved | None = None


@dataclass(frozen=True)
class Refinement:
    """The cells and the band of an attempt. All methods are collective.

    Attributes:
        varying: The rock will change, and the traces' derivatives by it will be wanted.
        wavelet: The samples to fire in place of the sources' own.
        is_split_at_sources: The latest smaller cells were made for traces near a source.
    """

    task: Task
    settings: NetworkMethod
    varying: bool
    wavelet: Signal | None
    formulation: Formulation
    discretiser: Discretiser
    band_accuracy: BandAccuracy
    is_split_at_sources: bool = False

    @classmethod
    def of(
        cls,
        task: Task,
        settings: NetworkMethod,
        varying: bool = False,
        wavelet: Signal | None = None,
        splits: int = 1,
    ) -> "Refinement":
        """With each cell cut into `splits` along each axis."""
        load_kernel()  # If it is missing, that is said before any work.
        with task.stopwatch("survey"):
            formulation = formulate(task, varying, splits)
            return cls(
                task=task,
                settings=settings,
                varying=varying,
                wavelet=wavelet,
                formulation=formulation.firing(wavelet) if wavelet else formulation,
                discretiser=formulation.discretiser(settings),
                band_accuracy=BandAccuracy(task.tolerance, task.tolerance),
            )

    def first_attempt(self, shrinkings: int = _SHRINKINGS_BEFORE_SOLVING) -> Attempt:
        tolerance = self.task.tolerance
        spaces = self._discretise(tolerance)
        is_too_rough = self.discretiser.roughness.needs_smaller_cells(
            tolerance, spaces.skeleton.degrees
        )
        if not (shrinkings and is_too_rough and (shrunk := self._shrunk())):
            return self._attempt(spaces, is_first=True)
        # These cells may fit where the smaller ones do not, and then the run warns.
        attempt = shrunk.first_attempt(shrinkings - 1)
        return replace(attempt, cheaper=partial(self._attempt, spaces, is_first=True))

    def _refined(
        self, spaces: Discretisation, errors: TraceErrors, is_first: bool
    ) -> Attempt | None:
        def excess(part: Floats) -> float:
            return float(part.max() / self.task.tolerance)

        if excess(errors.total) <= _ACCEPTED:
            return None
        refinement = self
        if excess(errors.spectral) > _SHARE:
            gains = np.clip([4 * excess(errors.truncation), 4 * excess(errors.wrap_around)], 1, 100)
            spectrum = self.formulation.spectrum
            wider = replace(spectrum, ceiling=2 * spectrum.ceiling)
            refinement = replace(
                self,
                formulation=replace(self.formulation, spectrum=wider),
                band_accuracy=BandAccuracy(*np.divide(self.band_accuracy, gains)),
            )
        spatial = excess(errors.spatial)
        if spatial <= _SHARE or self.discretiser.fixed_degree:
            return None if refinement is self else refinement._attempt(spaces)
        if shrunk := refinement._split_around(errors.spatial == errors.spatial.max()):
            return shrunk._attempt(shrunk._discretise(spaces.accuracy / _WITH_SMALLER_CELLS))
        accuracy = spaces.accuracy / min(2.5 * spatial, 300)
        if (spatial > _SMALL_MISS or not is_first) and (shrunk := refinement._shrunk()):
            return shrunk._attempt(shrunk._discretise(accuracy))
        return refinement._attempt(refinement._discretise(accuracy, coarser=spaces))

    def _shrunk(self) -> "Refinement | None":
        """In rough rock, smaller cells gain more than higher degrees."""
        domain = self.formulation.domain
        is_coarse = ~domain.rock.uniform & (domain.rock.pieces.max(axis=1) > 2)
        if self.discretiser.fixed_degree or not is_coarse.any():
            return None
        return self._split(is_coarse)

    def _split_around(self, traces: Flags) -> "Refinement | None":
        """With smaller cells around those of the traces that are near a source, if any are."""
        crowded = self.formulation.crowded(traces)
        shrunk = self._split(crowded) if crowded.any() else None
        return replace(shrunk, is_split_at_sources=True) if shrunk else None

    def _split(self, is_coarse: Flags) -> "Refinement | None":
        """With these cells smaller. In a given mesh, all are cut."""
        domain = self.formulation.domain
        dim = domain.problem.dim
        task = self.task
        splits = 1
        # A generated box is meshed again, only where that is needed and along the grid's lines.
        centres = domain.whole.geometry.centres[is_coarse]
        if task.mesh_plan and (finer := task.mesh_plan.finer(centres)):
            task = task.on(finer)
        else:
            # Cuts in thirds may fall on the grid's lines, where halves would not.
            factor = 3 if np.median(domain.rock.pieces[is_coarse]) % 6 == 3 else 2
            if len(is_coarse) * factor**dim > _MOST_PIECES[dim]:
                return None
            splits = factor * domain.whole.pieces.counts[0]
        shrunk = Refinement.of(task, self.settings, self.varying, self.wavelet, splits)
        return replace(
            shrunk,
            formulation=replace(shrunk.formulation, spectrum=self.formulation.spectrum),
            band_accuracy=self.band_accuracy,
        )

    def _discretise(self, accuracy: float, coarser: Discretisation | None = None) -> Discretisation:
        with self.task.stopwatch("cells"):
            return self.discretiser.discretise(accuracy, coarser)

    def _attempt(self, spaces: Discretisation, is_first: bool = False) -> Attempt:
        task = self.task
        formulation = self.formulation
        band = Band.covering(formulation.spectrum, task.problem.end, self.band_accuracy)
        cost = self._cost(spaces, band)
        return Attempt(
            solve=partial(self._solve, spaces, band, cost, is_first),
            cost=cost,
            what=(
                f"the harmonic method on {formulation.domain.active.sum():,} cells of degree up to "
                f"{spaces.skeleton.degrees.max()}, at {band.count:,} frequencies,"
            ),
            remedy=(
                "keep only the traces (keep=[]) or a few times, solve fewer shots at once, loosen "
                "the tolerance, or use fewer threads or ranks"
            ),
            risks=side_advice(formulation, task.tolerance),
        )

    def _cost(self, spaces: Discretisation, band: Band) -> Cost:
        formulation = self.formulation
        domain = formulation.domain
        census = Census.of_cells(
            geometry=domain.whole.geometry,
            extent=np.ptp(domain.whole.geometry.nodes[domain.active], axis=(0, 1)),
            open_facets=(domain.sides.kinds == SideKind.OPEN).sum(axis=1),
            rock=domain.rock,
            data=formulation.acquisition.data.scales,
        )
        # A simplex takes the highest degree of its edges, and a square one along each axis.
        of_edges = spaces.skeleton.degrees
        is_simplex = census.reference.is_simplex
        degrees = Degrees(
            of_cells=of_edges.max(axis=1) if is_simplex else of_edges.mean(axis=1),
            frequencies=band.count,
            pml_steps=len(formulation.pml_steps(spaces).slopes),
            strike_nodes=len(formulation.strike_rule(spaces)),
        )
        resources = Resources.of(self.task.geometry.comm)
        return harmonic_cost(
            self.task, replace(census, counts=1.0 * domain.active), degrees, resources
        )

    def _with_near_check(
        self, errors: TraceErrors, solver: Solver, band: Band, spectra: np.ndarray
    ) -> TraceErrors:
        """Near a source beside other rock, higher degrees may repeat the run's own error. So
        smaller cells check it too."""
        formulation = self.formulation
        if not formulation.has_rock_beside_sources():
            return errors
        if (shrunk := self._split_around(np.ones(errors.spatial.shape, dtype=bool))) is None:
            return errors
        spaces = shrunk._discretise(solver.system.discretisation.accuracy / tuning.CHECK_MARGIN)
        with self.task.stopwatch("estimate"):
            check = Check(
                solver=Solver(shrunk.formulation, spaces, Progress()),
                share_shown=1 - 1 / tuning.CHECK_MARGIN,
                uncertain_stiffness=np.zeros(0),
            )
            second = estimate(formulation, solver, check, band, spectra, self.task.tolerance)
        return replace(errors, spatial=np.maximum(errors.spatial, second.spatial))

    def _solve(self, spaces: Discretisation, band: Band, cost: Cost, is_first: bool) -> Result:
        task = self.task
        formulation = self.formulation
        comm = task.geometry.comm
        cells = len(formulation.domain.mine)
        stages = {stage: cost.seconds_of(*kinds) for stage, kinds in STAGES.items()}
        with closing(Progress(stages if task.progress and comm.rank == 0 else None)) as progress:
            with task.stopwatch("cells"):
                progress.begin("cells", cells)
                fields = task.kept(of_all=1) > 0
                solver = Solver(
                    formulation, spaces, progress, fields=fields, differentiable=self.varying
                )
            with task.stopwatch("frequencies"):
                progress.begin("frequencies", band.count // comm.size)
                swept = sweep(solver, band, task.keep, task.checkpoint)
            with task.stopwatch("estimate"):
                progress.begin("check", 2 * cells)
                check = Check.of(formulation, self.discretiser, spaces, progress)
                errors = estimate(formulation, solver, check, band, swept.spectra, task.tolerance)
        del check
        if errors.total.max() <= task.tolerance:
            errors = self._with_near_check(errors, solver, band, swept.spectra)
        if not np.isfinite(errors.total).all():
            raise SolveError("the results are not finite; rescale the data to moderate sizes")
        solved = Solved(
            task=task,
            formulation=formulation,
            solver=solver,
            band=band,
            swept=swept,
            errors=errors,
            has_fixed_width=bool(self.discretiser.fixed_degree),
        )
        is_near_a_source = formulation.crowded(errors.spatial == errors.spatial.max()).any()
        return DifferentiableResult(
            solutions=solutions(solved, self.settings),
            error=float(errors.total.max()),
            refined=partial(self._refined, spaces, errors, is_first),
            checkpoints=swept.files if comm.rank == 0 else (),
            has_new_remedy=bool(is_near_a_source) and not self.is_split_at_sources,
            solved=solved if self.varying else None,
        )
