"""Fields that do not start from rest, against d'Alembert's solution and sums of modes."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import sympy
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import box, scrambled
from problems import manufactured, smooth, t, x, y
from scipy import fft, linalg

import lrnn_fenics as lrnn
from comparisons.runs import misfit
from lrnn_fenics.methods.laplace.band import Band, BandAccuracy
from lrnn_fenics.problem.spectrum import Spectrum

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

PLACES = np.array([[0.08], [0.41], [0.47], [0.9]])


def bump(points):
    return np.exp(-(((points[0] - 0.45) / 0.07) ** 2))


def rod(rock, end=0.9, cells=8, **data):
    receivers = lrnn.Receivers(PLACES, end / 150)
    material = lrnn.Material(*rock)
    return lrnn.Problem(box("interval", cells), end, material=material, receivers=receivers, **data)


def by_modes(rock, times, places, u=None, v=None, count=400):
    """Between Neumann ends each cosine is a damped oscillator."""
    (speed, gamma, eta), k = rock, np.pi * np.arange(count)
    fine = (np.arange(40_000)[None] + 0.5) / 40_000
    start = np.array([fft.dct(f(fine))[:count] / fine.size if f else 0 * k for f in (u, v)])
    start[:, 0] /= 2
    motion = np.moveaxis([[0 * k, 1 + 0 * k], [-((speed * k) ** 2), -gamma - eta * k**2]], 2, 0)
    step, state, rows = linalg.expm(motion * times[1]), start.T, []
    for _ in times:
        rows.append(state[:, 0] @ np.cos(np.outer(k, places)))
        state = np.matvec(step, state)
    return np.array(rows)


@settings(max_examples=25)
@given(st.floats(0, 30), st.floats(-1, 3.5), st.floats(0, 2 * np.pi), st.sampled_from([1e-3, 1e3]))
def test_the_band_synthesises_any_free_wave_from_its_first_instant(omega, decades, phase, second):
    rate = (1j * omega - 0.1 if decades < 0 else -(10**decades) + 0j) / second
    grid = np.linspace(0, 400, 1600)
    spectrum = Spectrum(grid / second, np.exp(np.minimum(0, 30 - grid)), 100 / second, 4e3 / second)
    band = Band.covering(spectrum, second, BandAccuracy(truncation=1e-4, wrap_around=1e-4))
    amplitude, s, times = np.exp(1j * phase), band.exponents, np.linspace(0, second, 200)
    transform = (amplitude / (s - rate) + np.conj(amplitude) / (s - np.conj(rate))) / 2
    expected = (amplitude * np.exp(rate * times)).real
    assert np.abs(band.synthesise(transform, times) - expected).max() < 2e-4


@pytest.mark.parametrize("role", ["u", "velocity"])
@pytest.mark.parametrize(
    "rock", [(1.3, 0.0, 0.0), (1.3, 2.0, 4e-3), (1.3, 3e3, 0.0), (0.5, 0.0, 0.4)], ids=str
)
def test_a_pulse_meets_the_tolerance_under_any_damping(rock, role):
    solution = lrnn.solve(rod(rock, **{f"initial_{role}": bump}), lrnn.Harmonic(tolerance=1e-4))
    expected = by_modes(rock, solution.traces.times, PLACES, **{role[0]: bump})
    sizes = np.linalg.norm(expected, axis=0)
    errors = np.linalg.norm(solution.traces.values - expected, axis=0)
    assert (errors < 1e-4 * np.maximum(sizes, 1e-3 * sizes.max())).all()


def test_a_pulse_leaves_a_callers_mesh_without_an_echo_and_its_field_is_kept(tmp_path):
    rock = (1.3, 3.0, 2e-3)
    problem = rod(rock, initial_u=bump, boundaries=lrnn.Absorbing())
    solution = lrnn.solve(problem)
    assert solution.report.settings["name"] == "harmonic"
    # In a rod five times as long, no echo comes back in time.
    longer, times = (rock[0] / 5, rock[1], rock[2] / 25), solution.traces.times
    expected = by_modes(longer, times, (PLACES + 2) / 5, lambda points: bump(5 * points - 2))
    assert misfit(solution.traces.values, expected) < 1e-3
    lrnn.save_solution(solution, tmp_path / "pulse.h5")
    assert (
        misfit(lrnn.load_solution(tmp_path / "pulse.h5").evaluate(times, PLACES), expected) < 1e-3
    )
    kept = lrnn.solve(problem, keep=times[[0, 1, 40]]).evaluate(times[[0, 1, 40]], PLACES)
    assert np.abs(kept - expected[[0, 1, 40]]).max() < 1e-3


def test_a_pulse_and_a_source_add_up():
    source = [lrnn.PointSource([0.43], lrnn.Ricker(5.0), 40.0)]
    problems = [
        rod((1.3, 1.0, 1e-3), boundaries=lrnn.Absorbing(), **data)
        for data in (
            {"initial_u": bump},
            {"sources": source},
            {"initial_u": bump, "sources": source},
        )
    ]
    pulse, shot, both = (lrnn.solve(p, lrnn.Harmonic(tolerance=1e-4)) for p in problems)
    times = both.traces.times
    assert misfit(both.traces.values, pulse.traces.values + shot.traces.values) < 2e-4
    assert misfit(both.evaluate(times, PLACES), both.traces.values) < 2e-4


@pytest.mark.parametrize("degree", [1, 3])
def test_a_finite_element_function_meets_the_tolerance(degree):
    rock, problem = (1.3, 1.0, 1e-3), rod((1.3, 1.0, 1e-3), cells=40)
    function = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", degree)))
    function.interpolate(bump)
    problem = replace(problem, initial_u=function)

    def values(points):
        order = np.argsort(dmesh.compute_midpoints(problem.mesh, 1, np.arange(40))[:, 0])
        return problem.data.initial_u(0.0, points.T, order[(points[0] * 40).astype(int)])

    solution = lrnn.solve(problem, lrnn.Harmonic())
    assert (
        misfit(
            solution.traces.values,
            by_modes(rock, solution.traces.times, PLACES, values, count=4000),
        )
        < 1e-3
    )


@pytest.mark.parametrize("eta", [0.0, 1e-2])
@pytest.mark.parametrize("edge", [0.5, 0.53], ids=["on a facet", "inside a cell"])
@pytest.mark.parametrize("power", [0, 1], ids=["jump", "kink"])
def test_rough_data_never_miss_in_silence(power, edge, eta):
    def rough(points):
        return (points[0] < edge) * np.abs(edge - points[0]) ** power

    with warnings.catch_warnings(action="ignore"):
        solution = lrnn.solve(rod((1.3, 0.0, eta), initial_u=rough), lrnn.Harmonic(), keep=[])
    expected = by_modes((1.3, 0.0, eta), solution.traces.times, PLACES, rough, count=8000)
    error = misfit(solution.traces.values, expected)
    assert error < 2e-3 or solution.report.error_estimate > max(1e-3, error / 5)


@pytest.mark.parametrize("data", ["initial_u", "forcing"])
def test_data_that_reach_an_absorbing_side_are_warned_of(data):
    def wide(points):
        return np.exp(-(((points[0] - 0.8) / 0.12) ** 2))

    value = (
        wide if data == "initial_u" else lambda time, points: wide(points) * np.sin(9 * time) ** 4
    )
    problem = rod((1.3, 1.0, 0.0), boundaries=lrnn.Absorbing(), **{data: value})
    with pytest.warns(lrnn.AccuracyWarning, match="6.[23]e-02 of their peak on an absorbing side"):
        lrnn.solve(problem, lrnn.Harmonic(), keep=[])


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_standing_wave_in_varying_rock_is_reproduced_everywhere(cell_type):
    shape = sympy.cos(sympy.pi * x) * sympy.cos(2 * sympy.pi * y)
    u, rock = sympy.exp(-t) * sympy.cos(4 * t + 0.3) * shape, (1 + x * y / 2, 0.7 + x, 0.02)
    problem = manufactured(scrambled(cell_type, 3), u, rock, kinds=("neumann",))
    report = lrnn.solve(problem, lrnn.Harmonic()).report
    assert report.errors["l2"] < 1e-3
    assert report.errors["h1"] < 3e-3


def test_data_on_every_kind_of_side_go_with_initial_data():
    report = lrnn.solve(manufactured(box("quadrilateral", 2), smooth(2)), lrnn.Harmonic()).report
    assert report.errors["l2"] < 1e-3
