"""Which method runs when none is named, and that programs which never named one still work."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from meshes import box
from problems import LINE, shot

import lrnn_fenics as lrnn
from comparisons import exact, trust_grids
from comparisons.runs import misfit

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

ROCK = (1.5, 1.0, 0.0)
OPEN_LINE = LINE.replace("neumann", "absorbing").replace("end = 0.8", "end = 2.0")


def test_echoes_go_to_the_harmonic_method_and_the_whole_field_is_kept():
    solution = lrnn.solve(shot(box("interval", 6), ROCK, [0.3], [[0.9]], 1.5))
    assert solution.report.settings["name"] == "harmonic"
    assert "echoes" in solution.report.diagnostics["choice"]
    times = np.linspace(0, 1.5, 50)
    expected = exact.uniform(ROCK, [0.3], [[0.55]], (5.0, 0.3), times)
    assert misfit(solution.evaluate(times, [[0.55]]), expected) < 1e-3


def test_initial_data_between_walls_go_to_the_causal_method():
    pluck = lrnn.Problem(
        box("interval", 4),
        0.5,
        material=lrnn.Material(1.0),
        initial_u=lambda x: np.cos(np.pi * x[0]),
    )
    assert lrnn.solve(pluck).report.settings["name"] == "causal"


@pytest.mark.slow
def test_a_generated_box_over_a_rough_grid_gets_smaller_cells_where_they_pay(tmp_path):
    rough = trust_grids.draw(3)
    solution = rough.solve(tmp_path)
    first = lrnn.load_case(tmp_path / "case.toml").mesh_settings["cell_count"]
    assert solution.mesh.topology.index_map(2).size_global > 2 * first
    assert misfit(solution.traces.values, rough.reference(4)) < rough.tolerance


def test_a_pulse_that_reaches_a_padded_side_goes_on_beyond_it(case_file):
    text = OPEN_LINE[: OPEN_LINE.index("[[source]]")] + OPEN_LINE[OPEN_LINE.index("[receivers]") :]
    case = lrnn.load_case(case_file(text), ['initial.u="1.0"'])
    assert lrnn.solve(case.problem, case.method, keep=[]).traces.values == pytest.approx(
        1, abs=1e-3
    )


def test_a_case_with_a_function_of_its_mesh_keeps_that_mesh(case_file):
    case = lrnn.load_case(case_file(OPEN_LINE))
    nothing = fem.Function(fem.functionspace(case.problem.mesh, ("Lagrange", 1)))
    with pytest.warns(lrnn.AccuracyWarning, match="echoes"):
        solution = lrnn.solve(replace(case.problem, initial_u=nothing), lrnn.Causal(), keep=[])
    assert solution.mesh is case.problem.mesh


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda method: replace(method, tolerance=1e-4), "harmonic"),
        (lambda method: replace(method, penalty=1.5), "causal"),
        (lambda method: lrnn.Causal(), "causal"),
    ],
)
def test_a_cases_method_can_be_changed_and_the_mesh_follows(case_file, change, name):
    case = lrnn.load_case(case_file(OPEN_LINE))
    assert isinstance(case.method, lrnn.Causal)
    solution = lrnn.solve(case.problem, change(case.method), keep=[])
    traces = solution.traces
    assert solution.report.settings["name"] == name
    expected = exact.uniform(ROCK, [0.9], traces.positions, (6.0, 0.25), traces.times)
    assert misfit(traces.values, expected) < 1e-3
