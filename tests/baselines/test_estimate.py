"""The baseline's error estimate, and the defaults that come from its dispersion."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import sympy
from meshes import box
from problems import manufactured, t, x, y

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons import trust_exact, trust_runs
from comparisons.trust_scenario import Scenario, Signal, Source


def rod(end, **more):
    source, receivers = Source(np.array([0.7]), Signal(1.0, 1.5)), np.array([[0.25], [1.6]])
    sides = [("dirichlet", "neumann")]
    return Scenario(np.array([2.0]), sides, [(1, 0, 0)], [], [source], receivers, end, 0.05, **more)


def errors(solution, scenario):
    wanted = trust_exact.traces(scenario)
    return np.linalg.norm(solution.traces.values - wanted, axis=0) / np.linalg.norm(wanted, axis=0)


@pytest.mark.parametrize(
    ("degree", "cell_size", "steps", "advice"),
    [(4, 0.1, 1500, "steps are too few"), (2, 0.1, 9000, "higher degree")],
)
def test_coarse_steps_and_cells_are_measured_and_named(degree, cell_size, steps, advice):
    scenario = rod(12.0, cell_size=cell_size)
    with pytest.warns(lrnn.AccuracyWarning, match=advice):
        solution = ipdg_cn.solve(
            trust_runs.in_python(scenario), degree=degree, steps=steps, keep=[]
        )
    ratios = solution.report.trace_estimates / errors(solution, scenario)
    assert ((ratios > 0.7) & (ratios < 3)).all()


@pytest.mark.parametrize("end", [4.0, pytest.param(40.0, marks=pytest.mark.slow)])
def test_the_defaults_meet_the_tolerance_however_long_the_record(end, tmp_path):
    scenario = rod(end, method="ipdg-cn", tolerance=1e-2)
    with warnings.catch_warnings(action="error", category=lrnn.AccuracyWarning):
        solution = trust_runs.solve(scenario, tmp_path)
    assert 1e-2 / 30 < errors(solution, scenario).max() < 1e-2


@pytest.mark.parametrize(("cells", "steps"), [(4, 200), (16, 12)])
def test_without_receivers_it_follows_the_fields_error(cells, steps):
    u = sympy.cos(5 * t) * sympy.sin(3 * x + 0.2) * sympy.cos(4 * y)
    problem = manufactured(box("triangle", cells), u, (1.0, 0.1, 0.0), ("dirichlet",))
    with warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning):
        report = ipdg_cn.solve(problem, steps=steps).report
    assert 1 / 3 < report.error_estimate / report.errors["l2"] < 3


@pytest.mark.parametrize("kind", ["given in Python", "told to have no layer"])
def test_an_echo_from_an_absorbing_side_is_counted(kind, tmp_path):
    source, receivers = Source(np.array([0.7]), Signal(1.0, 1.5)), np.array([[0.3], [1.6]])
    sides, rock = [("absorbing", "absorbing")], (1.0, 0.6, 0.0)
    scenario = Scenario(
        np.array([2.0]), sides, [rock], [], [source], receivers, 5.0, 0.05, cell_size=0.2
    )
    problem = trust_runs.in_python(scenario)
    if kind != "given in Python":
        layers = [f"boundary[{index}].layer=0" for index in (0, 1)]
        problem = ipdg_cn.load_case(trust_runs.write_case(scenario, tmp_path), layers)[0].problem
    with pytest.warns(lrnn.AccuracyWarning, match="echo"):
        solution = ipdg_cn.solve(problem, degree=5, keep=[])
    ratios = solution.report.trace_estimates / errors(solution, scenario)
    assert ((ratios > 1 / 3) & (ratios < 5)).all()


@pytest.mark.parametrize(("method", "gamma"), [("ipdg-cn", 0.0), ("ipdg-cn", 1.0), ("causal", 1.0)])
def test_the_echo_of_a_given_layer_is_measured_for_each_way_of_damping(method, gamma, tmp_path):
    """The baseline's layer reflects even in undamped 1-D rock, where the causal one is exact."""
    scenario = replace(
        rod(9.0, method=method, layer=1.0),
        sides=[("dirichlet", "absorbing")],
        rocks=[(1, gamma, 0)],
    )
    with pytest.warns(lrnn.AccuracyWarning, match="echoes"):
        solution = trust_runs.solve(scenario, tmp_path)
    ratios = solution.report.trace_estimates / errors(solution, scenario)
    assert ((ratios > 0.6) & (ratios < 2)).all()
