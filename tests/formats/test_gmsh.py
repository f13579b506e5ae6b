"""Gmsh's format, written here from its specification, and regions that are not glued."""

import struct

from mpi4py import MPI

import numpy as np
import pytest
from damage import corrupted, cut, refusals
from hypothesis import given
from hypothesis import strategies as st

from lrnn_fenics import AccuracyWarning, InputError
from lrnn_fenics.case.meshes import MESH_KEYS, read_mesh_file
from lrnn_fenics.case.section import Section
from lrnn_fenics.formats.meshes import read_mesh
from lrnn_fenics.geometry.mesh_arrays import box_mesh

pytestmark = pytest.mark.filterwarnings("error")

NAMES = {(2, 1): "left bank", (2, 2): "grès", (1, 1): "west"}
TYPES = {(0, 1): 15, (1, 2): 1, (2, 3): 2, (3, 4): 4}
LAYOUTS = [(version, order) for version in ("2.2", "4.1") for order in (None, "<", ">")]


def gmsh(points, entities, version="4.1", order=None, parametric=False, seed=0):
    """A file's bytes. Each entity is (dimension, physical tags, rows of indices into `points`)."""
    tags = 1 + 7 * np.random.default_rng(seed).permutation(len(points))

    def row(kinds, *values):
        if order:
            return struct.pack(order + kinds, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return b"$%b\n%b%b$End%b\n" % (name, b"".join(rows), b"\n" * bool(order), name)

    names = [f'{dim} {tag} "{name}"\n'.encode() for (dim, tag), name in NAMES.items()]
    data = section(
        b"MeshFormat", f"{version} {int(bool(order))} 8\n".encode(), row("i", 1) * bool(order)
    )
    data += section(b"PhysicalNames", b"%d\n" % len(names), *names) + section(b"Comments", b"1 $\n")
    extra = [0.25, 0.75] * parametric
    if version == "2.2":
        place = [2, 1, *extra] * parametric
        nodes = [
            row("i3d" + "2i2d" * parametric, t, *x, *place)
            for t, x in zip(tags, points, strict=True)
        ]
        elements = [
            row(
                f"{6 + len(cell)}i",
                *((TYPES[dim, len(cell)], 1, 2, 9) if order else (9, TYPES[dim, len(cell)], 2)),
                abs(tag),
                1,
                *tags[cell],
            )
            for dim, physical, cells in entities
            for tag in physical or [0]
            for cell in cells
        ]
        data += section(b"Parametric" * parametric + b"Nodes", b"%d\n" % len(nodes), *nodes)
        return data + section(b"Elements", b"%d\n" % len(elements), *elements)
    listed, blocks = [], []
    for tag, (dim, physical, cells) in enumerate(sorted(entities, key=lambda e: e[0]), 1):
        box, bounds = ([0] * 6, [1, -3]) if dim else ([0] * 3, [])
        kinds = f"i{len(box)}dQ{len(physical)}i" + "Qi" * bool(dim)
        listed.append(row(kinds, tag, *box, len(physical), *physical, *bounds))
        blocks.append(row("3iQ", dim, tag, TYPES[dim, len(cells[0])], len(cells)))
        blocks += [row(f"{1 + len(cell)}Q", 9, *tags[cell]) for cell in cells]
    counts = np.bincount([dim for dim, _, _ in entities], minlength=4)
    nodes = [row("4Q", 1, len(tags), 1, tags.max()), row("3iQ", 2, 1, int(parametric), len(tags))]
    nodes += [row("Q", tag) for tag in tags] + [
        row(f"{3 + len(extra)}d", *x, *extra) for x in points
    ]
    data += section(b"Entities", row("4Q", *counts), *listed) + section(b"Nodes", *nodes)
    return data + section(b"Elements", row("4Q", len(entities), 0, 1, 9), *blocks)


def section_of_two_banks(cells=2):
    """[0, 2] × [0, 1], with a construction line and its end points off to one side."""
    mesh = box_mesh([np.linspace(0, 2, 2 * cells + 1), np.linspace(0, 1, cells + 1)], True)
    points = np.vstack([np.pad(mesh.points, ((0, 0), (0, 1))), [[5, 6, 7], [8, 9, 10]]])
    left, facets = mesh.points[mesh.cells].mean(axis=1)[:, 0] < 1, mesh.boundary[0]
    west = mesh.on_side(0)[facets].all(axis=1)
    return points, [
        (0, [], [[len(points) - 1]]),
        (1, [], [[len(points) - 2, len(points) - 1]]),
        (1, [-1], facets[west]),
        (1, [], facets[~west]),
        (2, [1, 7], mesh.cells[left]),
        (2, [7, -2], mesh.cells[~left]),
    ]


def load(folder, data, **keys):
    (folder / "a.msh").write_bytes(data)
    section = Section({"file": "a.msh", **keys}, "mesh", MESH_KEYS, folder)
    return read_mesh_file(section, MPI.COMM_SELF)


def areas(mesh):
    corners = mesh.points[mesh.cells]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    return {key: sizes[cells].sum() for key, cells in mesh.regions.items()}


@given(
    layout=st.sampled_from(LAYOUTS),
    parametric=st.booleans(),
    cells=st.integers(1, 3),
    axes=st.sampled_from([[0, 1, 2], [0, 2, 1]]),
    scale=st.floats(1e-3, 1e4),
)
def test_any_layout_survives_a_round_trip(tmp_path_factory, layout, parametric, cells, axes, scale):
    points, entities = section_of_two_banks(cells)
    data = gmsh(scale * (points + 3)[:, axes], entities, *layout, parametric, seed=cells)
    mesh = load(tmp_path_factory.mktemp("gmsh"), data)
    expected = {1: 1, 2: 1, 7: 2, "left bank": 1, "grès": 1}
    assert areas(mesh) == pytest.approx({key: scale**2 * area for key, area in expected.items()})
    assert set(mesh.surfaces) == {1, "west", *(("zmin", "zmax") if axes[1] == 2 else ())}
    assert mesh.points[mesh.surfaces["west"], 0].tolist() == [[3 * scale] * 2] * cells


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_is_refused_in_order(tmp_path, layout):
    data = gmsh(*section_of_two_banks(1), *layout)
    assert refusals(tmp_path / "a.msh", read_mesh, cut(data, spare=2)) == 25
    assert refusals(tmp_path / "a.msh", lambda p: load(tmp_path, p.read_bytes()), corrupted(data))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_an_editor_may_have_saved_the_file(tmp_path, encoding):
    text = gmsh(*section_of_two_banks()).decode().replace("\n", " \r\n")
    assert areas(load(tmp_path, text.encode(encoding)))["grès"] == pytest.approx(1)


def test_what_is_left_out_or_renamed_is_said(tmp_path):
    points, entities = section_of_two_banks()
    with pytest.warns(AccuracyWarning, match="along y and z, which the case must call x and y"):
        assert load(tmp_path, gmsh(points[:, [2, 0, 1]], entities)).corners[1].tolist() == [2, 1]
    with pytest.warns(AccuracyWarning, match="Mesh.SaveAll"):
        load(tmp_path, gmsh(points, [(dim, [], rows) for dim, _, rows in entities], "2.2"))
    loose = [(1, [1], entities[1][2]), (1, [4], [[0, 2]])]
    with pytest.warns(AccuracyWarning, match="under 1, 'west', 4 that are no facet"):
        mesh = load(tmp_path, gmsh(points, entities + loose))
    assert {key: len(rows) for key, rows in mesh.surfaces.items()} == {1: 2, "west": 2}


@pytest.mark.parametrize(
    ("cell", "complaint"), [([0, 0, 1], "a node twice"), ([0, 6, 14], "more than two cells")]
)
def test_a_broken_topology_is_refused(tmp_path, cell, complaint):
    points, entities = section_of_two_banks()
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, gmsh(points, [*entities, (2, [1], [cell])]))


