"""Padding that reaches its limit of size."""

import numpy as np
import pytest
from scipy import special

import lrnn_fenics as lrnn
from comparisons.runs import misfit
from lrnn_fenics.case import padding

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")]

WIDTH = 0.2
PULSE = f"""
mesh = {{ box = [[-1, -1], [1, 1]] }}
material = {{ speed = 1 }}
time = {{ end = 2.4 }}
boundary = {{ on = "all", type = "absorbing" }}
initial = {{ u = "exp(-(x**2 + y**2) / {WIDTH}**2)" }}
method = {{ name = "causal", tolerance = 3e-3 }}
"""
RECEIVER = "receivers = { positions = [[0.8, 0.0]], interval = 0.02 }"


def solve_with_padding_up_to(depth, path, monkeypatch):
    monkeypatch.setitem(padding._MOST_CELLS, 2, 0)
    monkeypatch.setitem(padding._MOST_SIZES, 2, depth / 2)
    case = lrnn.load_case(path)
    assert max(case.mesh_settings["damping_layers"].values()) == pytest.approx(depth)
    return lrnn.solve(case.problem, case.method, keep=[])


def test_padding_that_is_a_little_too_thin_still_lets_a_pulse_out(case_file, monkeypatch):
    traces = solve_with_padding_up_to(0.85, case_file(PULSE + RECEIVER), monkeypatch).traces
    k = np.linspace(0, 12 / WIDTH, 6000)
    hankel = WIDTH**2 / 2 * k * np.exp(-((k * WIDTH) ** 2) / 4) * special.j0(0.8 * k)
    expected = np.trapezoid(np.cos(np.outer(traces.times, k)) * hankel, k)
    assert misfit(traces.values, expected[:, None]) < 3e-3


@pytest.mark.parametrize("receivers", [RECEIVER, ""], ids=["traces", "field"])
def test_padding_that_is_far_too_thin_is_warned_of(receivers, case_file, monkeypatch):
    with pytest.warns(lrnn.AccuracyWarning, match="echoes"):
        solve_with_padding_up_to(0.2, case_file(PULSE + receivers), monkeypatch)
