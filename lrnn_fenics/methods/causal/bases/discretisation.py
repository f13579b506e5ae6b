"""Which basis each cell gets. The choice depends on the cell, and not on the partition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg import expm

from lrnn_fenics.errors import InputError
from lrnn_fenics.features.sizing import phase_of_degree
from lrnn_fenics.features.spaces import LocalSpaces
from lrnn_fenics.geometry.sampling import points_for_grids
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.families import Family, Recipe
from lrnn_fenics.methods.causal.bases.network_plan import NetworkPlan, SourcePlan
from lrnn_fenics.methods.causal.bases.reduction import reduce_family
from lrnn_fenics.methods.causal.bases.wave_plan import WavePlan
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.problem.material import Coefficients


@dataclass(frozen=True)
class SlabDiscretisation:
    """The families, and how they lie on the local cells."""

    families: Sequence[Family]
    spaces: LocalSpaces
    sampler: Sampler

    @cached_property
    def kept(self) -> Ints:
        return np.array([family.kept for family in self.families])[self.spaces.basis_of_cell]

    @cached_property
    def leading(self) -> Ints:
        return np.array([family.leading for family in self.families])[self.spaces.basis_of_cell]

    @cached_property
    def solves_equation(self) -> Flags:
        return np.array([f.solves_equation for f in self.families])[self.spaces.basis_of_cell]

    def family(self, cell: int) -> Family:
        return self.families[self.spaces.basis_of_cell[cell]]


class Planner:
    """Sorts cells into families, cheaply; `draw` then makes the bases. Collective.

    Args:
        at_delta: The cells around deltas.

    Attributes:
        has_waves: Whether each local cell gets features that solve the equation.
        plan_of_cell: Its index among the `plans`.
    """

    def __init__(self, analysis: Analysis, recipe: Recipe, at_delta: Flags) -> None:
        self._problem = analysis.problem
        self._geometry = geometry = analysis.geometry
        self._rock = analysis.rock
        self._recipe = recipe
        self._at_delta = at_delta
        slowest = analysis.rock.slowest
        self._rocks = np.column_stack([slowest.speed, slowest.gamma, slowest.eta])
        level = recipe.threshold * tuning.ROUGHNESS_TO_THRESHOLD
        self._detail, self._is_too_rough = analysis.rock.degrees_needed(
            level, tuning.MOST_DETAIL[geometry.dim]
        )
        self.has_waves = self._cells_for_waves()
        self._frames = np.linalg.inv(geometry.jacobians)
        self.plan_of_cell = np.zeros(geometry.count, dtype=int)
        self.plans: list[WavePlan | NetworkPlan] = []
        self._plan_waves(np.flatnonzero(self.has_waves))
        self._plan_networks(np.flatnonzero(~self.has_waves & ~at_delta), NetworkPlan)
        self._plan_networks(np.flatnonzero(at_delta), SourcePlan)

    def estimated_widths(self) -> Floats:
        return np.array([plan.estimated_width() for plan in self.plans])[self.plan_of_cell]

    def degrees(self) -> Ints:
        """The degrees in time and in space, (cells, 2), that each cell's basis amounts to."""
        return np.array([plan.degrees for plan in self.plans])[self.plan_of_cell]

    def can_refine(self) -> bool:
        """Whether the bases are free to grow, and the rock smooth enough for that to help."""
        recipe = self._recipe
        dim = self._geometry.dim
        most = {
            WavePlan: tuning.MOST_WAVE_DEGREE[dim],
            NetworkPlan: tuning.MOST_DEGREE[dim],
            SourcePlan: np.inf,
        }
        capped = any(max(plan.degrees) >= most[type(plan)] for plan in self.plans)
        rough = bool(self._is_too_rough.any())
        return not (
            self._geometry.comm.allreduce(rough) or capped or recipe.settings.own_width(dim)
        )

    def draw(self) -> SlabDiscretisation:
        families = spread(self._geometry.comm, lambda plan: plan.draw(), self.plans)
        return self._reduce(self._discretisation(families, self.plan_of_cell))

    def _cells_for_waves(self) -> Flags:
        settings = self._recipe.settings
        data = self._problem.data
        rock = self._rock
        comm = self._geometry.comm
        forced = data.forcing.constant != 0
        if settings.activation == "wave":
            if forced or comm.allreduce(not rock.uniform.all()):
                raise InputError(
                    'activation = "wave" needs uniform rock in each cell and no forcing but '
                    "point sources; leave the activation to its default"
                )
            return ~self._at_delta
        tuned = settings.activation or settings.width or settings.weight_range or settings.depth > 1
        rocks, _ = _distinct_rows(comm, self._rocks[rock.uniform])
        if tuned or settings.network is not None or forced or len(rocks) > tuning.MOST_ROCKS:
            return np.zeros_like(self._at_delta)
        suitable = rock.uniform & ~self._at_delta
        if data.initial_u.constant is None or data.initial_velocity.constant != 0:
            # Initial data decay in time, and waves of real frequency follow only a slow decay.
            k = self._recipe.data.wavenumber
            suitable &= (rock.fastest.gamma + rock.fastest.eta * k**2) * self._recipe.duration < 1
        return suitable

    def _plan_waves(self, cells: Ints) -> None:
        """The equation is isotropic, so cells that differ by a rotation can share waves."""
        geometry = self._geometry
        dim = self._geometry.dim
        left, lengths, right = np.linalg.svd(geometry.jacobians[cells])
        sizes = np.log(lengths).mean(axis=1)
        largest = max(geometry.comm.allgather(sizes.max(initial=-np.inf)))
        stretches = right.mT * (np.log(lengths) - sizes[:, None])[:, None] @ right
        sizes = largest + _snap(sizes - largest, tuning.SIZE_STEP)
        stretches = _snap(stretches, tuning.STRETCH_STEP[dim]).reshape(len(cells), dim**2)
        frequencies = self._recipe.data[cells].highest_frequency(self._rock.slowest[cells])
        traits = np.column_stack([self._rocks[cells], sizes, frequencies, stretches])
        keys, index = _distinct_rows(geometry.comm, traits)
        self._frames[cells] = (left @ right).mT / np.exp(sizes)[:, None, None]
        self.plan_of_cell[cells] = len(self.plans) + index
        self.plans += [
            WavePlan(
                recipe=self._recipe,
                rock=Coefficients(*key[:3]),
                size=np.exp(key[3]),
                stretch=expm(key[5:].reshape(dim, dim)),
                data_frequency=key[4],
            )
            for key in keys
        ]

    def _plan_networks(self, cells: Ints, plan: type[NetworkPlan]) -> None:
        geometry = self._geometry
        rock = self._rock
        recipe = replace(self._recipe, threshold=tuning.GENERAL_MARGIN * self._recipe.threshold)
        settings = recipe.settings
        spectrum = recipe.spectrum
        half_sides = np.linalg.norm(geometry.jacobians[cells], axis=1)
        if geometry.reference.is_simplex:  # Its axes turn with the order of its vertices.
            half_sides[:] = np.linalg.norm(geometry.jacobians[cells], 2, axis=(1, 2))[:, None]
        omega = spectrum.highest or 1 / recipe.duration
        # ∇u takes on the detail of the rock, so u needs one degree more, and more for the wave.
        degrees = self._detail[cells]
        phases = np.where(degrees > 0, phase_of_degree(degrees + 2, recipe.threshold), 1e-3)
        detail = phases / half_sides.max(axis=1, initial=0)
        scales = np.column_stack(
            [
                np.abs(rock.slowest.wavenumber(1j * omega))[cells] / omega,
                recipe.data.highest_frequency(rock.fastest)[cells],
                np.maximum(recipe.data.highest_wavenumber(rock.slowest)[cells], detail),
                half_sides,
            ]
        )
        largest = np.max(geometry.comm.allgather(scales.max(axis=0, initial=0)), axis=0)
        ratios = np.divide(scales, largest, out=np.ones_like(scales), where=largest > 0)
        keys, index = _distinct_rows(
            geometry.comm, _snap(np.log(ratios), 2 * tuning.SIZE_STEP, np.ceil)
        )
        activation = "sine" if settings.activation in (None, "wave") else settings.activation
        if settings.network is not None or (settings.depth > 1 and not settings.activation):
            activation = "tanh" if settings.network is None else "network"
        self.plan_of_cell[cells] = len(self.plans) + index
        self.plans += [
            plan(recipe, activation, k[3:], k[0], (k[1], k[2])) for k in largest * np.exp(keys)
        ]

    def _discretisation(
        self, families: Sequence[Family], family_of_cell: Ints
    ) -> SlabDiscretisation:
        geometry = self._geometry
        recipe = self._recipe
        bases = [family.basis for family in families]
        spaces = LocalSpaces(
            bases, family_of_cell, geometry.centres, self._frames, recipe.duration, remembers=True
        )
        # One rule for all cells, so that both sides of a facet integrate alike.
        time_points = max(family.time_points for family in families)
        space_points = max(
            points_for_grids(self._problem, geometry), *(f.space_points for f in families)
        )
        if given := recipe.settings.quadrature:
            time_points = space_points = given
        sampler = Sampler(
            self._problem,
            geometry,
            spaces,
            time_points,
            space_points,
            weighted=self._is_weighted(),
        )
        return SlabDiscretisation(families, spaces, sampler)

    def _is_weighted(self) -> bool:
        """Whether the equation's weight m differs from 1 anywhere."""
        densities = np.append(self._rock.slowest.density, self._rock.fastest.density)
        has_density = self._geometry.comm.allreduce(bool((densities != 1).any()))
        return self._problem.field != "displacement" or bool(has_density)

    def _reduce(self, discretisation: SlabDiscretisation) -> SlabDiscretisation:
        geometry = self._geometry
        comm = self._geometry.comm
        cells = np.flatnonzero(self._rock.uniform & ~self.has_waves & ~self._at_delta)
        offsets = geometry.nodes[cells] - geometry.centres[cells, None]
        scale = max(comm.allgather(geometry.radii.max(initial=0)))
        shapes = _snap(offsets.reshape(len(cells), offsets.shape[1] * geometry.dim) / scale, 1e-9)
        keys, index = _distinct_rows(
            comm,
            np.column_stack(
                [
                    self.plan_of_cell[cells],
                    self._rocks[cells],
                    self._rock.slowest.density[cells],
                    shapes,
                ]
            ),
        )
        if not 0 < len(keys) <= tuning.MOST_REDUCTIONS:
            return discretisation
        # Each kind is reduced once, by the first rank that has one, so that all see one basis.
        example = dict(zip(index.tolist(), cells.tolist(), strict=True))
        earlier = set().union(*comm.allgather(set(example))[: comm.rank])
        mine = [kind for kind in example if kind not in earlier]
        forced = self._problem.data.forcing.constant != 0

        def reduce_kind(kind: int) -> tuple[int, Family]:
            cell = example[kind]
            return kind, reduce_family(
                discretisation.family(cell),
                discretisation.sampler,
                cell,
                forced,
                self._recipe.graded,
            )

        with collective(comm):
            local = threaded(reduce_kind, mine)
        reduced = dict(comm.allreduce(local))
        family_of_cell = self.plan_of_cell.copy()
        family_of_cell[cells] = len(discretisation.families) + index
        families = [*discretisation.families, *(reduced[kind] for kind in range(len(keys)))]
        spaces = replace(
            discretisation.spaces, bases=[f.basis for f in families], basis_of_cell=family_of_cell
        )
        return SlabDiscretisation(families, spaces, replace(discretisation.sampler, spaces=spaces))


def _snap(values: Floats, step: float, whole: Callable[[Floats], Floats] = np.round) -> Floats:
    """Round to multiples of `step`. Values that differ by rounding error stay together."""
    return step * whole(np.round(values / step, 4))


def _distinct_rows(comm: MPI.Comm, rows: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of all ranks, and the index among them of each local row."""
    local, inverse = np.unique(rows + 0.0, axis=0, return_inverse=True)
    parts = [part for part in comm.allgather(local) if len(part)] or [local]
    distinct = np.unique(np.concatenate(parts), axis=0)
    index = {row.tobytes(): position for position, row in enumerate(distinct)}
    return distinct, np.array([index[row.tobytes()] for row in local], dtype=int)[inverse]
