"""The causal method meets its tolerance on every trace, or says why not."""

import re
import warnings
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import box
from problems import shot, solve_case, two_rocks
from scipy import special

import lrnn_fenics as lrnn
from comparisons import exact
from lrnn_fenics.case.formula import Formula
from lrnn_fenics.geometry.travel import TravelTimes
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods import driver
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.plan import plan_of
from lrnn_fenics.methods.solve import checked_task

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")

PULSE = (5.0, 0.3)


def errors(solution, reference):
    sizes = np.linalg.norm(reference, axis=0)
    misses = np.linalg.norm(solution.traces.values - reference, axis=0)
    return misses / np.maximum(sizes, 1e-3 * sizes.max())


def data_map(problem):
    return checked_task(problem, [[]], 1e-3, keep=[]).analysis.data_map


def in_open_rock(problem, rock, solution):
    traces = solution.traces
    source = problem.sources[0].position
    return errors(solution, exact.uniform(rock, source, traces.positions, PULSE, traces.times))


def assert_tracks(solution, wanted, factor=3):
    ratios = np.array(solution.report.trace_estimates) / wanted
    assert ratios.min() > 1 / factor and ratios.max() < factor


@pytest.mark.parametrize("field", ["displacement", "pressure"])
@settings(max_examples=4)
@given(speed=st.floats(0.7, 2.5), density=st.floats(0.3, 4), unit=st.sampled_from([1, 2400]))
def test_an_interface_reflects_by_its_impedances(field, speed, density, unit):
    def rock(above, below):
        return lambda p: np.where(p[0] < 1, above, below)

    problem = lrnn.Problem(
        box("interval", 40, 2.0),
        1.2,
        material=lrnn.Material(rock(1, speed), density=rock(unit, unit * density)),
        boundaries=lrnn.Absorbing(),
        initial_u=lambda p: np.exp(-(((p[0] - 0.5) / 0.08) ** 2)),
        receivers=lrnn.Receivers([[0.8], [1.2]], 0.01),
        field=field,
    )
    solution = lrnn.solve(problem, lrnn.Causal(tolerance=1e-5))
    ratio = speed * density if field == "displacement" else 1 / (speed * density)
    reflected, t = (1 - ratio) / (1 + ratio), solution.traces.times
    direct, back, through = (
        np.exp(-(((t - d) / 0.08) ** 2)) / 2 for d in (0.3, 0.7, 0.5 + 0.2 / speed)
    )
    wanted = np.column_stack([direct + reflected * back, (1 + reflected) * through])
    assert errors(solution, wanted).max() < 1e-5


def test_a_density_that_varies_within_cells():
    """With ρ = x², the equation is that of spherical waves, so x·u travels unchanged."""
    problem = lrnn.Problem(
        box("interval", 20, 3.0),
        0.7,
        material=lrnn.Material(1.0, density=lambda p: (p[0] + 0.5) ** 2),
        initial_u=lambda p: np.exp(-(((p[0] - 1.5) / 0.15) ** 2)) / (p[0] + 0.5),
        receivers=lrnn.Receivers([[1.1], [2.0]], 0.01),
    )
    solution = lrnn.solve(problem, lrnn.Causal(tolerance=1e-4))
    t, x = solution.traces.times[:, None], np.array([1.1, 2.0])
    halves = (np.exp(-(((x - 1.5 + sign * t) / 0.15) ** 2)) / 2 for sign in (1, -1))
    assert errors(solution, sum(halves) / (x + 0.5)).max() < 1e-4


@pytest.mark.slow
def test_a_source_under_a_density_contrast_alone_has_an_image():
    """At equal speeds, the reflection does not depend on the angle."""
    rock, source, receivers = (1.5, 2.0, 0.002), [1.03, 0.72], [[1.4, 0.8], [0.7, 0.6]]
    material = lrnn.Material(*rock, density=lambda p: np.where(p[1] < 1, 1.0, 3.0))
    problem = shot(
        box("quadrilateral", 12, 2.0), material, source, receivers, 0.8, field="pressure"
    )
    solution = lrnn.solve(problem, lrnn.Causal())
    direct, image = (
        exact.uniform(rock, [1.03, y], receivers, PULSE, solution.traces.times)
        for y in (0.72, 1.28)
    )
    assert errors(solution, direct + image / 2).max() < 1e-3


