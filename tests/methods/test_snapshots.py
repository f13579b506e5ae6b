"""`to_function`, against fields that are known in closed form."""

import re
import warnings

import numpy as np
import pytest
from dolfinx import geometry
from meshes import DIMENSION, box, scrambled
from problems import manufactured, shot, smooth

import ipdg_cn
import lrnn_fenics as lrnn
from lrnn_fenics.geometry.cells import Geometry

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")


class Formula:
    def __init__(self, u):
        self.u = u

    def sample(self, times, cells, points):
        return self.u(times[:, None], points)


def solution_of(u, mesh, tolerance):
    report = lrnn.Report({"tolerance": tolerance}, 0, {})
    return lrnn.Solution(Geometry(mesh), 1.0, Formula(u), None, report)


def misfit(function, exact, count=1500):
    """Relative, at random points of the unit box."""
    mesh = function.function_space.mesh
    dim = mesh.topology.dim
    points = np.random.default_rng(0).random((count, 3)) * (np.arange(3) < dim)
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim), points)
    hits = geometry.compute_colliding_cells(mesh, near, points)
    right = exact(points[:, :dim])
    got = function.eval(points, hits.array[hits.offsets[:-1]])[:, 0]
    return np.linalg.norm(got - right) / np.linalg.norm(right)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_a_wave_that_sharpens_keeps_the_tolerance_in_one_space(cell_type, tolerance):
    dim = DIMENSION[cell_type]
    wavenumber = {1: 60, 2: 25, 3: 5}[dim]

    def wave(t, x):
        return np.exp(-3 * t) * np.cos(wavenumber * t * (x @ [0.8, 0.5, 0.3][:dim]) - 1)

    solution = solution_of(wave, scrambled(cell_type, 2), tolerance)
    functions = {t: solution.to_function(t) for t in (0.0, 0.37, 0.98)}
    for t, function in functions.items():
        assert function.function_space is functions[0.0].function_space
        assert function.function_space.mesh is solution.mesh
        assert misfit(function, lambda x, t=t: wave(t, x), count=300) < tolerance


def test_a_kink_inside_a_cell_keeps_the_tolerance():
    solution = solution_of(lambda t, x: np.abs(x[:, 0] - 0.3) + 0 * t, box("interval", 2), 1e-3)
    assert misfit(solution.to_function(0.5), lambda x: np.abs(x[:, 0] - 0.3)) < 1e-3


@pytest.mark.slow
def test_a_singular_field_warns_of_its_error_and_leaves_other_times_right_and_cheap():
    def field(t, x):
        return np.cos(6 * x[:, 0]) + (t < 0.5) * np.log(np.hypot(*(x - [0.43, 0.37]).T))

    solution = solution_of(field, box("quadrilateral", 3), 1e-4)
    with pytest.warns(lrnn.AccuracyWarning, match="point source.*evaluate") as heard:
        early = solution.to_function(0.2)
    said = float(re.search(r"about (\S+),", str(heard[0].message))[1])
    assert said / 3 < misfit(early, lambda x: field(0.2, x), count=20_000) < 3 * said
    late = solution.to_function(0.8)
    assert misfit(late, lambda x: field(0.8, x)) < 1e-4
    assert late.function_space.element.basix_element.degree < 24  # Half of the highest.


def test_a_given_degree_interpolates_and_silence_is_no_error():
    def wave(t, x):
        return t * np.cos(30 * x[:, 0])

    function = solution_of(wave, box("triangle", 2), 1e-6).to_function(1.0, degree=2)
    nodes = function.function_space.tabulate_dof_coordinates()
    assert function.x.array == pytest.approx(wave(1.0, nodes), abs=1e-12)
    silent = solution_of(lambda t, x: 0 * wave(t, x), box("triangle", 2), 1e-6)
    assert not silent.to_function(0.5).x.array.any()


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, [0.9]])
@pytest.mark.parametrize(
    "solve",
    [
        lambda problem, keep: lrnn.solve(problem, lrnn.Causal(tolerance=1e-4), keep=keep),
        lambda problem, keep: lrnn.solve(problem, lrnn.Harmonic(tolerance=1e-4), keep=keep),
        lambda problem, keep: ipdg_cn.solve(problem, degree=10, tolerance=1e-2, keep=keep),
    ],
)
def test_each_method_keeps_its_tolerance_also_once_saved(solve, keep, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # The cells are too large for the baseline.
        solution = solve(shot(box("interval", 4), (0.5, 0.0, 0.0), [0.43], [[0.5]], 1.0), keep)
    lrnn.save_solution(solution, tmp_path / "a.h5")
    for each in (solution, lrnn.load_solution(tmp_path / "a.h5")):
        error = misfit(each.to_function(0.9), lambda x: solution.evaluate(0.9, x))
        assert error < solution.report.settings["tolerance"]


def test_a_time_that_was_not_kept_is_named():
    solution = lrnn.solve(manufactured(box("interval", 2), smooth(1)), keep=[])
    with pytest.raises(lrnn.InputError, match=r"t = 0\.3 was not kept"):
        solution.to_function(0.3)
