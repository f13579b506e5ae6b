"""The IPDG Crank–Nicolson baseline."""

import numpy as np
import pytest
import sympy
from meshes import DIMENSION, box, scrambled, side_tags
from problems import KINDS, cubic, manufactured, orders, shot, smooth, t, two_rocks, x, y

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
TIGHT = {"ksp_rtol": 1e-13}


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_what_it_can_represent_it_solves_exactly(cell_type):
    """Quadratic in space and time, with every kind of side."""
    dim = DIMENSION[cell_type]
    u = (1 + t + t**2) * cubic(dim).diff(t).subs(t, 0)
    mesh = scrambled(cell_type, 2, distortion=0.2 * ("ahedron" not in cell_type))
    rock = (1 + x / 2, 1 + x, 0.1 + x / 5) if dim < 3 else (1.3, 0.7, 0.2)
    for kinds in (KINDS, KINDS[2:])[: 2 if dim == 1 else 1]:
        solution = ipdg_cn.solve(manufactured(mesh, u, rock, kinds), steps=3, petsc_options=TIGHT)
        assert max(solution.report.errors.values()) < 1e-8


def test_orders_in_space():
    u = (1 + t**2) * sympy.sin(3 * x + 0.2) * sympy.cos(2 * y)
    reports = [
        ipdg_cn.solve(manufactured(box("triangle", n), u), steps=16).report for n in (4, 8, 16)
    ]
    assert orders([r.errors["l2_final"] for r in reports]) == pytest.approx(3, abs=0.2)
    assert orders([r.errors["h1_final"] for r in reports]) == pytest.approx(2, abs=0.2)


def test_order_in_time():
    problem = manufactured(box("triangle", 2), sympy.sin(5 * t + 1) * (1 + x * y + x**2))
    errors = [ipdg_cn.solve(problem, steps=steps).report.errors["l2"] for steps in (16, 32, 64)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_it_converges_to_the_exact_traces_of_a_shot():
    rock, source, receivers = (1.0, 2.0, 0.002), [0.5, 0.5], [[0.75, 0.5], [0.3, 0.35]]
    errors = []
    for cells in (6, 12, 24):
        problem = shot(box("triangle", cells), rock, source, receivers, 0.85, 4.0)
        traces = ipdg_cn.solve(problem, degree=3, steps=20 * cells, keep=[]).traces
        errors.append(
            misfit(
                traces.values, exact.uniform(rock, source, receivers, (4.0, 0.375), traces.times)
            )
        )
    assert orders(errors).min() > 1.8
    assert errors[-1] < 3e-3


def test_reflection_from_a_strong_contrast():
    rocks = (1.0, 2.0, 0.0), (6.0, 5.0, 0.01)
    problem = shot(box("interval", 120, 4.0), two_rocks(*rocks, 1.0, 0), [0.8], [[0.7], [1.2]], 1.0)
    solution = ipdg_cn.solve(problem, degree=3, steps=1500)
    traces = solution.traces
    assert (
        misfit(
            traces.values,
            exact.layered(rocks, [1.0], [0.8], traces.positions, (5, 0.3), traces.times),
        )
        < 2e-3
    )
    assert misfit(solution.evaluate(traces.times, traces.positions), traces.values) < 1e-12


@pytest.mark.parametrize(
    ("settings", "error", "complaint"),
    [
        ({"penalty": 3}, lrnn.SolveError, "penalty = 3 is too small"),
        (
            {"petsc_options": {"pc_type": "none", "ksp_max_it": 2}},
            lrnn.SolveError,
            "did not converge",
        ),
        ({"petsc_options": {"pc_type": "magic"}}, lrnn.InputError, "magic"),
        ({"degree": 0}, lrnn.InputError, "degree = 0"),
        ({"steps": 10**12}, lrnn.InputError, "GiB"),
    ],
)
def test_failures_are_reported(settings, error, complaint):
    with pytest.raises(error, match=complaint):
        ipdg_cn.solve(manufactured(box("triangle", 4), smooth(2)), **settings)


@pytest.mark.parametrize("preconditioner", ["cholesky", "icc", "gamg"])
def test_petsc_options_are_open_to_the_user(preconditioner):
    problem = manufactured(box("triangle", 4), smooth(2))
    default, chosen = (
        ipdg_cn.solve(problem, petsc_options=o) for o in ({}, {"pc_type": preconditioner})
    )
    assert chosen.report.settings["petsc_options"]["pc_type"] == preconditioner
    assert np.isclose(chosen.report.errors["l2"], default.report.errors["l2"], rtol=1e-3)


@pytest.mark.parametrize("solve", [ipdg_cn.solve, lrnn.solve], ids=["baseline", "networks"])
@pytest.mark.parametrize(
    ("kind", "reflection"), [(lrnn.Absorbing, 0), (lrnn.Dirichlet, -1), (lrnn.Neumann, 1)]
)
def test_a_subclass_of_a_condition_reflects_as_its_parent_does(solve, kind, reflection):
    """The padding of a case file ends in one."""

    def pulse(x):
        return np.exp(-(((x - 0.5) / 0.1) ** 2))

    mesh, side = box("interval", 40), type("Side", (kind,), {})()
    problem = lrnn.Problem(
        mesh,
        1.0,
        material=lrnn.Material(1.0),
        facet_tags=side_tags(mesh),
        boundaries={1: side, 2: side},
        initial_u=lambda x: pulse(x[0]),
        receivers=lrnn.Receivers([[0.9]], interval=0.01),
    )
    traces = solve(problem).traces
    expected = (pulse(0.9 - traces.times) + reflection * pulse(1.1 - traces.times)) / 2
    assert misfit(traces.values, expected[:, None]) < 2e-3
