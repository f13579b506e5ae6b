"""Gmsh and XDMF files."""

import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from dolfinx.io import XDMFFile
from meshes import box, side_tags
from problems import solve_case

import lrnn_fenics as lrnn
from comparisons.records import EXAMPLES
from lrnn_fenics.geometry.cells import Geometry

DIPPING = EXAMPLES / "dipping.toml"

# Two triangles at z = 0; a tagged point, diagonal and side; three untagged sides; a spare node.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
6
0 1 "corner"
1 1 "floor"
1 2 "fault"
2 1 "sand"
2 2 "shale"
2 3 "rock"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
9 5 5 5
$EndNodes
$Elements
7
1 15 2 1 1 1
2 1 2 1 1 1 2
3 1 2 2 2 1 3
4 2 2 1 1 1 2 3
5 2 2 2 2 1 3 4
6 2 2 3 1 1 2 3
7 2 2 3 2 1 3 4
$EndElements
"""
CASE = """
exact = "t**2 + x*y + x"
mesh = { file = "a.msh" }
material = [{ on = "rock", speed = 1.0 }, { on = 2, speed = 1.0, gamma = 4.0 }]
boundary = { on = "floor", type = "dirichlet" }
time = { end = 0.5 }
method = { activation = "polynomial", width = 15 }
"""


def areas_by_speed(problem):
    geometry = Geometry(problem.mesh)
    cells = np.arange(geometry.owned)
    rule = geometry.cell_rule(cells, 3)
    speeds = problem.coefficients(rule.points, cells).speed
    return {float(speed): rule.weights[speeds == speed].sum() for speed in np.unique(speeds)}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_versions(tmp_path, version, binary):
    shutil.copy(DIPPING, tmp_path)
    meshio.gmsh.write(
        tmp_path / "dipping.msh", meshio.gmsh.read(EXAMPLES / "dipping.msh"), version, binary
    )
    case = lrnn.load_case(tmp_path / "dipping.toml")
    assert areas_by_speed(case.problem) == pytest.approx({1.2: 2.3, 1.9: 1.7})
    assert (case.problem.dim, case.remarks) == (2, [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tagged_points_curves_and_untagged_sides_are_ordinary(case_file, tmp_path, encoding):
    (tmp_path / "a.msh").write_text(SQUARE, encoding, newline="\r\n")
    case = lrnn.load_case(case_file(CASE))
    assert "3 of 4 outer facets (xmin, xmax, ymax) have no condition" in case.remarks[0]
    assert lrnn.solve(case.problem, case.method).report.errors["l2"] < 1e-9


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("boundary.on = fault", "1 facets are interior"),
        ("boundary.on = flor", "did you mean floor.*all, fault, floor"),
        ("boundary.on = corner", "no side of the mesh"),
        ("material[0].on = 7", "Choose from all, rock, sand, shale, 1, 2, 3"),
        ("material[0].on = '1'", "without quotes"),
        ("material[0].on = shale", "1 cells.*have no material.*'sand'"),
        ("mesh.file = b.msh", "b.msh does not exist"),
        ("mesh.cells = 4", "clash"),
    ],
)
def test_wrong_names_are_refused(case_file, change, complaint):
    case_file(SQUARE, "a.msh")
    with pytest.raises(lrnn.InputError, match=complaint):
        lrnn.load_case(case_file(CASE), [change])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (SQUARE[:300], "cannot read"),
        ("not a mesh", "cannot read"),
        (SQUARE.replace("3 1 1 0", "3 1 1 1"), "do not lie along x and y"),
        (SQUARE.replace("7 2 2 3 2 1 3 4", "7 3 2 3 2 1 2 3 4"), "one type only"),
    ],
    ids=["cut short", "text", "bent", "mixed"],
)
def test_bad_files_are_refused(case_file, text, complaint):
    case_file(text, "a.msh")
    with pytest.raises(lrnn.InputError, match=complaint):
        lrnn.load_case(case_file(CASE))


@pytest.mark.parametrize("cell_type", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(case_file, tmp_path, cell_type):
    mesh = box(cell_type, 2)
    dim, cells = mesh.topology.dim, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    left = dmesh.compute_midpoints(mesh, dim, cells)[:, 0] < 0.5
    regions, sides = dmesh.meshtags(mesh, dim, cells, 1 + left.astype(np.int32)), side_tags(mesh)
    regions.name, sides.name = "rock", "sides"
    with XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(regions, mesh.geometry)
        file.write_meshtags(sides, mesh.geometry)
    changes = ["mesh.file = a.xdmf", "boundary.on = [1, 2]"]
    assert solve_case(case_file(CASE), *changes).report.errors["l2"] < 1e-8
    case = lrnn.load_case(case_file(CASE), [*changes, "material[1].speed = 3"])
    assert areas_by_speed(case.problem) == pytest.approx({1.0: 0.5, 3.0: 0.5})


def test_xdmf_from_meshio_with_curved_cells_and_a_facet_file(case_file, tmp_path):
    corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
    points = np.array([*corners, [0.5, -0.15], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 0.5]])
    triangles = [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(points, triangles, cell_data={"tag": [[2, 1]]}))
    meshio.write(
        tmp_path / "b.xdmf", meshio.Mesh(points, [("line3", [[0, 1, 4]])], cell_data={"tag": [[5]]})
    )
    changes = [
        "mesh = {file = 'a.xdmf', facet_file = 'b.xdmf'}",
        "boundary.on = 5",
        "material[0].on = all",
    ]
    assert solve_case(case_file(CASE), *changes, "method.quadrature = 6").report.errors["l2"] < 1e-8
    case = lrnn.load_case(case_file(CASE), [*changes, "material[1].speed = 3"])
    assert areas_by_speed(case.problem) == pytest.approx({1.0: 0.5, 3.0: 0.6})


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.mesh"])
def test_vtk_and_medit(case_file, tmp_path, name):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [3, 0, 0], [3, 1, 0]])
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3], [1, 4, 5, 2]])]
    meshio.write(tmp_path / name, meshio.Mesh(points, cells, cell_data={"tag": [[5], [1, 2]]}))
    changes = [f"mesh.file = {name}", "boundary.on = 5", "material[0].on = 1"]
    case = lrnn.load_case(case_file(CASE), [*changes, "material[1].speed = 3"])
    assert areas_by_speed(case.problem) == pytest.approx({1.0: 1, 3.0: 2})
    assert "5 of 6 outer facets" in case.remarks[0]
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:150])
    with pytest.raises(lrnn.InputError, match=name):
        lrnn.load_case(case_file(CASE), changes)


@pytest.mark.slow
def test_loading_a_mesh_needs_neither_gmsh_nor_pytorch():
    script = f"import sys, lrnn_fenics; lrnn_fenics.load_case({str(DIPPING)!r})\n"
    script += "print(sorted({'gmsh', 'meshio', 'torch'} & set(sys.modules)))"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        == "[]\n"
    )
