"""Density and the kind of field, in the baseline and in a case's `exact`."""

import numpy as np
import pytest
from meshes import box
from problems import shot

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
each_field = pytest.mark.parametrize("field", ["displacement", "pressure"])

GRADED = """
exact = "(1 + t + t**2) * (2 + x - 3 * x**2)"
mesh = { box = [[0.0], [1.0]], cells = 12 }
time = { end = 0.5 }
material = { speed = "1 + x / 2", gamma = 0.4, eta = "0.1 + x / 5", density = "2 + sin(2 * x)" }
boundary = [{ on = "xmin", type = "dirichlet" }, { on = "xmax", type = "absorbing" }]
"""


@each_field
def test_a_reflection_in_si_units(field):
    rocks = (1500.0, 0.0, 0.0, 1030.0), (2600.0, 0.0, 0.0, 2300.0)
    speed, density = (lambda p, i=i: np.where(p[0] < 200, rocks[0][i], rocks[1][i]) for i in (0, 3))
    material, receivers = lrnn.Material(speed, density=density), [[60.0], [290.0]]
    problem = shot(box("interval", 40, 400.0), material, [130.0], receivers, 0.3, 20.0, field=field)
    traces = ipdg_cn.solve(problem, degree=4, keep=[]).traces
    wanted = exact.layered(rocks, [200.0], [130.0], receivers, (20.0, 0.075), traces.times, field)
    assert misfit(traces.values, wanted) < 1e-3


@each_field
def test_the_forcing_of_an_exact_formula_has_the_weight(field, case_file):
    case, settings = ipdg_cn.load_case(case_file(GRADED), [f"field={field}"])
    assert ipdg_cn.solve(case.problem, **settings).report.errors["l2"] < 1e-7
