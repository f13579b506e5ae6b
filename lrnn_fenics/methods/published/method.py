"""The settings and the outline that the three schemes share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lrnn_fenics.errors import InputError, SolveError, require_count
from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.features.sizing import degree_of_width
from lrnn_fenics.features.spaces import Basis, LocalSpaces
from lrnn_fenics.geometry.sampling import points_for_grids
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.block_qr import BlockRow
from lrnn_fenics.linalg.least_squares import BlockSystem, solve_dense, solve_sparse
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.progress import progress_bar
from lrnn_fenics.machine.threads import blas_threads, thread_count
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Attempt, Meshing, Result
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.published import tuning
from lrnn_fenics.methods.published.elements import Elements
from lrnn_fenics.methods.published.estimate import add_estimates
from lrnn_fenics.methods.published.galerkin import GalerkinRows
from lrnn_fenics.methods.published.scheme import Scheme
from lrnn_fenics.methods.resolution import slab_count, unresolved
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.sources import PointSource


@dataclass(frozen=True)
class Scales:
    """The sizes that default penalties and row weights are measured by."""

    duration: float
    cell_side: float
    length: float


@dataclass(frozen=True)
class Assembled:
    """An assembled system, and the settings that it was made with."""

    elements: Elements
    system: BlockSystem
    settings: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class PublishedMethod(NetworkMethod):
    """Besides the settings of `NetworkMethod`:

    Args:
        draws: "shared" uses one network for all cells. "independent" draws one for each
            space-time cell, as in the paper.
        solver: "dense" is SciPy's `lstsq`, and "sparse" a damped block QR with the same result.
            By default, small systems are solved densely.
    """

    draws: str = "shared"
    solver: str | None = None

    meshing = Meshing(damps_by_gamma=True, meets_sources=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draws not in ("shared", "independent"):
            raise InputError(f"draws = {self.draws!r} is unknown; choose shared or independent")
        if self.solver not in (None, "dense", "sparse"):
            raise InputError(f"solver = {self.solver!r} is unknown; choose dense or sparse")
        if self.draws == "independent" and self.network is not None:
            raise InputError("a network of your own cannot be drawn again; use shared draws")

    @abstractmethod
    def scheme(self, scales: Scales) -> Scheme: ...

    def further_rows(
        self,
        scheme: Scheme,
        elements: Elements,
        shots: Sequence[Sequence[PointSource]],
        settings: dict[str, Any],
    ) -> list[BlockRow]:
        """Rows besides the Galerkin ones. What is chosen for them goes into `settings`."""
        return []

    def forecast(self, task: Task, census: Census, resources: Resources) -> Cost:
        dim = census.dim
        width, points = self._width_and_points(dim)
        slabs = self.slabs or slab_count(task.analysis, census)
        cells = census.total()
        count = slabs * cells
        # The factor has at least a band as wide as the smallest cross-section of the cells.
        band = min(cells, slabs * cells ** (1 - 1 / dim))
        work = {
            "run": 1.0,
            "blocks": (count if self.draws == "independent" else 1)
            * width**2
            * points ** (1 + dim),
            "rows": count * width**2,
            "factor": count * width**3 * band**2,
        }
        blocks = 8.0 * count * width**2 * (8 * (1 + dim) + 2 * band)
        size = blocks + 100.0 * width * points ** (1 + dim) + 4.0 * count**2
        return Cost("published", work, size, resources)

    def first_attempt(self, task: Task) -> Attempt:
        if task.geometry.comm.size > 1:
            raise InputError(
                f"the {self.name} method runs on one rank only; run it without mpirun, "
                "or use the causal method"
            )
        if task.checkpoint is not None:
            raise InputError(f"the {self.name} method has no checkpoints; use the causal method")
        self._require_uniform_weight(task.analysis)
        census = task.census
        slabs = self.slabs or slab_count(task.analysis, census)
        width, _ = self._width_and_points(census.dim)
        degrees = np.full((task.geometry.count, 2), degree_of_width(width, 1 + census.dim))
        return Attempt(
            solve=lambda: Result(self._solve(task, slabs)),
            cost=self.forecast(task, census, Resources.of(task.geometry.comm)),
            what=f"the {self.name} method with {slabs * len(degrees) * width:,} coupled unknowns",
            remedy=(
                "use fewer cells, slabs or quadrature points, a smaller width, or the causal method"
            ),
            cautions=unresolved(task.analysis, task.problem.end / slabs, degrees),
        )

    def _width_and_points(self, dim: int) -> tuple[int, int]:
        """The features of a cell, and the Gauss points along each of its axes."""
        width = self.own_width(dim) or tuning.WIDTH[dim]
        if self.activation == "polynomial":
            return width, self.quadrature or int(degree_of_width(width, 1 + dim)) + 2
        return width, self.quadrature or tuning.QUADRATURE[dim]

    def _solve(self, task: Task, slabs: int) -> list[Solution]:
        with task.stopwatch("assembly"):
            made = self._assemble(task, slabs)
        system = made.system
        is_small = system.count * system.width <= tuning.MOST_DENSE_UNKNOWNS
        made.settings["solver"] = self.solver or ("dense" if is_small else "sparse")
        with task.stopwatch("least_squares"), blas_threads(thread_count()):
            if made.settings["solver"] == "dense":
                x = solve_dense(system)
            else:
                with progress_bar(system.count, task.progress, unit="cell") as bar:
                    x = solve_sparse(system, bar.update)
        if not np.isfinite(x).all():
            raise SolveError("the least-squares solution is not finite; use a smaller weight_range")
        weights = np.moveaxis(x, 2, 0).reshape(
            len(task.shots), made.elements.slabs, -1, system.width
        )
        shots = zip(weights, system.residual(x).tolist(), task.channels, strict=True)
        solutions = [_solution(task, made, *shot) for shot in shots]
        with task.stopwatch("estimate"):
            add_estimates(task, solutions)
        return solutions

    def _require_uniform_weight(self, analysis: Analysis) -> None:
        """The paper's equation has no m, which is the same as a uniform one."""
        field = analysis.problem.field
        rock = analysis.rock
        m = rock.slowest.weight(field)
        if np.ptp(m) > 1e-10 * m.max() or rock.rough_mass.any():
            varying = "density · speed²" if field == "pressure" else "density"
            raise InputError(
                f'the {self.name} method cannot solve for field = "{field}" where {varying} '
                "varies, since the paper's equation has no such weight; use another method"
            )

    def _assemble(self, task: Task, slabs: int) -> Assembled:
        problem = task.problem
        geometry = task.geometry
        dim = geometry.dim
        width, points = self._width_and_points(dim)
        activation = self.activation or "tanh"
        usual_range = tuning.TANH_RANGE[dim] * (1 if activation == "tanh" else 3)
        weight_range = self.weight_range or usual_range
        duration = problem.end / slabs
        in_space = self.quadrature or max(points, points_for_grids(problem, geometry))

        rng = np.random.default_rng(self.seed)
        shared = self.draws == "shared"
        labels = np.zeros(geometry.count, dtype=int) if shared else np.arange(geometry.count)
        frames = np.linalg.inv(geometry.jacobians)
        samplers = []
        for _ in range(1 if shared else slabs):
            bases = [
                Basis(self.draw_features(activation, dim, width, weight_range, rng))
                for _ in range(labels.max() + 1)
            ]
            spaces = LocalSpaces(bases, labels, geometry.centres, frames, duration)
            samplers.append(
                Sampler(problem, geometry, spaces, points, in_space, task.analysis.layer)
            )
        elements = Elements(samplers, CellKinds(task.analysis, labels), slabs)

        length = float(np.ptp(task.analysis.box, axis=0).max())
        side = 2 * float(np.median(np.linalg.norm(geometry.jacobians, -2, axis=(1, 2))))
        scheme = self.scheme(Scales(duration, side, length))
        is_drawn = self.network is None and activation != "polynomial"
        settings = {
            "name": self.name,
            "tolerance": self.tolerance,
            "slabs": slabs,
            "width": width,
            "depth": self.depth,
            "activation": bases[0].features.activation,
            "weight_range": weight_range if is_drawn else None,
            "seed": self.seed,
            "quadrature": points,
            "draws": self.draws,
        } | {name: value for name, value in asdict(scheme).items() if "penalty" in name}
        # On the unit box this weight is 1, as in the paper; it keeps the balance in other units.
        rows = GalerkinRows(scheme, elements, length**-dim).rows(task.shots)
        rows += self.further_rows(scheme, elements, task.shots, settings)
        return Assembled(elements, BlockSystem(rows, slabs * geometry.owned, width), settings)


