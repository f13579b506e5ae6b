"""The initial-boundary value problem."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from lrnn_fenics.errors import InputError, require_number
from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Neumann, Robin, lets_in
from lrnn_fenics.problem.editable import Editable
from lrnn_fenics.problem.fields import Field, FieldLike, FiniteElementField, as_field
from lrnn_fenics.problem.material import FIELDS, Coefficients, Material
from lrnn_fenics.problem.plane_wave import PlaneWave
from lrnn_fenics.problem.sources import PointSource, Receivers
from lrnn_fenics.problem.tags import Tags, assign_by_tag, check_mesh

INTERIOR = -1
SPREADINGS = ("cylindrical", "spherical")


class ExactSolution(Editable):
    """A known solution to measure errors against: u, u_t and each component of ∇u, as f(t, x)."""

    def __init__(self, u: FieldLike, velocity: FieldLike, gradient: Sequence[FieldLike]) -> None:
        self.u = as_field(u, "the exact solution", timed=True)
        self.velocity = as_field(velocity, "the exact velocity", timed=True)
        self.gradient = [as_field(g, "the exact gradient", timed=True) for g in gradient]


@dataclass(frozen=True)
class Data:
    """A problem's distributed data, as fields."""

    forcing: Field
    initial_u: Field
    initial_velocity: Field


