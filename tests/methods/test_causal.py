"""Consistency, convergence and stability of the causal method."""

import tracemalloc
from dataclasses import replace
from math import comb

import numpy as np
import pytest
import torch
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, box, scrambled, side_tags
from problems import KINDS, cubic, manufactured, orders, shot, smooth, solve_case, x

import lrnn_fenics as lrnn
from lrnn_fenics.features.base import RATE, VALUE, gradient
from lrnn_fenics.linalg import slab_solver
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.march.run import March
from lrnn_fenics.methods.solution import internals

# These tests use small bases on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")

ROCKS = {
    "uniform": (1.3, 0.7, 0.02),
    "undamped": (1.3, 0, 0),
    "varying": (1 + x / 2, 1 + x, 0.1 + x / 5),
    "very viscous": (1 + x / 2, 30, 50.0),
}


def cubics(dim, **more):
    width = comb(4 + dim, 3)
    return lrnn.Causal(
        activation="polynomial", width=width, slabs=2, quadrature=6, tolerance=1e-7, **more
    )


@pytest.mark.parametrize("rock", ROCKS)
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_the_exact_solution_leaves_no_residual(cell_type, rock):
    """A Galerkin method returns a solution that lies in its space only if it is consistent."""
    dim = DIMENSION[cell_type]
    for kinds in (KINDS, KINDS[2:])[: 2 if dim == 1 else 1]:
        problem = manufactured(scrambled(cell_type, 2), cubic(dim), ROCKS[rock], kinds, kappa=1 + x)
        assert max(lrnn.solve(problem, cubics(dim)).report.errors.values()) < 1e-8


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "hexahedron"])
def test_reduction_keeps_the_exact_solution(cell_type):
    dim = DIMENSION[cell_type]
    method = replace(cubics(dim), width=105 if dim == 1 else comb(6 + dim, 5), quadrature=None)
    report = lrnn.solve(manufactured(box(cell_type, 2), cubic(dim)), method).report
    assert report.settings["kept"] < 0.9 * method.width
    assert max(report.errors.values()) < 1e-8


@pytest.mark.parametrize("activation", ["tanh", "sine", "polynomial"])
def test_the_error_falls_with_the_width(activation):
    problem = manufactured(box("quadrilateral", 2), smooth(2))
    methods = [lrnn.Causal(activation=activation, width=w, slabs=2) for w in (20, 56, 165)]
    errors = [lrnn.solve(problem, method).report.errors["l2"] for method in methods]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.parametrize(
    ("cell_type", "activation"), [("interval", "tanh"), ("triangle", "polynomial")]
)
def test_the_error_falls_with_the_cell_size(cell_type, activation):
    dim = DIMENSION[cell_type]
    errors = [
        lrnn.solve(
            manufactured(box(cell_type, n), smooth(dim)),
            lrnn.Causal(activation=activation, width=comb(5 + dim, 4), slabs=n),
        ).report.errors["h1"]
        for n in (2, 4, 8)
    ]
    # Upwind DG with quartics has order 3.5 in the energy norm.
    assert orders(errors).min() > (3.2 if activation == "polynomial" else 2.5)


def energies(problem, solution, kappa):
    """½∫ u_t² + ξ²|∇u|², and the Robin sides' ½∫ κξ²u², at the end of each slab."""
    geometry, field = internals(solution)
    cells, (spaces,) = np.arange(geometry.owned), field.spaces
    count = 50 if geometry.dim == 1 else 18
    weights = np.stack(list(field.weights.values()), axis=-1)

    def integral(rule, derivatives, factor):
        tables = spaces.tabulate(cells, np.ones(1), rule.points, derivatives)
        squares = sum((table[:, :, 0] @ weights) ** 2 for table in tables)
        return np.einsum("cq,cqs->s", factor * rule.weights, squares) / 2

    def stiffness(rule):
        return problem.coefficients(geometry.just_inside(cells, rule.points), cells).speed ** 2

    rule = geometry.cell_rule(cells, count)
    total = integral(rule, [RATE], 1) + integral(rule, gradient(geometry.dim), stiffness(rule))
    for facet, neighbours in enumerate(geometry.neighbours.T):
        rule = geometry.facet_rule(cells, facet, count)
        total += integral(rule, [VALUE], kappa * stiffness(rule) * (neighbours < 0)[:, None])
    return total


