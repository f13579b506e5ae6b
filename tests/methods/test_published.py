"""The paper's three schemes."""

from dataclasses import replace
from math import comb

import numpy as np
import pytest
import sympy
from meshes import DIMENSION, box, scrambled, side_tags
from problems import (
    KINDS,
    LINE,
    cubic,
    manufactured,
    of_time_and_place,
    shot,
    smooth,
    solve_case,
    t,
    two_rocks,
    x,
)

import lrnn_fenics as lrnn
from comparisons import exact, paper_tables
from comparisons.runs import misfit, overrides
from lrnn_fenics.methods.published import c0, dg, scheme

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
each_scheme = pytest.mark.parametrize("method", [lrnn.DG, lrnn.C0DG, lrnn.C1DG])


def error_on_a_cubic(method, cell_type="interval", kinds=KINDS):
    """Zero if the scheme is consistent. The problem has w₀ ≠ 0, κ ≠ 1 and varying rock."""
    dim = DIMENSION[cell_type]
    mesh = scrambled(cell_type, 1 if cell_type == "tetrahedron" else 2)
    problem = manufactured(mesh, cubic(dim), (1 + x / 2, 1 + x, 0.1 + x / 5), kinds)
    settings = {"activation": "polynomial", "width": comb(4 + dim, 3), "slabs": 2, "quadrature": 6}
    report = lrnn.solve(problem, method(**settings)).report
    return max(*report.errors.values(), report.diagnostics["residual"])


@pytest.mark.slow
@each_scheme
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_consistency(method, cell_type):
    assert error_on_a_cubic(method, cell_type) < 1e-8


@each_scheme
def test_the_printed_sign_of_the_initial_velocity_is_inconsistent(method, monkeypatch):
    right = scheme.Scheme.initial_velocity
    monkeypatch.setattr(scheme.Scheme, "initial_velocity", lambda *arguments: -right(*arguments))
    assert error_on_a_cubic(method) > 1e-2


@pytest.mark.parametrize(("method", "terms"), [(lrnn.DG, dg.DGScheme), (lrnn.C0DG, c0.C0Scheme)])
def test_the_printed_time_jump_is_inconsistent(method, terms, monkeypatch):
    right = terms.across_time
    monkeypatch.setattr(
        terms, "across_time", lambda *arguments, outward: right(*arguments, -outward)
    )
    assert error_on_a_cubic(method) > 1e-2


def test_the_printed_robin_term_without_kappa_is_inconsistent(monkeypatch):
    monkeypatch.setattr(scheme, "kappa", lambda condition, facet: 1.0)
    assert error_on_a_cubic(lrnn.C0DG) > 1e-2


@pytest.mark.slow
@each_scheme
def test_reflection_from_an_interface(method):
    """A pulse comes in from the left. Speeds of 1 and 2 reflect −1/3 of it and pass 2/3."""
    pulse = sympy.exp(-30 * (t - 0.75) ** 2)
    mesh = box("interval", 6, 1.5)
    problem = lrnn.Problem(
        mesh,
        2.0,
        material=two_rocks((1.0, 0, 0), (2.0, 0, 0), 0.5, 0),
        boundaries={1: lrnn.Absorbing(of_time_and_place(2 * pulse.diff(t))), 2: lrnn.Absorbing()},
        facet_tags=side_tags(mesh),
        receivers=lrnn.Receivers([[0.1], [1.3]], 0.01),
    )
    traces = lrnn.solve(problem, method(slabs=8, width=100)).traces

    def late(delay):
        return sympy.lambdify(t, pulse)(traces.times - delay)

    assert misfit(traces.values, np.c_[late(0.1) - late(0.9) / 3, 2 * late(0.9) / 3]) < 1e-3


@pytest.mark.slow
@each_scheme
def test_a_point_source_drives_the_field(method):
    problem = shot(box("interval", 8, 2.0), (1.0, 2.0, 0.0), [0.87], [[0.4], [1.4]], 1.4, 2.0)
    traces = lrnn.solve(problem, method(slabs=8, width=100)).traces
    reference = exact.uniform((1.0, 2.0, 0.0), [0.87], traces.positions, (2.0, 0.75), traces.times)
    assert misfit(traces.values, reference) < 3e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dg", "c0", "c1"])
def test_a_generated_line_has_a_node_at_the_source_and_so_meets_the_tolerance(case_file, name):
    text = LINE.replace("end = 0.8", "end = 0.6").replace("gamma = 1.0", "gamma = 1.0\neta = 2e-3")
    case = lrnn.load_case(case_file(text), [f'method.name="{name}"', "method.width=120"])
    traces = lrnn.solve(case.problem, case.method).traces
    reference = exact.uniform((1.5, 1.0, 2e-3), [0.9], traces.positions, (6.0, 0.25), traces.times)
    assert misfit(traces.values, reference) < 1e-3


