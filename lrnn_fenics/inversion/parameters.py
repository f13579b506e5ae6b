"""A problem's rock as arrays that can be changed, and derivatives by them."""

import threading
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Floats, Ints, groups
from lrnn_fenics.problem.fields import Constant, Field
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.material import Material
from lrnn_fenics.problem.moduli import by_coefficients
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import unmasked

ROCK_PARAMETERS = ("speed", "gamma", "eta", "quality", "density")


def regions(problem: Problem) -> list[Material]:
    """The plain materials, in the order in which they were given."""
    found = {id(part): part for material in problem.materials for part in material.regions}
    return sorted(found.values(), key=lambda part: part.rank)


def fields_of(problem: Problem, name: str) -> list[Field]:
    """What a parameter stands for: its grid if it has one, and else its number in each region."""
    if name not in ROCK_PARAMETERS:
        known = ", ".join((*ROCK_PARAMETERS, "wavelet"))
        raise InputError(f"there is no parameter {name!r}; choose from {known}")
    given = [part.given[name] for part in regions(problem) if name in part.given]
    grids: list[Field] = list(dict.fromkeys(field for field in given if isinstance(field, Grid)))
    if not given:
        other = "eta" if name == "quality" else "quality"
        raise InputError(f"the rock is given by {other}, and not by {name}; ask for {other}")
    if len(grids) > 1:
        raise InputError(f"{len(grids)} grids give the {name}; join them into one to vary it")
    formula = next((field for field in given if field.constant is None), None)
    if formula and not grids:
        raise InputError(
            f"{formula.name} is a function, with no values to vary; give it as a grid, or as a "
            "number in each region"
        )
    return grids or given


def grid_of(problem: Problem, name: str) -> Grid | None:
    field = fields_of(problem, name)[0]
    return field if isinstance(field, Grid) else None


def nodes_of(grid: Grid) -> Floats:
    """Their positions, in the grid's shape and then (dim,)."""
    return np.stack(np.meshgrid(*map(grid.lines, range(grid.values.ndim)), indexing="ij"), axis=-1)


def values_of(problem: Problem, name: str) -> Floats:
    """A copy: the grid's values, with x first, or one value for each region."""
    fields = fields_of(problem, name)
    if isinstance(fields[0], Grid):
        return np.array(unmasked(fields[0].values), dtype=float, order="C")
    return np.array([field.constant for field in fields])


def as_values(name: str, given: ArrayLike) -> Floats:
    """A float copy. Nodes of a grid need be finite only where the mesh uses them."""
    try:
        return np.array(unmasked(given), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length ({error})") from error


def with_values(problem: Problem, values: Mapping[str, ArrayLike]) -> Problem:
    """The same problem in other rock. Collective."""
    swaps: dict[tuple[str, int], Field] = {}
    for name, given in values.items():
        fields = fields_of(problem, name)
        array = as_values(name, given)
        first = fields[0]
        if isinstance(first, Grid):
            shape = first.values.shape
            what = "that of its grid, with x first"
        else:
            shape = (len(fields),)
            what = "one for each region"
        if array.shape != shape and not (shape == (1,) and array.size == 1):
            raise InputError(f"{name} has the shape {array.shape}; give {shape}, {what}")
        if isinstance(first, Grid):
            swaps[name, id(first)] = Grid(
                array, first.steps, first.origin, first.name, first.may_vanish
            )
        else:
            for field, value in zip(fields, array.ravel(), strict=True):
                swaps[name, id(field)] = Constant(value, field.name)
    if not swaps:
        return problem
    changed = {id(part): part.swapped(swaps) for part in regions(problem)}
    materials = [material.of_regions(changed) for material in problem.materials]
    if isinstance(problem.material, Mapping):
        return replace(problem, material=dict(zip(problem.material, materials, strict=True)))
    return replace(problem, material=materials[0])


class Collector:
    """Sums derivatives at points into derivatives by the named parameters."""

    def __init__(self, problem: Problem, names: Collection[str]) -> None:
        self._problem = problem
        self._lock = threading.Lock()
        self._fields = {name: fields_of(problem, name) for name in names}
        self._sums = {name: np.zeros(values_of(problem, name).shape) for name in names}

    def deposit(self, cells: Ints, points: Floats, by_moduli: Floats) -> None:
        """Add derivatives (4, cells, n) at points (cells, n, dim). Threads may, side by side."""
        for index, rows in groups(self._problem.material_of_cell[cells]):
            self._add(
                material=self._problem.materials[index],
                cells=cells[rows].repeat(points.shape[1]),
                points=points[rows].reshape(-1, points.shape[2]),
                by_moduli=by_moduli[:, rows].reshape(4, -1),
            )

    def _add(self, material: Material, cells: Ints, points: Floats, by_moduli: Floats) -> None:
        problem = self._problem
        for part, mine, x in material.split(points, cells):
            rock = part.sample(x, cells[mine])
            by_given = part.by_given(rock, by_coefficients(rock, problem.field, by_moduli[:, mine]))
            for name, fields in self._fields.items():
                field = part.given.get(name)
                if field in fields:
                    with self._lock:
                        if isinstance(field, Grid):
                            field.spread(x, by_given[name], self._sums[name])
                        else:
                            self._sums[name][fields.index(field)] += by_given[name].sum()

    def result(self) -> dict[str, Floats]:
        """Collective."""
        return {name: self._problem.mesh.comm.allreduce(sums) for name, sums in self._sums.items()}


class Perturbation:
    """Changes of parameters, as the first-order changes of `moduli` at points.

    It is the transpose of a `Collector`.
    """

    def __init__(self, problem: Problem, changes: Mapping[str, Floats]) -> None:
        self._problem = problem
        self._changes = changes
        self._fields = {name: fields_of(problem, name) for name in changes}

    def __call__(self, cells: Ints, points: Floats) -> Floats:
        """(4, cells, n), at points (cells, n, dim). Threads may call it side by side."""
        found = np.zeros((4, *points.shape[:2]))
        for index, rows in groups(self._problem.material_of_cell[cells]):
            found[:, rows] = self._in(
                material=self._problem.materials[index],
                cells=cells[rows].repeat(points.shape[1]),
                points=points[rows].reshape(-1, points.shape[2]),
            ).reshape(4, len(rows), -1)
        return found

    def _in(self, material: Material, cells: Ints, points: Floats) -> Floats:
        found = np.zeros((4, len(points)))
        for part, mine, x in material.split(points, cells):
            changes = {}
            for name, fields in self._fields.items():
                if (field := part.given.get(name)) in fields:
                    given = self._changes[name]
                    changes[name] = (
                        field.gather(x, given)
                        if isinstance(field, Grid)
                        else given[fields.index(field)]
                    )
            rock = part.sample(x, cells[mine])
            for row, unit in enumerate(np.eye(4)[..., None]):
                slopes = part.by_given(rock, by_coefficients(rock, self._problem.field, unit))
                found[row, mine] = sum(slopes[name] * change for name, change in changes.items())
        return found