def test_each_trace_has_its_own_estimate_and_a_faint_one_is_refined(monkeypatch):
    rock = (1.47, 90.0, 2e-7)
    problem = shot(box("quadrilateral", 14, 3.0), rock, [1.52, 1.47], [[2.0, 1.5], [1.5, 2.3]], 0.9)
    method = lrnn.Causal(tolerance=3e-3)
    assert in_open_rock(problem, rock, lrnn.solve(problem, method, keep=[])).max() < 3e-3
    monkeypatch.setattr(driver, "MOST_ATTEMPTS", 1)
    with warnings.catch_warnings(action="ignore"):
        first = lrnn.solve(problem, method, keep=[])
    assert_tracks(first, in_open_rock(problem, rock, first))


def test_the_error_of_the_sweeps_is_counted(monkeypatch):
    monkeypatch.setattr(tuning, "RESIDUAL", {2: 100.0})
    monkeypatch.setattr(driver, "MOST_ATTEMPTS", 1)
    monkeypatch.setattr(tuning, "THRESHOLD", {2: 0.01})
    rock = (1.5, 2.0, 0.002)
    problem = shot(box("quadrilateral", 10, 2.0), rock, [1.0, 1.04], [[1.5, 0.9], [0.6, 0.65]], 0.8)
    with warnings.catch_warnings(action="ignore"):
        solution = lrnn.solve(problem, lrnn.Causal(), keep=[])
    assert_tracks(solution, in_open_rock(problem, rock, solution), 4)


@pytest.mark.parametrize(("dim", "layer"), [(1, 0.0), (2, 0.0), (2, 0.45)])
def test_echoes_from_a_callers_sides_are_counted_once_they_arrive(dim, layer):
    rock, mesh = (1.5, 3.0, 0.0), box(("interval", "quadrilateral")[dim - 1], 9, 1.8)
    ends = [0.9, 0.85][:dim], np.array([[1.25, 0.7], [0.6, 0.6]])[:, :dim]
    problem = shot(mesh, rock, *ends, 1.7, boundaries=lrnn.Absorbing(layer=layer))
    with pytest.warns(lrnn.AccuracyWarning, match="echoes from the absorbing sides"):
        solution = lrnn.solve(problem, lrnn.Causal(), keep=[])
    assert_tracks(solution, in_open_rock(problem, rock, solution))
    early = lrnn.solve(replace(problem, end=0.6), lrnn.Causal(), keep=[])
    assert in_open_rock(problem, rock, early).max() < 1e-3


@pytest.mark.slow
def test_echoes_from_a_curved_side_are_counted():
    square, rock = box("quadrilateral", 8, 2.0), (1.5, 1.0, 0.0)
    x = square.geometry.x[:, :2] - 1
    x *= np.sqrt(1 - 0.45 * x[:, ::-1] ** 2)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    cells = square.geometry.dofmaps[0].astype(np.int64)
    problem = shot(
        dmesh.create_mesh(MPI.COMM_SELF, cells, element, x), rock, [0.3, 0.1], [[-0.3, 0.5]], 1.8
    )
    with pytest.warns(lrnn.AccuracyWarning, match="echoes from the absorbing sides"):
        solution = lrnn.solve(problem, lrnn.Causal(tolerance=3e-3), keep=[])
    assert_tracks(solution, in_open_rock(problem, rock, solution), 4)


def test_an_initial_pulse_leaves_an_open_box_without_an_echo(case_file):
    text = """
        mesh = { box = [[0, 0], [700, 500]] }
        material = { speed = 2000 }
        boundary = { on = "all", type = "absorbing" }
        initial = { u = "exp(-((x - 300)**2 + (y - 250)**2) / 60**2)" }
        time = { end = 0.45 }
        receivers = { positions = [[680, 250], [300, 100]], interval = 0.003 }
    """
    solution = solve_case(case_file(text))
    k, step = np.linspace(0, 0.2, 8001, retstep=True)
    modes = np.cos(2000 * np.outer(solution.traces.times, k)) * k * np.exp(-((30 * k) ** 2))
    assert errors(solution, 1800 * step * modes @ special.j0(np.outer(k, [380, 150]))).max() < 1e-3