def two_blocks(dim, rows, start):
    """Unit blocks with nodes of their own; the second has `rows` and starts at x = `start`."""
    first = box_mesh([np.linspace(0, 1, 3)] * dim, True)
    second = box_mesh(
        [start + np.linspace(0, 1, 3), *[np.linspace(0, 1, rows + 1)] * (dim - 1)], True
    )
    points = np.pad(np.vstack([first.points, second.points]), ((0, 0), (0, 3 - dim)))
    entities = [(dim, [1], first.cells), (dim, [2], second.cells + len(first.points))]
    return gmsh(1000 * points + 5e5, entities)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_regions_whose_nodes_match_are_joined(tmp_path, dim):
    with pytest.warns(AccuracyWarning, match="share no nodes.*joined"):
        mesh = load(tmp_path, two_blocks(dim, 2, 1 + 1e-9))
    assert len(mesh.points) == 5 * 3 ** (dim - 1)
    assert len(load(tmp_path, two_blocks(dim, 2, 1), cracks=True).points) == 2 * 3**dim
    assert len(load(tmp_path, two_blocks(dim, 2, 1.01)).points) == 2 * 3**dim


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("rows", "start"), [(3, 1), (4, 1), (2, 0.9), (2, 0)])
def test_other_regions_that_touch_are_refused(tmp_path, dim, rows, start):
    with pytest.raises(InputError, match=r"(touch or overlap|on top of).*BooleanFragments"):
        load(tmp_path, two_blocks(dim, rows, start))