@each_scheme
def test_a_solution_with_a_kink_at_an_interface(method):
    """ξ²u_x is continuous, and u_x is not."""
    u = (1 + t + t**2) * sympy.Piecewise((1 + 4 * (x - 0.5), x < 0.5), (1 + (x - 0.5), True))
    problem = lrnn.Problem(
        box("interval", 2),
        1.0,
        material=two_rocks((1.0, 0, 0), (2.0, 0, 0), 0.5, 0),
        boundaries=lrnn.Dirichlet(of_time_and_place(u)),
        forcing=of_time_and_place(u.diff(t, 2)),
        initial_u=lambda p: of_time_and_place(u)(0.0, p),
        initial_velocity=lambda p: of_time_and_place(u)(0.0, p),
    )
    solution = lrnn.solve(problem, method(activation="polynomial", width=10, slabs=2))
    assert solution.evaluate(1.0, [[0.25], [0.5], [0.75]]) == pytest.approx([0, 3, 3.75], abs=1e-9)


@pytest.mark.slow
@each_scheme
@pytest.mark.parametrize("draws", ["shared", "independent"])
def test_sparse_least_squares_agrees_with_dense(method, draws):
    problem, points = (
        manufactured(box("quadrilateral", 2), smooth(2), (1, 5, 1e-3)),
        np.random.default_rng(0).random((50, 2)),
    )
    sparse, dense = (
        lrnn.solve(problem, method(slabs=2, width=80, draws=draws, solver=solver))
        for solver in ("sparse", "dense")
    )
    assert misfit(*(s.evaluate([0.1, 0.5], points).T for s in (sparse, dense))) < 1e-6
    assert dense.report.errors["l2"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dg", "c0", "c1"])
def test_the_papers_two_dimensional_entries_are_reproduced(name):
    (entry,) = (
        e
        for e in paper_tables.published(name)
        if (e["example"], e["cells"], e["width"]) == ("2d", 2, 320)
    )
    report = solve_case("paper_2d.toml", *overrides(paper_tables.settings(entry, name, 0))).report
    assert entry["l2"] / 10 < report.errors["l2"] < 3 * entry["l2"]


@pytest.mark.slow
@each_scheme
@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral"])
def test_the_defaults_work(method, cell_type):
    problem = manufactured(box(cell_type, 2), smooth(DIMENSION[cell_type]), (1.0, 2.0, 1e-3))
    assert lrnn.solve(problem, method()).report.errors["l2"] < 1e-3


@pytest.mark.slow
@each_scheme
def test_the_estimate_follows_the_error_without_the_exact_solution(method):
    problem, settings = manufactured(box("interval", 2), smooth(1)), method(slabs=2, width=20)
    error = lrnn.solve(problem, settings).report.errors["l2"]
    blind = lrnn.solve(replace(problem, exact=None), settings).report
    assert blind.error_estimate == pytest.approx(error, rel=0.5)


@pytest.mark.slow
@each_scheme
def test_each_traces_estimate_follows_its_error(method):
    rock, receivers = (1.0, 0.0, 0.0), [[0.2], [0.95], [1.5]]
    problem = shot(box("interval", 4, 2.0), rock, [0.87], receivers, 1.4, 2.0)
    with pytest.warns(lrnn.AccuracyWarning, match="estimated"):
        solution = lrnn.solve(problem, method(slabs=4, width=60))
    wanted = exact.uniform(rock, [0.87], receivers, (2.0, 0.75), solution.traces.times)
    errors = np.linalg.norm(solution.traces.values - wanted, axis=0) / np.linalg.norm(
        wanted, axis=0
    )
    assert solution.report.trace_estimates == pytest.approx(errors, rel=0.3)


@each_scheme
@pytest.mark.parametrize(
    ("material", "field", "complaint"),
    [
        (lrnn.Material(1.0, density=lambda p: 1 + p[0]), "displacement", "where density varies"),
        (lrnn.Material(lambda p: 1 + p[0]), "pressure", "density · speed² varies"),
    ],
)
def test_a_varying_weight_is_refused(method, material, field, complaint):
    problem = shot(box("interval", 2), material, [0.3], [[0.6]], 1.0, 1.0, field=field)
    with pytest.raises(lrnn.InputError, match=complaint):
        lrnn.solve(problem, method())