@dataclass(eq=False)
class Problem(Editable):
    """m (u_tt + γu_t) − div(m (ξ²∇u + η∇u_t)) = m f on a mesh, for 0 < t < end. Collective.

    Callables follow DOLFINx: x has shape (3, n), and t, where it is passed, shape (n,).
    Each solve reads the problem and its parts as they then are. An assignment is checked at once,
    and is collective; `dataclasses.replace` changes several arguments together.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra. On several ranks it
            needs `GhostMode.shared_facet`.
        end: The final time.
        material: One material, or one for each tag (or tuple of tags) of `cell_tags`.
        boundaries: One condition for the whole boundary, or one for each tag (or tuple of tags)
            of `facet_tags`. Sides left out get ∂u/∂n = 0.
        forcing: f(t, x), besides the point sources.
        initial_u: u(0, x), as f(x).
        initial_velocity: u_t(0, x), as f(x).
        exact: If given, the solution's report has the errors against it.
        field: What u is: "displacement", with m = ρ, or "pressure", with m = 1 / (ρξ²).
        plane_wave: One that comes in through the absorbing sides, in every shot.
        spreading: In 2-D, "cylindrical" for line sources, or "spherical" for points over a section
            of rock that does not vary across it. u is then that in the section.
    """

    mesh: Mesh
    end: float
    _: KW_ONLY
    material: Material | Mapping[Tags, Material]
    boundaries: Condition | Mapping[Tags, Condition] | None = None
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    sources: Sequence[PointSource] = ()
    receivers: Receivers | None = None
    forcing: FieldLike = 0.0
    initial_u: FieldLike = 0.0
    initial_velocity: FieldLike = 0.0
    exact: ExactSolution | None = None
    field: str = "displacement"
    plane_wave: PlaneWave | None = None
    spreading: str = "cylindrical"

    def __post_init__(self) -> None:
        require_number("end", self.end, above=0)
        if self.field not in FIELDS:
            raise InputError(f"field = {self.field!r} is unknown; choose from {', '.join(FIELDS)}")
        check_mesh(self.mesh)
        self.dim: int = self.mesh.topology.dim
        self.data = Data(
            as_field(self.forcing, "the forcing", timed=True),
            as_field(self.initial_u, "the initial u", timed=False),
            as_field(self.initial_velocity, "the initial velocity", timed=False),
        )
        # For each local cell, ghosts included, its index into `materials`.
        self.materials, self.material_of_cell = self._assign_materials()
        # For each local facet of an owned cell, its index into `conditions`, or INTERIOR.
        # The last condition is the default one.
        self.conditions, self.condition_of_facet = self._assign_conditions()
        self._check_functions()
        self._check_plane_wave()
        self._check_spreading()
        self._check_receivers()

    def as_it_is_now(self) -> "Problem":
        """A copy that has caught up with all that was changed in place. Collective."""
        problem = replace(self)
        for field in dict.fromkeys(problem.fields):
            field.refresh()
        for material in problem.materials:
            for region in material.regions:
                region.check()
        for condition in problem.conditions:
            if isinstance(condition, Robin):
                condition.check()
        return problem

    @property
    def fields(self) -> list[Field]:
        """All that it is given by."""
        kappas = [c.kappa for c in self.conditions if isinstance(c, Robin)]
        exact = [self.exact.u, self.exact.velocity, *self.exact.gradient] if self.exact else []
        data = vars(self.data).values()
        return [*data, *self.material_fields, *self.boundary_fields, *kappas, *exact]

    @property
    def material_fields(self) -> list[Field]:
        return [field for material in self.materials for field in material.fields]

    @property
    def boundary_fields(self) -> list[Field]:
        return [condition.value for condition in self.conditions]

    @property
    def has_initial_data(self) -> bool:
        return self.data.initial_u.constant != 0 or self.data.initial_velocity.constant != 0

    @property
    def has_data(self) -> bool:
        """Whether anything but point sources may drive the field."""
        fields = (*vars(self.data).values(), *self.boundary_fields)
        return self.plane_wave is not None or any(field.constant != 0 for field in fields)

    def coefficients(self, x: Floats, cells: Ints) -> Coefficients:
        """ξ, γ, η and ρ, shape (cells, points), at `x` of shape (cells, points, dim).

        The arrays may be read-only views, in which a constant is stored only once.
        """
        labels = self.material_of_cell[cells]
        if len(labels) and (labels == labels[0]).all():
            return self.materials[labels[0]].sample(x, cells[:, None])
        values = np.empty((4, *x.shape[:-1]))
        for index, rows in groups(labels):
            part = self.materials[index].sample(x[rows], cells[rows, None])
            values[:, rows] = part.speed, part.gamma, part.eta, part.density
        return Coefficients(*values)

    def _assign_materials(self) -> tuple[list[Material], Ints]:
        cell_map = self.mesh.topology.index_map(self.dim)
        if isinstance(self.material, Mapping):
            materials = list(self.material.values())
            index = assign_by_tag(self.mesh, self.cell_tags, self.dim, list(self.material))
        else:
            materials = [self.material]
            index = np.zeros(cell_map.size_local + cell_map.num_ghosts, dtype=int)
        for material in materials:
            if not isinstance(material, Material):
                raise InputError(f"material = {material!r} is not valid; give a Material")
        if bare := self.mesh.comm.allreduce(int((index[: cell_map.size_local] < 0).sum())):
            assert self.cell_tags is not None
            local = self.cell_tags.values[index[self.cell_tags.indices] < 0].tolist()
            tags = sorted(set(self.mesh.comm.allreduce(list(set(local)))))
            which = f"with tags {tags}" if tags else "without a tag"
            raise InputError(f"{bare} cells {which} have no material; give every region one")
        return materials, index

    def _assign_conditions(self) -> tuple[list[Condition], Ints]:
        topology = self.mesh.topology
        facet_dim = self.dim - 1
        topology.create_connectivity(facet_dim, self.dim)
        facet_map = topology.index_map(facet_dim)
        index = np.full(facet_map.size_local + facet_map.num_ghosts, INTERIOR)
        exterior = exterior_facet_indices(topology)
        if not isinstance(self.boundaries, Mapping):
            conditions = [] if self.boundaries is None else [self.boundaries]
            index[exterior] = 0
        else:
            conditions = list(self.boundaries.values())
            keys = list(self.boundaries)
            tagged = assign_by_tag(self.mesh, self.facet_tags, facet_dim, keys) if keys else index
            inside = np.delete(tagged[: facet_map.size_local], exterior)
            if wrong := self.mesh.comm.allreduce(np.unique(inside[inside >= 0]).tolist()):
                raise InputError(
                    f"facet tag {keys[min(wrong)]} marks facets inside the mesh; "
                    "boundary conditions go on its outer sides only"
                )
            index[exterior] = np.where(tagged[exterior] < 0, len(conditions), tagged[exterior])
        for condition in conditions:
            if not isinstance(condition, Dirichlet | Robin | Absorbing):
                raise InputError(
                    f"{condition!r} is not a boundary condition; "
                    "give Dirichlet(), Neumann(), Robin(kappa) or Absorbing()"
                )
        return [*conditions, Neumann()], index

    @property
    def is_spherical(self) -> bool:
        return self.spreading == "spherical"

    def _check_spreading(self) -> None:
        if self.spreading not in SPREADINGS:
            known = ", ".join(SPREADINGS)
            raise InputError(f"spreading = {self.spreading!r} is unknown; choose from {known}")
        if self.is_spherical and self.dim != 2:
            raise InputError(
                f"spherical spreading is for sections, and this mesh is {self.dim}-D; leave it out"
            )
        if self.is_spherical and self.has_data:
            raise InputError(
                "spherical spreading is for a field that point sources alone drive; drop the "
                "forcing, the plane wave, the initial data and the boundary values"
            )

    def _check_receivers(self) -> None:
        if self.receivers is None:
            return
        if not isinstance(self.receivers, Receivers):
            raise InputError(f"receivers = {self.receivers!r} is not valid; give a Receivers")
        records = self.receivers.records
        needs_direction = records == "gradient" or (records, self.field) == ("velocity", "pressure")
        if needs_direction != (self.receivers.direction is not None):
            remedy = "give them a direction" if needs_direction else "leave out their direction"
            raise InputError(f"receivers record the {records} of a {self.field} field; {remedy}")
        if records == "velocity" and self.has_initial_data:
            raise InputError("receivers cannot record a velocity after initial data; record u")

    def _check_plane_wave(self) -> None:
        if self.plane_wave is None:
            return
        if not isinstance(self.plane_wave, PlaneWave):
            raise InputError(f"plane_wave = {self.plane_wave!r} is not valid; give a PlaneWave")
        self.plane_wave.direction(self.dim)
        if self.exact is not None or any(map(lets_in, self.conditions)):
            raise InputError(
                "a plane wave sets the values of the absorbing sides itself; leave out their "
                "`value`, and any exact solution"
            )

    def _check_functions(self) -> None:
        for field in self.fields:
            if not isinstance(field, FiniteElementField):
                continue
            if field.function.function_space.mesh._cpp_object is not self.mesh._cpp_object:
                raise InputError(
                    f"{field.name} lives on another mesh; interpolate it onto the problem's"
                )
        if self.exact is not None and len(self.exact.gradient) != self.dim:
            raise InputError(
                f"the exact gradient has {len(self.exact.gradient)} components; give {self.dim}"
            )
