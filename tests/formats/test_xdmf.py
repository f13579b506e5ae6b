"""XDMF files with several sets of tags, in one file or two."""

import meshio
import numpy as np
import pytest
from damage import corrupted, cut, refusals
from dolfinx import mesh as dmesh
from dolfinx.io import XDMFFile
from hypothesis import given
from hypothesis import strategies as st
from meshes import DIMENSION, box

import lrnn_fenics as lrnn
from lrnn_fenics.formats.meshes import read_mesh

CASE = """
mesh = { file = "a.xdmf" }
material = { speed = 1.0 }
time = { end = 0.5 }
"""


def tag_set(mesh, name, dim, rule):
    """Tags from a function of the midpoints; 0 is none."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    every = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    values = rule(dmesh.compute_midpoints(mesh, dim, every).T).astype(np.int32)
    tags = dmesh.meshtags(mesh, dim, every[values > 0], values[values > 0])
    tags.name = name
    return tags


def write(path, mesh, *tag_sets, with_mesh=True, encoding=XDMFFile.Encoding.HDF5):
    with XDMFFile(mesh.comm, path, "w", encoding) as file:
        if with_mesh:
            file.write_mesh(mesh)
        for tags in tag_sets:
            file.write_meshtags(tags, mesh.geometry)


def test_a_number_that_two_sets_use_is_told_apart(case_file, tmp_path):
    mesh = box("quadrilateral", 4)
    write(
        tmp_path / "a.xdmf",
        mesh,
        tag_set(mesh, "seabed", 1, lambda x: (x[1] == 0) + 5 * (x[1] == 1)),
        tag_set(mesh, "quay", 1, lambda x: x[0] == 1),
        tag_set(mesh, "rock", 2, lambda x: 1 + (x[0] > 0.25)),
        tag_set(mesh, "owner", 2, lambda x: 1 + (x[1] > 0.5)),
    )
    file = read_mesh(tmp_path / "a.xdmf")
    assert {key: len(rows) for key, rows in file.surfaces.items()} == {
        **{"seabed": 8, "seabed:1": 4, "seabed:5": 4, 5: 4, "quay": 4, "quay:1": 4}
    }
    assert [len(file.regions[key]) for key in ("rock:1", "rock:2", "owner:1")] == [4, 12, 8]
    for change, complaint in [
        ("boundary = { on = 1, type = 'dirichlet' }", "'seabed:1' or 'quay:1'"),
        ("material.on = [1, 2]", "'rock:1' or 'owner:1'"),
    ]:
        with pytest.raises(lrnn.InputError, match=complaint):
            lrnn.load_case(case_file(CASE), [change])
    case = lrnn.load_case(case_file(CASE), ["boundary = {on = ['quay:1', 5], type = 'dirichlet'}"])
    assert "8 of 16 outer facets" in case.remarks[0]


def test_sets_that_overwrote_each_other_are_refused(tmp_path):
    mesh = box("triangle", 2)
    sets = (tag_set(mesh, "mesh_tags", 1, lambda x, i=i: x[i] == 0) for i in (0, 1))
    write(tmp_path / "a.xdmf", mesh, *sets)
    with pytest.raises(lrnn.InputError, match="a name of its own"):
        read_mesh(tmp_path / "a.xdmf")


@pytest.mark.parametrize("writer", ["tags only", "mesh and tags", "other numbering"])
def test_a_facet_file_adds_to_the_tags_of_the_mesh_and_overrides_them(tmp_path, writer):
    mesh = box("triangle", 2)
    own = tag_set(mesh, "floor", 1, lambda x: (x[1] == 0) + 2 * (x[1] == 1))
    write(tmp_path / "a.xdmf", mesh, own)
    if writer == "other numbering":
        points, lines = [[1.0, 1], [1, 0], [1, 0.5]], [("line", [[0, 2], [2, 1]])]
        meshio.write(tmp_path / "b.xdmf", meshio.Mesh(points, lines, cell_data={"tag": [[2, 2]]}))
    else:
        east = tag_set(mesh, "east", 1, lambda x: 2 * (x[0] == 1))
        write(tmp_path / "b.xdmf", mesh, east, with_mesh=writer == "mesh and tags")
    file = read_mesh(tmp_path / "a.xdmf", tmp_path / "b.xdmf")
    assert file.points[file.surfaces[1], 1].tolist() == [[0, 0]] * 2
    assert file.points[file.surfaces[2], 0].tolist() == [[1, 1]] * 2


def test_a_facet_file_that_would_have_no_effect_is_refused(tmp_path):
    mesh, other = box("triangle", 2), box("triangle", 2, 0.7)
    write(tmp_path / "a.xdmf", mesh)
    write(tmp_path / "b.xdmf", other, tag_set(other, "floor", 1, lambda x: x[1] == 0))
    for name, complaint in (("a.xdmf", "no tags on 1-D facets"), ("b.xdmf", "other nodes")):
        with pytest.raises(lrnn.InputError, match=complaint):
            read_mesh(tmp_path / "a.xdmf", tmp_path / name)


@pytest.mark.parametrize("data_format", ["XML", "HDF", "Binary"])
def test_a_mixed_topology_with_several_attributes(tmp_path, data_format):
    points = np.array([[0.0, 0, 0], [2, 0, 0], [2, 0, 1], [0, 0, 1]])
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    data = {"rock": [[7], [1, 2]], "quality": [[0.1], [0.5, 0.6]], "zone": [[7], [3, 3]]}
    meshio.write(
        tmp_path / "a.xdmf", meshio.Mesh(points, cells, cell_data=data), data_format=data_format
    )
    file = read_mesh(tmp_path / "a.xdmf")
    assert (file.axes, file.points[file.surfaces[7]].tolist()) == ("xz", [[[0, 0], [2, 0]]])
    assert [file.regions[key].tolist() for key in (1, 2, 3)] == [[0], [1], [0, 1]]


@given(
    cell_type=st.sampled_from(list(DIMENSION)),
    cells=st.integers(2, 3),
    encoding=st.sampled_from([XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII]),
)
def test_any_mesh_survives_a_round_trip(tmp_path_factory, cell_type, cells, encoding):
    mesh, dim = box(cell_type, cells), DIMENSION[cell_type]
    regions = tag_set(mesh, "regions", dim, lambda x: 1 + np.floor(cells * x[0]))
    sides = tag_set(mesh, "sides", dim - 1, lambda x: x[0] == 0)
    path = tmp_path_factory.mktemp("xdmf") / "a.xdmf"
    write(path, mesh, regions, sides, encoding=encoding)
    file = read_mesh(path)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
    assert file.points[file.cells] == pytest.approx(nodes, abs=1e-14)
    assert file.regions[2].tolist() == regions.find(2).tolist()
    assert len(file.surfaces[1]) == len(sides.values) and not file.points[file.surfaces[1], 0].any()


def test_damage_is_refused_in_order(tmp_path):
    mesh, path = box("triangle", 2), tmp_path / "a.xdmf"
    write(path, mesh, tag_set(mesh, "a", 1, lambda x: x[0] == 0), encoding=XDMFFile.Encoding.ASCII)
    data = path.read_bytes()
    assert refusals(path, read_mesh, cut(data, spare=2)) == 25
    assert refusals(path, read_mesh, corrupted(data, 200))
    write(path, mesh)
    heavy = path.with_suffix(".h5")
    assert refusals(heavy, lambda _: read_mesh(path), cut(heavy.read_bytes(), 9)) == 9
