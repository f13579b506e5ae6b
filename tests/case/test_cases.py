"""Case files: what they mean, and how bad ones are refused."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from meshes import box, side_tags
from problems import LINE, SQUARE, solve_case

import lrnn_fenics as lrnn
from lrnn_fenics.geometry.cells import Geometry

SIDE = "boundary = [{on = 'xmin', type = 'dirichlet'}]"


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["time.ned = 1"], "unknown key time.ned; did you mean end"),
        (["format = 2"], "upgrade"),
        (["time.end = -1"], "time.end = -1 is too small"),
        (["time.end = nan"], "time.end = nan is not a finite number"),
        (["time.end = true"], "time.end = True is not a finite number"),
        (["time.slabs = 2.5"], "time.slabs = 2.5 is not valid"),
        (["time = 3"], "time = 3 is not a table"),
        (["mesh.box = [[0, 0], [0, 1]]"], "is empty"),
        (["mesh.cells = [4]"], "has 1 entries"),
        (["mesh.cell_type = hexahedron"], "Choose from quadrilateral, triangle"),
        (["material.speed = 0"], r"material\[0\].speed is 0; speed must be above 0"),
        (["material.speed = '1 - x'"], r"1 - x.* is -.* at x = \("),
        (["material.gamma = -2"], "gamma must be 0 or more"),
        (["material.speed = '1 + t'"], "uses 't'"),
        (["material.where = 'x < 1'"], "no material covers the point"),
        (["material.quality = 30"], "eta and quality"),
        (["material = {rock = 'water-saturated'}"], "length_unit is missing"),
        (["material = {rock = 'dry sandstone', length_unit = 'm'}"], "did you mean dry-sandstone"),
        (["boundary.type = robin"], "no meaning on a robin side"),
        (["boundary.on = zmin"], "no side of the mesh"),
        (["boundary = {on = 'all', type = 'robin', kappa = -1}"], "feeds energy in"),
        (
            ["boundary = [{on = 'all', type = 'neumann'}, {on = 'ymin', type = 'dirichlet'}]"],
            "two conditions",
        ),
        (["source.position = [3, 1]"], r"source 0 at \(3, 1\) is outside the mesh, which spans"),
        (["source.position = [1, 1, 1]"], "does not fit a 2-D mesh"),
        (["source.position = ['1', '1']"], "without quotes"),
        (["source.position = [0, 1]", SIDE], "Dirichlet side, where it is silent"),
        (["source.wavelet = riker"], "did you mean ricker"),
        (["receivers.positions = [[1, 1], [1, 1700]]"], "receiver 1 at .* is outside"),
        (
            ["receivers.positions = [[1, 1], [1, 1.7]]", "boundary.layer = 0.5"],
            "receiver 1 at .* is outside",
        ),
        (["receivers.positions = [[1], [1]]"], "does not fit a 2-D mesh"),
        (["initial.u = '1 + x'", SIDE], "is 1 at .* contradicts the Dirichlet value 0"),
        (["exact = 'x'", SIDE], "exact and source clash"),
        (["method.name = c2"], "Choose from causal, dg, c0, c1, harmonic"),
        (["method.activation = relu"], "activation = 'relu' is unknown"),
        (["method.tolerance = 0"], "tolerance = 0 is too small"),
        (["method.activation = wave", "forcing = 'x'"], "needs uniform rock"),
        (["source.3.delay = 1"], "has 1 entries"),
        (["tolerance"], "is not KEY=VALUE"),
        (["mesh.cells = [100000, 100000]"], "10,000,000,000 cells needs about .* GiB"),
        (["material.speed = 1.5e-4", "material.eta = 0"], "GiB.*same units"),
        (["method.width = 1000000"], "GiB"),
        (["method.quadrature = 5000"], "GiB"),
        (["time.slabs = 10000000000"], "GiB"),
        (["receivers.interval = 1e-12"], "GiB.*longer interval"),
        (["method.name = dg", "mesh.cells = 60"], "GiB.*the causal method"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_bad_input_is_refused(case_file, changes, complaint):
    with pytest.raises(lrnn.InputError, match=complaint):
        solve_case(case_file(SQUARE), *changes)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["mesh.cells = 1", "method.width = 20"], "too few cells per wavelength.*use cells of"),
        (["time.slabs = 1", "method.width = 20"], "too few slabs"),
        (["mesh.cells = 8", "method.width = 15"], "estimated error .* exceeds the tolerance"),
        (
            ["source.delay = 0.1", "method.width = 50"],
            r"cut off at t = 0, at .*%.*add 0\.09\d* to its delay",
        ),
        (["source.delay = 250"], "is zero from t = 0 to 0.8"),
        (["source = []"], "nothing drives the field"),
        (
            ["receivers.positions = [0, 1]", SIDE],
            "receiver 0 .* Dirichlet side, where it is silent",
        ),
        (
            ["material.speed = '1 + x'", "receivers.positions = [0.901]", "method.name = causal"],
            "their traces are rough",
        ),
    ],
    ids=lambda value: str(value)[:50],
)
@pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
def test_doubtful_input_gets_a_warning(case_file, changes, complaint):
    with pytest.warns(lrnn.AccuracyWarning, match=complaint):
        solve_case(case_file(LINE), *changes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_resaved_case_file_reads_the_same(tmp_path, encoding):
    (tmp_path / "a.toml").write_text('title = "Grès"' + LINE, encoding, newline="\r\n")
    case = lrnn.load_case(tmp_path / "a.toml")
    assert (case.title, case.problem.end) == ("Grès", 0.8)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('title = "Grès"'.encode("cp1252"), "line 1.*save the file as UTF-8"),
        (b"[time]\nend = 0,8", "line 2.*decimal points"),
    ],
)
def test_an_unreadable_case_file_is_located(tmp_path, content, complaint):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(lrnn.InputError, match=f"a.toml.*{complaint}"):
        lrnn.load_case(tmp_path / "a.toml")


def test_a_setting_of_another_method_gets_a_remark(case_file):
    case = lrnn.load_case(case_file(LINE), ["method.collocation = 9"])
    assert case.remarks == ["the causal method has no use for method.collocation"]


def test_presets_quality_and_later_entries(case_file):
    entries = """material = [
        {speed = 2000, quality = 50, reference_frequency = 10},
        {where = 'x > 1', rock = 'water-saturated', length_unit = 'm'},
        {where = 'x > 1.5', rock = 'dry-sandstone', length_unit = 'km'}]"""
    problem = lrnn.load_case(case_file(LINE), [entries]).problem
    rock = problem.coefficients(np.array([[[0.5], [1.2], [1.7]]]), np.array([0]))
    assert rock.speed[0] == pytest.approx([2000, 1470, 1.19])
    assert rock.gamma[0] == pytest.approx([0, 90, 56])
    assert rock.eta[0] == pytest.approx([2000**2 / (2 * np.pi * 10 * 50), 0.2, 5.6e-8])


@pytest.mark.parametrize("cells", [[], ["mesh.cells = [3, 5]"]])
def test_boxes_have_faces_on_thin_beds(case_file, cells):
    bed = "[[material]]\nwhere = 'abs(2*y - 1) < 2e-6 and x > 0.3'\nspeed = 2"
    nodes = lrnn.load_case(case_file(SQUARE + bed), cells).problem.mesh.geometry.x
    for axis, coordinate in ((0, 0.3), (1, 0.5 - 1e-6), (1, 0.5 + 1e-6)):
        assert np.abs(nodes[:, axis] - coordinate).min() < 1e-13


@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron"])
def test_a_damping_layer_lies_outside_the_box_and_other_sides_go_on_along_it(case_file, cell_type):
    text = f"""
        mesh = {{ box = [[0, 0, 0], [1, 1, 1]], cells = 2, cell_type = "{cell_type}" }}
        material = {{ speed = "1 + x" }}
        boundary = [
            {{ on = "zmin", type = "dirichlet" }},
            {{ on = ["xmax", "ymin"], type = "absorbing", layer = 1 }},
        ]
        time = {{ end = 1 }}
    """
    problem = lrnn.load_case(case_file(text)).problem
    geometry, areas = Geometry(problem.mesh), {}
    cells = np.arange(geometry.owned)
    for facet, labels in enumerate(problem.condition_of_facet[geometry.facets].T):
        for label, area in zip(
            labels, geometry.facet_rule(cells, facet, 1).weights[:, 0], strict=True
        ):
            kind = type(problem.conditions[label]).__name__ if label >= 0 else "interior"
            areas[kind] = areas.get(kind, 0) + area
    del areas["interior"]
    assert areas == pytest.approx({"Dirichlet": 4, "Absorbing": 4, "Neumann": 8})
    assert problem.coefficients(geometry.nodes, cells).speed.max() == pytest.approx(2)


def test_layers_go_only_where_an_echo_could_arrive(case_file):
    path = case_file(SQUARE.replace("layer = 0", ""))
    assert not lrnn.load_case(path).mesh_settings["damping_layers"]
    near_the_top = lrnn.load_case(path, ["source.position = [0.8, 0.2]", "method.name = causal"])
    assert list(near_the_top.mesh_settings["damping_layers"]) == ["ymin"]


def test_the_python_interface_refuses_bad_input():
    mesh, rock = box("triangle", 2), lrnn.Material(1.0)
    problem = lrnn.Problem(
        mesh, 1.0, material=rock, facet_tags=side_tags(mesh), initial_velocity=1.0
    )
    elsewhere = fem.Function(fem.functionspace(box("triangle", 2), ("DG", 0)))
    for change, complaint in [
        (
            {"boundaries": {9: lrnn.Dirichlet()}},
            r"no facet has the tag 9; the tags are \[1, 2, 3, 4\]",
        ),
        ({"boundaries": {1: lrnn.Dirichlet(), (1, 2): lrnn.Neumann()}}, "two conditions"),
        ({"boundaries": lrnn.Dirichlet}, "not a boundary condition"),
        ({"material": {1: rock}}, "no cell_tags"),
        ({"initial_u": elsewhere}, "another mesh"),
        ({"forcing": lambda x: x[0]}, r"called as f\(t, x\)"),
        ({"initial_u": lambda x: x}, "one value for each column"),
        ({"forcing": lambda t, x: np.where(t > 0.5, np.nan, 0)}, "is nan at x = .* t = 0.5"),
        ({"sources": [lrnn.PointSource([0.5], lrnn.Ricker(2.0))]}, "1 coordinates in a 2-D mesh"),
    ]:
        with pytest.raises(lrnn.InputError, match=complaint):
            lrnn.solve(replace(problem, **change), lrnn.Causal(width=10, slabs=8))
