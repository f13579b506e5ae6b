"""The [[material]] entries of a case."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.case.section import Section, suggestion
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.grids import FORMATS, Hints, read_grid
from lrnn_fenics.geometry.mesh_arrays import Groups, MeshArrays
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, label_rows
from lrnn_fenics.problem.fields import ANY_CELL, Field
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.material import ROCKS, UNITS_PER_KILOMETRE, Coefficients, Material

_COEFFICIENTS = ("speed", "gamma", "eta", "quality")
_KEYS = (*_COEFFICIENTS, "density", "reference_frequency", "rock", "length_unit", "on", "where")
_GRID_KEYS = ("file", "spacing", "origin", "shape", "axes", "variable", "format")


@dataclass(frozen=True)
class Entry:
    section: Section
    material: Material
    where: Field | None


class Overlay(Material):
    """Entries laid over each other in order. Beyond `corners`, the rock at the edge goes on."""

    def __init__(self, entries: Sequence[Entry], corners: tuple[Floats, Floats]) -> None:
        self._entries = entries
        self._corners = corners

    def _arguments(self) -> dict[str, Any]:
        return {}

    @property
    def fields(self) -> tuple[Field, ...]:
        conditions = [entry.where for entry in self._entries if entry.where]
        coefficients = [field for entry in self._entries for field in entry.material.fields]
        return (*conditions, *coefficients)

    @property
    def regions(self) -> Sequence[Material]:
        return [entry.material for entry in self._entries]

    def of_regions(self, regions: Mapping[int, Material]) -> Material:
        entries = [replace(e, material=regions[id(e.material)]) for e in self._entries]
        return Overlay(entries, self._corners)

    def _inside(self, x: Floats) -> Floats:
        low, high = self._corners
        low, high = low + 1e-12 * (high - low), high - 1e-12 * (high - low)
        inside = x
        # Axis by axis, since NumPy is slow on rows of two or three numbers.
        for axis, line in enumerate(np.moveaxis(x, -1, 0)):
            if line.min(initial=np.inf) < low[axis] or line.max(initial=-np.inf) > high[axis]:
                if inside is x:
                    inside = x.astype(float)
                np.clip(line, low[axis], high[axis], out=inside[..., axis])
        return inside

    def split(self, x: Floats, cells: Ints) -> Iterator[tuple[Material, Flags, Floats]]:
        x = self._inside(x)
        bare = np.ones(cells.shape, dtype=bool)
        for entry in reversed(self._entries):
            mine = bare & (entry.where(0.0, x, cells) != 0) if entry.where else bare
            if mine.any():
                yield entry.material, mine, x[mine]
            bare = bare & ~mine
        if bare.any() and (cells != ANY_CELL).any():
            raise InputError(
                f"no material covers the point {format_point(x[bare][0])}; "
                "start with a [[material]] that has no `where`, or widen a condition"
            )

    def sample(self, x: Floats, cells: Ints) -> Coefficients:
        if self._entries[-1].where is None:
            return self._entries[-1].material.sample(self._inside(x), cells)
        cells = np.broadcast_to(cells, x.shape[:-1])
        values = np.ones((4, *cells.shape))
        for material, mine, points in self.split(x, cells):
            values[:, mine] = list(vars(material.sample(points, cells[mine])).values())
        return Coefficients(*values)


def read_materials(document: Section, dim: int, upward: bool | None) -> list[Entry]:
    entries: list[Entry] = []
    for section in document.sections("material", _KEYS):
        section.exclude("rock", *_COEFFICIENTS, "reference_frequency")
        with section.blame():
            density = _coefficient(section, "density", dim, upward) if "density" in section else 1.0
            if "rock" in section or "length_unit" in section:
                rock = section.choice("rock", ROCKS)
                unit = section.choice("length_unit", UNITS_PER_KILOMETRE)
                material = Material.rock(rock, unit, density=density)
            else:
                section.get("speed")
                given = [key for key in _COEFFICIENTS if key in section]
                fields = {key: _coefficient(section, key, dim, upward) for key in given}
                frequency = section.table.get("reference_frequency")
                material = Material(**fields, reference_frequency=frequency, density=density)
        where = None
        if "where" in section:
            where = Formula(section.text("where"), section.path("where"), AXES[:dim])
        entries.append(Entry(section, material.ranked(len(entries)), where))
    if not entries:
        raise InputError("there is no [[material]]; add one, with a speed or a rock")
    return entries


def _coefficient(section: Section, key: str, dim: int, upward: bool | None) -> Field:
    if not isinstance(section.get(key), dict):
        return section.field(key, AXES[:dim])
    grid = section.section(key, _GRID_KEYS)
    with grid.blame():
        file = read_grid(grid.file("file"), _hints(grid, dim, upward))
    name = f"{grid.name} ({grid.text('file')})"
    may_vanish = key in ("gamma", "eta")
    return Grid(file.values, file.spacing, file.origin, name, may_vanish=may_vanish)


def _hints(grid: Section, dim: int, upward: bool | None) -> Hints:
    spacing = grid.array("spacing") if "spacing" in grid else None
    if spacing is not None:
        spacing = grid.point("spacing", dim) if spacing.ndim else np.full(dim, spacing)
        if (spacing <= 0).any():
            raise grid.error("spacing", "is not valid; give distances above 0")
    orders = ["".join(order) for order in permutations("xyz", dim)]
    return Hints(
        dim=dim,
        shape=grid.counts("shape", dim) if "shape" in grid else None,
        spacing=spacing,
        origin=grid.point("origin", dim) if "origin" in grid else None,
        axes=grid.choice("axes", orders) if "axes" in grid else None,
        variable=grid.text("variable") if "variable" in grid else None,
        format=grid.choice("format", FORMATS) if "format" in grid else None,
        upward=upward,
    )


def named(section: Section, known: Groups, kind: str) -> list[tuple[str | int, Ints]]:
    """The groups that `on` names."""
    given = section.get("on")
    wanted = given if isinstance(given, list) else [given]
    if not wanted:
        raise section.error("on", "is empty; name something, or delete the entry")
    for key in wanted:
        if type(key) not in (str, int) or key not in known:
            sets = [name for name in known if str(name).endswith(f":{key}")]
            if len(sets) > 1:
                raise section.error(
                    "on",
                    f"names {key!r}, which several sets of tags use for different {kind}s; write "
                    f"{' or '.join(map(repr, sets))}, or list them all",
                )
            choices = sorted(map(str, known), key=lambda name: (name.isdigit(), name))
            if str(key) in choices:
                hint = "write tags without quotes"
            else:
                hint = suggestion(str(key), choices)
            raise section.error("on", f"names {key!r}, which is no {kind} of the mesh; {hint}")
    return [(key, known[key]) for key in wanted]


def assign_materials(entries: Sequence[Entry], mesh: MeshArrays) -> tuple[list[Material], Ints]:
    """One material for each combination of entries, and each cell's index among them."""
    everything: Groups = {"all": np.arange(len(mesh.cells))}
    applies = np.ones((len(mesh.cells), len(entries)), dtype=bool)
    for column, entry in zip(applies.T, entries, strict=True):
        if "on" in entry.section:
            groups = named(entry.section, everything | mesh.regions, "region")
            column[:] = np.isin(everything["all"], np.concatenate([cells for _, cells in groups]))
    bare = ~applies.any(axis=1)
    if bare.any():
        regions = [key for key, cells in mesh.regions.items() if bare[cells].any()]
        where = format_point(mesh.points[mesh.cells[bare][0]].mean(axis=0))
        raise InputError(
            f"{bare.sum()} cells, the first at {where}, have no material (their names and tags: "
            f"{', '.join(map(repr, regions)) or 'none'}); add a [[material]] for them"
        )
    labels = label_rows(applies)
    materials: list[Material] = [
        Overlay([e for e, on in zip(entries, applies[cell], strict=True) if on], mesh.corners)
        for cell in np.unique(labels, return_index=True)[1]
    ]
    return materials, labels