@pytest.mark.parametrize("activation", ["wave", "sine", "tanh"])
@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    cell_type=st.sampled_from(["interval", "triangle", "quadrilateral"]),
    kappa=st.sampled_from([0.0, 3.0]),
    penalty=st.sampled_from([0.05, 1.0, 20.0]),
    width=st.sampled_from([None, 12, 40]),
)
@pytest.mark.slow
def test_energy_never_grows_even_when_under_resolved(
    activation, seed, cell_type, kappa, penalty, width
):
    mesh = scrambled(cell_type, 2, seed)
    speeds = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    speeds.x.array[:] = np.random.default_rng(seed).choice([0.5, 2.0], len(speeds.x.array))
    roughness = 4 if width is None else 40
    problem = lrnn.Problem(
        mesh,
        8.0,
        material=lrnn.Material(speeds),
        boundaries=lrnn.Robin(kappa),
        initial_velocity=lambda p: np.sin(roughness * p[0] + 3 * p[1]),
    )
    method = lrnn.Causal(
        activation=activation,
        width=width,
        slabs=40,
        seed=seed,
        penalty=penalty,
        tolerance=0.3 if width is None else 1e-3,
    )
    energy = energies(problem, lrnn.solve(problem, method), kappa)
    assert energy[0] > 0
    assert np.diff(energy).max() < 1e-6 * energy[0]


def test_energy_never_grows_once_a_source_stops():
    problem = shot(
        box("quadrilateral", 3),
        (1.0, 0, 0),
        [0.4, 0.3],
        [[0.9, 0.9]],
        6.0,
        boundaries=lrnn.Dirichlet(),
    )
    problem = replace(problem, material=lrnn.Material(lambda p: 1 + p[0] / 3))
    solution = lrnn.solve(problem, lrnn.Causal(width=30, slabs=30))
    energy = energies(problem, solution, 0.0)[4:]
    assert energy[0] > 0
    assert np.diff(energy).max() < 1e-9 * energy[0]


@pytest.mark.parametrize("gradient_of_speed", [0.0, 0.3])
def test_metres_and_kilometres_give_the_same_answer(gradient_of_speed):
    def traces(unit):
        mesh = box("quadrilateral", 5, unit)
        rock = lrnn.Material(lambda p: 1.4 * unit + gradient_of_speed * p[1], 2.0, 0.002 * unit**2)
        sides = {(1, 2): lrnn.Absorbing(), 3: lrnn.Dirichlet(), 4: lrnn.Robin(2 / unit)}
        source, receivers = unit * np.array([0.3, 0.3]), unit * np.array([[0.85, 0.7]])
        problem = shot(
            mesh, rock, source, receivers, 1.5, 2.5, boundaries=sides, facet_tags=side_tags(mesh)
        )
        return lrnn.solve(problem, lrnn.Causal(tolerance=1e-2)).traces.values * unit**2

    kilometres = traces(1.0)
    assert traces(1000.0) == pytest.approx(kilometres, abs=1e-5 * np.abs(kilometres).max())


@pytest.mark.parametrize(
    ("name", "norm", "published"),
    [("1d", "l2", 6.57e-5), ("2d", "l2", 1.58e-5), ("3d", "l2_final", 3.56e-5)],
)
@pytest.mark.slow
def test_the_papers_examples_beat_the_paper(name, norm, published):
    assert solve_case(f"paper_{name}.toml").report.errors[norm] < published / 2


@pytest.mark.slow
def test_a_long_run_does_not_drift():
    report = solve_case("long_run.toml", "time.end=10", "time.slabs=80").report
    assert report.errors["l2_final"] < 3e-4


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral"])
@pytest.mark.slow
def test_defaults_meet_the_tolerance_on_distributed_data(cell_type, tolerance):
    problem = manufactured(box(cell_type, 2), smooth(DIMENSION[cell_type]), end=2.0)
    assert lrnn.solve(problem, lrnn.Causal(tolerance=tolerance)).report.errors["l2"] < tolerance