@pytest.mark.slow
def test_a_long_record_gets_a_damping_layer_that_meets_the_tolerance(case_file):
    text = """
        mesh = { box = [[0, 0], [0.8, 0.8]] }
        material = { speed = 1.5, gamma = 1 }
        boundary = { on = "all", type = "absorbing" }
        source = { position = [0.3, 0.4], frequency = 5 }
        time = { end = 3.5 }
        receivers = { positions = [[0.6, 0.5]], interval = 0.01 }
        method = { name = "causal", tolerance = 1e-2 }
    """
    case = lrnn.load_case(case_file(text))
    assert max(case.mesh_settings["damping_layers"].values()) < 1.5
    solution = lrnn.solve(case.problem, case.method, keep=[])
    assert in_open_rock(case.problem, (1.5, 1.0, 0.0), solution).max() < 1e-2


@pytest.mark.parametrize("as_formula", [True, False])
@settings(max_examples=6)
@given(dim=st.integers(1, 2), seed=st.integers(0, 999))
def test_the_spectrum_holds_a_spike_on_a_swell(as_formula, dim, seed):
    rng = np.random.default_rng(seed)
    narrowest = (-6 if as_formula else -4.5, -4 if as_formula else -3)[dim - 1]
    centre, width = rng.uniform(0.05, 0.95, dim), 10 ** rng.uniform(narrowest, -2)
    square = " + ".join(f"({axis} - {at})**2" for axis, at in zip("xy", centre, strict=False))
    formula = Formula(f"sin(3 * x) + 0.1 * exp(-({square}) / {width}**2)", "u", ("x", "y"))
    initial = formula if as_formula else lambda p: formula.at({"x": p[0], "y": p[1]})
    mesh = box(("interval", "quadrilateral")[dim - 1], 2)
    problem = lrnn.Problem(mesh, 1.0, material=lrnn.Material(1.0), initial_u=initial)
    assert 1 < data_map(problem).wavenumber * width < 8


