"""The [[boundary]] entries of a case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.case.formula import AXES
from lrnn_fenics.case.materials import named
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.mesh_arrays import SIDES, Groups, MeshArrays
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.linalg.rows import find_rows
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Neumann, Robin

LEFT_OUT = -1


@dataclass(frozen=True)
class Side:
    section: Section
    condition: Condition


def read_sides(document: Section, dim: int) -> list[Side]:
    sides = []
    for section in document.sections("boundary", ("on", "type", "value", "kappa", "layer")):
        kind = section.choice("type", ("dirichlet", "neumann", "robin", "absorbing"))
        for key, owner in (("kappa", "robin"), ("layer", "absorbing")):
            if key in section and kind != owner:
                raise section.error(key, f"has no meaning on a {kind} side; delete it")
        for key in ("value", "layer"):
            if key in section and "exact" in document:
                raise section.error(key, "clashes with `exact`, which fixes the data; delete one")
        value = section.field("value", ("t", *AXES[:dim]))
        condition: Condition
        with section.blame():
            if kind == "robin":
                section.get("kappa")
                condition = Robin(section.field("kappa", AXES[:dim]), value)
            elif kind == "absorbing":
                condition = Absorbing(value, layer=section.table.get("layer", 0.0))
            else:
                condition = Dirichlet(value) if kind == "dirichlet" else Neumann(value)
        sides.append(Side(section, condition))
    return sides


def surfaces(mesh: MeshArrays) -> Groups:
    """The mesh's own names and tags, with "all" and the faces of its bounding box."""
    facets, _ = mesh.boundary
    flat = {SIDES[s]: facets[mesh.on_side(s)[facets].all(axis=1)] for s in range(2 * mesh.dim)}
    return {
        "all": facets,
        **{name: rows for name, rows in flat.items() if len(rows)},
    } | mesh.surfaces


def assign_sides(sides: Sequence[Side], mesh: MeshArrays) -> Ints:
    """For each outer facet, its index in `sides`, or LEFT_OUT."""
    facets, _ = mesh.boundary
    known = surfaces(mesh)
    labels = np.full(len(facets), LEFT_OUT)
    for index, side in enumerate(sides):
        for key, rows in named(side.section, known, "side"):
            found = find_rows(rows, facets)
            if (found < 0).any():
                where = format_point(mesh.points[rows[found < 0][0]].mean(axis=0))
                raise side.section.error(
                    "on",
                    f"names {key!r}, of which {(found < 0).sum()} facets are interior, the first "
                    f"at {where}; conditions go on outer sides only, and interfaces need none",
                )
            if (taken := (labels[found] != LEFT_OUT) & (labels[found] != index)).any():
                where = format_point(mesh.points[rows[taken][0]].mean(axis=0))
                raise InputError(
                    f"{sides[labels[found][taken][0]].section.name} and {side.section.name} give "
                    f"two conditions to {taken.sum()} facets of {key!r}, the first at {where}; "
                    "list each side under one of them only"
                )
            labels[found] = index
    return labels


def describe_left_out(labels: Ints, mesh: MeshArrays) -> str:
    """A remark on the sides that have no condition, or nothing."""
    if not (left_out := labels == LEFT_OUT).any():
        return ""
    names = []
    for key, rows in surfaces(mesh).items():
        found = find_rows(rows, mesh.boundary[0])
        if (found >= 0).all() and left_out[found].all() and key != "all":
            names.append(str(key))
    listed = f" ({', '.join(names)})" if names else ""
    return (
        f"{left_out.sum()} of {len(labels)} outer facets{listed} have no condition and are Neumann"
    )