def test_gmres_falls_back_to_mumps_with_the_same_result(monkeypatch):
    problem = manufactured(box("quadrilateral", 4), smooth(2), rock=(1.0, 30, 0.01))
    method, points = lrnn.Causal(width=56, slabs=3, tolerance=1e-5), [[0.3, 0.6], [0.9, 0.1]]
    monkeypatch.setattr(tuning, "MOST_DIRECT_UNKNOWNS", {2: 0})
    iterative = lrnn.solve(problem, method)
    monkeypatch.setattr(slab_solver, "MOST_SWEEPS", 2)
    direct = lrnn.solve(problem, method)
    assert [s.report.diagnostics["solver"] for s in (iterative, direct)] == ["gmres", "mumps"]
    assert iterative.evaluate(0.6, points) == pytest.approx(direct.evaluate(0.6, points), abs=1e-8)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slabs_when_only_traces_are_kept():
    def peak(slabs, keep):
        problem = shot(box("interval", 200, 8.0), (1.0, 0, 0), [4.0], [[4.2]], 1.6)
        tracemalloc.start()
        lrnn.solve(problem, lrnn.Causal(slabs=slabs), keep=keep)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(320, []) < 1.2 * peak(64, []) < peak(320, None)


@pytest.mark.slow
def test_threads_do_not_change_the_result_from_run_to_run(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    mesh, sides = box("quadrilateral", 6), lrnn.Absorbing(layer=0.2)
    problem = shot(mesh, (1.0, 0.5, 0), [0.45, 0.5], [[0.7, 0.6]], 1.2, 2.0, boundaries=sides)
    solutions = [lrnn.solve(problem, lrnn.Causal()) for _ in range(8)]
    assert len({(s.traces.values.tobytes(), s.report.error_estimate) for s in solutions}) == 1


@pytest.mark.slow
def test_an_interrupted_run_resumes_with_the_same_result(tmp_path, monkeypatch):
    problem = shot(box("quadrilateral", 6), (1.0, 0.5, 0), [0.4, 0.3], [[0.9, 0.8]], 5.0, 2.0)
    method, options = lrnn.Causal(slabs=80), {"keep": [1.0, 5.0], "checkpoint": tmp_path}
    unbroken, solve_window = lrnn.solve(problem, method), March._solve_window

    def interrupted(self, slabs, bar):
        if slabs[-1] == 79:
            raise KeyboardInterrupt
        solve_window(self, slabs, bar)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(March, "_solve_window", interrupted)
        lrnn.solve(problem, method, **options)
    louder = replace(problem, sources=[lrnn.PointSource([0.4, 0.3], lrnn.Ricker(2.0), 2.0)])
    assert lrnn.solve(louder, method, **options).report.diagnostics["resumed_at_slab"] == 0
    resumed = lrnn.solve(problem, method, **options)
    assert resumed.report.diagnostics["resumed_at_slab"] > 0
    assert np.array_equal(resumed.traces.values, unbroken.traces.values)
    assert np.array_equal(*(s.evaluate([1.0, 5.0], [[0.1, 0.9]]) for s in (resumed, unbroken)))
    assert resumed.report.error_estimate == unbroken.report.error_estimate
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", [lrnn.Causal, lrnn.DG, lrnn.C0DG, lrnn.C1DG])
@pytest.mark.slow
def test_a_users_module_is_the_basis_of_every_method(method):
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 30), torch.nn.GELU(), torch.nn.Linear(30, 70), torch.nn.Softplus()
    problem = manufactured(box("interval", 2), smooth(1), rock=(1.0, 2.0, 1e-3))
    report = lrnn.solve(problem, method(network=torch.nn.Sequential(*layers), slabs=2)).report
    assert (report.settings["activation"], report.settings["width"]) == ("network", 70)
    assert report.errors["l2"] < 1e-3
    assert layers[0].weight.dtype == torch.float32


def test_the_solution_can_be_evaluated_anywhere_and_converted():
    problem = manufactured(scrambled("triangle", 3), cubic(2))
    solution, rng = lrnn.solve(problem, cubics(2)), np.random.default_rng(0)
    times, points = (
        np.array([0, 0.3, 0.41, 0.6]),
        np.vstack([rng.random((20, 2)), [[0, 0], [1, 0.5]]]),
    )
    exact = problem.exact.u(times[:, None], points, np.zeros(22, dtype=int))
    assert solution.evaluate(times, points) == pytest.approx(exact, abs=1e-8)
    function = solution.to_function(0.41, degree=3)
    nodes = function.function_space.tabulate_dof_coordinates()[:, :2]
    assert function.x.array == pytest.approx(problem.exact.u(0.41, nodes, np.array(0)), abs=1e-8)
    with pytest.raises(lrnn.InputError, match="outside the solution"):
        solution.evaluate(0.7, points)
    with pytest.raises(lrnn.InputError, match="was not kept"):
        lrnn.solve(problem, cubics(2), keep=[0.1]).evaluate(0.5, points)