@pytest.mark.parametrize("text", ["abs(x - 0.317)", "where(x < 0.317, 1, x)", "max(0, x - 0.3)**2"])
def test_kinks_and_jumps_do_not_ask_for_endless_cells(text):
    initial = Formula(text, "u", ("x",))
    problem = lrnn.Problem(box("interval", 2), 1.0, material=lrnn.Material(1.0), initial_u=initial)
    assert data_map(problem).wavenumber < 1e3


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ({"initial_u": lambda p: np.cos(np.pi * p[0]) + (abs(p[0] - 0.4137) < 4e-4)}, "jumps by"),
        ({"initial_u": lambda p: 1.0 * (p[0] < 0.5)}, r"jumps by 1 of its size at \(0.5"),
        ({"initial_velocity": lambda p: 0.01 + (abs(p[0] - 0.4137) < 4e-4)}, "too few cells"),
        ({"forcing": lambda t, p: t * (p[0] < 0.41)}, r"forcing jumps by .* at \(0.41"),
        ({"boundaries": lrnn.Dirichlet(lambda t, p: 1.0 * (t > 0.11))}, "jumps by 1 .* t = 0.11"),
    ],
)
def test_data_with_sharp_edges_are_not_silently_lost(data, complaint):
    problem = lrnn.Problem(box("interval", 6), 0.3, material=lrnn.Material(1.0), **data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        lrnn.solve(problem, lrnn.Causal(), keep=[])
    assert any(re.search(complaint, str(warning.message)) for warning in caught)


def test_a_jump_of_the_forcing_between_cells_is_no_cause_for_alarm():
    problem = lrnn.Problem(
        box("interval", 6),
        0.3,
        material=lrnn.Material(1.0),
        forcing=lambda t, p: t**2 * (p[0] < 0.5),
    )
    solution = lrnn.solve(problem, lrnn.Causal(tolerance=1e-2))
    assert solution.evaluate(0.3, [[0.1], [0.5]]) == pytest.approx(
        [0.3**4 / 12, 0.3**4 / 24], rel=1e-2
    )


def test_a_short_late_pulse_is_not_missed(case_file):
    text = """
        mesh = { box = [0, 0.5] }
        material = { speed = 1 }
        time = { end = 2 }
        receivers = { positions = [[0.2]], interval = 0.001 }
        method = { name = "causal" }
        [[boundary]]
        on = "xmax"
        type = "absorbing"
        [[boundary]]
        on = "xmin"
        type = "dirichlet"
        value = "exp(-((t - 0.9) / 0.2)**2) + 0.4 * exp(-((t - 1.6173) / 0.003)**2)"
    """
    solution = solve_case(case_file(text))
    t = solution.traces.times[:, None] - 0.2
    wanted = np.exp(-(((t - 0.9) / 0.2) ** 2)) + 0.4 * np.exp(-(((t - 1.6173) / 0.003) ** 2))
    assert errors(solution, wanted).max() < 1e-3


def test_a_bed_between_the_quadrature_points_is_reported():
    host, bed, faces = (1.5, 0.0, 0.0), (0.8, 0.0, 0.0), [1.3127, 1.3131]
    rock = lrnn.Material(lambda p: np.where((p[0] > faces[0]) & (p[0] < faces[1]), 0.8, 1.5))
    problem = shot(box("interval", 8, 2.0), rock, [0.6], [[0.9]], 1.5)
    with pytest.warns(lrnn.AccuracyWarning, match="the rock near .*1.31"):
        solution = lrnn.solve(problem, lrnn.Causal())
    wanted = exact.layered([host, bed, host], faces, [0.6], [[0.9]], PULSE, solution.traces.times)
    assert_tracks(solution, errors(solution, wanted), 4)


@pytest.mark.parametrize("receivers", [None, lrnn.Receivers([[0.3]], 0.01)])
def test_one_cell_and_one_slab_have_an_estimate(receivers, monkeypatch):
    monkeypatch.setattr(driver, "MOST_ATTEMPTS", 1)
    problem = lrnn.Problem(
        box("interval", 1),
        0.6,
        material=lrnn.Material(1.0),
        initial_u=lambda p: np.cos(2 * np.pi * p[0]),
        receivers=receivers,
    )
    solution = lrnn.solve(problem, lrnn.Causal(tolerance=0.2, slabs=1))
    t, x = np.linspace(0, 0.6, 30), np.linspace(0, 1, 30) if receivers is None else np.array([0.3])
    wanted = np.outer(np.cos(2 * np.pi * t), np.cos(2 * np.pi * x))
    error = np.linalg.norm(solution.evaluate(t, x[:, None]) - wanted) / np.linalg.norm(wanted)
    assert error / 3 < solution.report.error_estimate < 0.2


def test_a_slight_gap_at_a_dirichlet_side_leaves_no_offset():
    side = lrnn.Dirichlet(lambda t, p: np.exp(-(((t - 0.56) / 0.2) ** 2)) + 0 * p[0])
    problem = lrnn.Problem(
        box("interval", 6), 3.0, material=lrnn.Material(1.0, 8.0), boundaries=side
    )
    with warnings.catch_warnings(action="ignore"):
        solution = lrnn.solve(problem, lrnn.Causal(tolerance=1e-4))
    assert abs(solution.evaluate(3.0, [[0.0]])[0]) < 0.05 * np.exp(-((0.56 / 0.2) ** 2))


def test_travel_times_are_lower_bounds_that_see_slow_rock():
    centres = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    travel = TravelTimes(MPI.COMM_SELF, centres, np.where(centres[:, 1] < 0.5, 1.0, 4.0))
    ends = np.array([[0.5, 0.1]])
    (time,) = 2 * travel.between(ends, np.array([[0.5, 1.0]]))
    assert 0.75 < time / (2 * (0.4 + 0.5 / 4)) <= 1


def test_the_forecast_grows_with_the_shots_and_with_rough_rock():
    def forecast(rock, shots):
        problem = shot(box("quadrilateral", 20, 4.0), rock, [2.0, 2.0], [[2.5, 2.0]], 1.0)
        task = checked_task(problem, [problem.sources] * shots, 1e-3, keep=[])
        cost = plan_of(task, lrnn.Causal()).options[0].forecast()
        return np.array([cost.seconds, cost.bytes])

    layered = two_rocks((1.2, 0, 0), (1.9, 0, 0), 3.0, 1)
    rough = lrnn.Material(lambda p: 1.5 + 0.3 * np.sin(3 * p[0] * p[1]))
    assert (forecast(layered, 1) * 3 < forecast(layered, 20)).all()
    assert (forecast(layered, 1) * 10 < forecast(rough, 1)).all()


def test_threads_nest_and_pass_on_failures(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    sums = threaded(lambda n: sum(threaded(abs, range(-n, 0))), range(9))
    assert sums == [n * (n + 1) // 2 for n in range(9)]
    with pytest.raises(ZeroDivisionError):
        threaded(lambda n: 1 / (n - 5), range(9))
