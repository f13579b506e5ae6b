"""The series as VTK draws it."""

from xml.etree import ElementTree

import numpy as np
import pytest
from meshes import box
from numpy.polynomial.legendre import legvander2d

import lrnn_fenics as lrnn
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.output import paraview
from lrnn_fenics.output.paraview import write_series


class Ripple:
    def __init__(self, wavenumber):
        self.wavenumber = wavenumber

    def sample(self, times, cells, points):
        return np.cos(self.wavenumber * (points @ [0.8, 0.6]) - times[:, None])


def last_frame(folder, field, material):
    """The arrays of the last frame on two cells, each (cells, nodes, components)."""
    problem = lrnn.Problem(box("quadrilateral", (2, 1), (2.0, 1.0)), 1.0, material=material)
    solution = lrnn.Solution(Geometry(problem.mesh), 1.0, field, None, lrnn.Report({}, 0, {}))
    write_series(solution, np.array([0.0, 1.0]), folder, problem.coefficients)
    arrays = {
        array.get("Name", "points"): np.array(array.text.split(), dtype=float)
        for array in ElementTree.parse(max(folder.glob("*.vtu"))).iter("DataArray")
    }
    nodes = arrays["connectivity"].astype(int).reshape(2, -1)
    return {k: v.reshape(nodes.size, -1)[nodes] for k, v in arrays.items() if v.size >= nodes.size}


@pytest.mark.parametrize(("wavelengths", "most"), [(0.05, 9), (1, 81), (2, 169)])
def test_the_wave_is_right_between_equally_spaced_nodes(tmp_path, wavelengths, most):
    wave = Ripple(2 * np.pi * wavelengths)
    frame = last_frame(tmp_path, wave, lrnn.Material(1.0))
    points, values = frame["points"][..., :2], frame["u"][..., 0]
    assert values.shape[1] <= most
    degree = [round(values.shape[1] ** 0.5) - 1] * 2
    between = np.random.default_rng(0).random((50, 2))
    for nodes, u in zip(points, values, strict=True):
        lattice = (nodes - nodes.min(axis=0)) * degree
        assert lattice == pytest.approx(lattice.round(), abs=1e-9)
        weights = np.linalg.solve(legvander2d(*(2 * lattice / degree - 1).T, degree), u)
        exact = wave.sample(np.ones(1), None, nodes.min(axis=0) + between)[0]
        assert legvander2d(*(2 * between - 1).T, degree) @ weights == pytest.approx(exact, abs=0.01)


def test_the_rock_is_in_the_frames_and_keeps_its_jumps(tmp_path):
    rock = lrnn.Material(lambda x: np.where(x[0] < 1, 1.0, 3.0), gamma=lambda x: x[1])
    frame = last_frame(tmp_path, Ripple(1.0), rock)
    left = frame["points"][..., 0].mean(axis=1) < 1
    assert (frame["speed"][left] == 1).all() and (frame["speed"][~left] == 3).all()
    assert frame["gamma"][..., 0] == pytest.approx(frame["points"][..., 1], abs=1e-6)
    assert "eta" not in frame


def drawn(folder, field, cell_type, tolerance):
    """The error at random points of each VTK cell on the unit square, and their total area."""
    report = lrnn.Report({"tolerance": tolerance}, 0, {})
    solution = lrnn.Solution(Geometry(box(cell_type, 1)), 1.0, field, None, report)
    write_series(solution, np.ones(1), folder)
    arrays = {
        array.get("Name", "points"): np.array(array.text.split(), dtype=float)
        for array in ElementTree.parse(folder / "u_p0_000000.vtu").iter("DataArray")
    }
    cells = arrays["connectivity"].astype(int).reshape(len(arrays["types"]), -1)
    is_triangle = cell_type == "triangle"
    between = np.random.default_rng(0).random((200, 2))
    between = between[between.sum(axis=1) < 1] if is_triangle else between
    sums = np.zeros(3)
    for nodes, u in zip(
        arrays["points"].reshape(-1, 3)[cells, :2], arrays["u"][cells], strict=True
    ):
        edges = nodes[[1, 2 if is_triangle else 3]] - nodes[0]
        local = (nodes - nodes[0]) @ np.linalg.inv(edges)
        degree = round(1 / local[local > 1e-3].min())
        kept = np.indices((degree + 1,) * 2).sum(axis=0).ravel() <= degree * (2 - is_triangle)
        at_nodes = legvander2d(*(2 * local - 1).T, [degree] * 2)[:, kept]
        values = legvander2d(*(2 * between - 1).T, [degree] * 2)[:, kept] @ np.linalg.solve(
            at_nodes, u
        )
        exact = field.sample(np.ones(1), None, nodes[0] + between @ edges)[0]
        area = abs(np.linalg.det(edges)) / (1 + is_triangle)
        sums += area * np.array([np.mean((values - exact) ** 2), np.mean(exact**2), 1])
    return np.sqrt(sums[0] / sums[1]), sums[2]


class Peak:
    def sample(self, times, cells, points):
        return times[:, None] * np.log(np.hypot(*(points - [0.43, 0.37]).T))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("field", [Ripple(2 * np.pi * 6), Peak()])
def test_cells_are_halved_until_the_tolerance_is_kept(tmp_path, field, cell_type):
    error, area = drawn(tmp_path, field, cell_type, tolerance=1e-4)
    assert error < 1e-4
    assert area == pytest.approx(1)


def test_a_series_that_would_be_too_large_says_how_far_off_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(paraview, "_SPARE_NODES", 1000)
    with pytest.warns(lrnn.AccuracyWarning, match=r"1 of ParaView's 1 frames.*about .*evaluate"):
        drawn(tmp_path, Ripple(2 * np.pi * 6), "quadrilateral", tolerance=1e-8)