@dataclass(frozen=True, kw_only=True)
class CollocationMethod(PublishedMethod):
    """Besides the settings of `PublishedMethod`:

    Args:
        collocation: The number of collocation points on each face of a space-time cell.
    """

    collocation: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.collocation is not None:
            require_count("collocation", self.collocation)

    def further_rows(
        self,
        scheme: Scheme,
        elements: Elements,
        shots: Sequence[Sequence[PointSource]],
        settings: dict[str, Any],
    ) -> list[BlockRow]:
        from lrnn_fenics.methods.published.collocation import CollocationRows  # Needs scipy.stats.

        count = settings["collocation"] = (
            self.collocation or tuning.COLLOCATION[elements.geometry.dim]
        )
        needed = 80.0 * count**2 * settings["width"]
        require_memory(needed, f"collocation = {count:,}", "use fewer points on each face")
        return list(CollocationRows(scheme, elements, count, shots).rows())


def _solution(
    task: Task, made: Assembled, weights: Floats, residual: float, channels: Ints
) -> Solution:
    problem = task.problem
    elements = made.elements
    draws = elements.slabs_by_draw()
    spaces = [elements.sampler(slabs[0]).spaces for slabs in draws]
    field = NetworkField(elements.slabs, spaces, dict(enumerate(weights)))
    report = Report(dict(made.settings), weights.size, {}, diagnostics={"residual": residual})
    if problem.exact is not None:
        with task.stopwatch("errors"):
            # Not the scheme's own points, at which its error may be unusually small.
            norms = ErrorNorms(problem.exact, task.geometry)
            points = made.settings["quadrature"] + 1
            for space, slabs in zip(spaces, draws, strict=True):
                norms.add_slabs(space, slabs[0], weights[slabs], points, slabs[-1] == draws.max())
            report.errors = norms.result()
    solution = Solution(task.geometry, problem.end, field, None, report)
    if problem.receivers is not None:
        times = problem.receivers.times(problem.end)
        positions = problem.receivers.positions[channels]
        solution.traces = Traces(times, positions, solution.evaluate(times, positions))
    return solution
