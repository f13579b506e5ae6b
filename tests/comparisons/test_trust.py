"""The sweep of random problems: its exact answers, its verdicts, and one problem of each kind."""

import sys
from dataclasses import replace
from itertools import count, product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ipdg_cn
from comparisons import exact, trust, trust_exact, trust_grids, trust_runs
from comparisons.runs import misfit
from comparisons.trust_problems import draw
from comparisons.trust_scenario import Bump, Drive, Scenario, Signal, Source

RICKER, BURST = Signal(1.0, 1.6), Signal(1.3, 2.0, 0.45)
ROCKS = [(1.0, 0.3, 0.002, 1.0), (1.7, 0.8, 0.0, 2.2), (0.8, 0.0, 0.004, 1.5)]
SIZE, SOURCE = np.array([2.1, 1.9, 2.3]), np.array([0.9, 1.0, 0.5])
RECEIVERS = np.array([[0.3, 1.5, 0.2], [1.7, 0.4, 0.8], [1.2, 1.1, 2.1]])
OPEN, WALLS = ("absorbing", "absorbing"), ("dirichlet", "neumann")


def scenario(sides, data, layers=1, **more):
    axes = slice(-len(sides), None)
    interfaces = [1.0, 1.3][: layers - 1]
    return Scenario(
        SIZE[axes], sides, ROCKS[:layers], interfaces, data, RECEIVERS[:, axes], 5.0, 0.05, **more
    )


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("sides", [WALLS, ("dirichlet", "absorbing")])
def test_layers_of_one_rock_agree_with_images(dim, sides):
    plain = scenario([sides] * dim, [Source(SOURCE[-dim:], RICKER)])
    layered = replace(plain, rocks=[ROCKS[0], list(ROCKS[0])], interfaces=[1.2])
    assert misfit(trust_exact.traces(layered), trust_exact.traces(plain)) < 1e-7


@pytest.mark.parametrize(("dim", "field"), [(1, "displacement"), (2, "pressure")])
def test_layers_agree_with_the_recursion_of_impedances(dim, field):
    stack = scenario([OPEN] * dim, [Source(SOURCE[-dim:], RICKER)], 3, field=field)
    places = SOURCE[-dim:], stack.receivers
    wanted = exact.layered(ROCKS, stack.interfaces, *places, (1.0, 1.6), stack.times, field)
    assert misfit(trust_exact.traces(stack), wanted) < 1e-7


@pytest.mark.parametrize("role", ["u", "velocity", "forcing"])
@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_bumps_agree_with_the_modes_of_a_closed_box(dim, role):
    bump = Bump(role, SIZE[-dim:] / 2.02, 0.21, 2.0, BURST if role == "forcing" else None)
    closed = scenario([WALLS] * dim, [bump])
    k = np.pi * (np.array(list(product(range(30), repeat=dim))) + 0.5) / closed.size
    parts = 2 / closed.size * np.sqrt(np.pi) * 0.21 * np.exp(-((0.21 * k / 2) ** 2))
    shares = 2.0 * (parts * np.sin(k * bump.centre)).prod(axis=1)
    squares, (speed, gamma, eta, _) = (k**2).sum(axis=1), ROCKS[0]

    def slope(t, state):
        u, v = state.reshape(2, -1)
        force = np.cos(2.6 * np.pi * (t - 2)) * np.exp(-(((t - 2) / 0.45) ** 2))
        pull = (role == "forcing") * force * shares - speed**2 * squares * u
        return np.append(v, pull - (gamma + eta * squares) * v)

    start = np.append((role == "u") * shares, (role == "velocity") * shares)
    modes = solve_ivp(slope, (0, 5), start, "DOP853", closed.times, rtol=1e-10, atol=1e-14).y
    wanted = modes[: len(k)].T @ np.sin(k[:, None] * closed.receivers).prod(axis=2)
    assert misfit(trust_exact.traces(closed), wanted) < 1e-7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
@pytest.mark.parametrize("top", ["dirichlet", "neumann", "robin"])
def test_driven_layers_agree_with_the_baseline_extrapolated_in_time(top):
    data = [Drive(BURST), Source(np.array([1.3 + 1 / 6]), RICKER, 3.0)]
    stack = scenario([(top, "neumann")], data, 3, field="pressure", kappa=2.0, cell_size=0.17)
    problem = trust_runs.in_python(stack)
    coarse, middle, fine = (
        ipdg_cn.solve(problem, keep=[], degree=8, steps=n).traces.values for n in (1000, 2000, 4000)
    )
    assert misfit((64 * fine - 20 * middle + coarse) / 45, trust_exact.traces(stack)) < 1e-7


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_spectral_elements_agree_with_images(dim):
    walls = replace(scenario([WALLS] * dim, [Source(SOURCE[-dim:], Signal(1.0, 1.5))]), end=4.0)
    shape = np.round(walls.size / 0.1).astype(int) + 1
    shot = trust_grids.GriddedShot(
        *("", [np.full(shape, value) for value in ROCKS[0]], 0.1, "pressure"),
        *([(True, False)] * dim, SOURCE[-dim:], 1.0, walls.receivers, walls.times, 1e-3),
    )
    assert misfit(shot.reference(), trust_exact.traces(walls)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", trust_grids.KINDS)
def test_the_first_grid_of_each_kind_meets_its_tolerance(kind, tmp_path):
    shots = map(trust_grids.draw, count())
    first = next(s for s in shots if (s.kind, s.tolerance, len(s.source)) == (kind, 1e-2, 2))
    row = trust.judge(first, tmp_path)
    assert row["estimate"] / 3 < row["error"] < first.tolerance
    assert not row["warning"]


def test_the_figures_count_what_they_say():
    outcomes = [(5e-4, ""), (5e-4, "!"), (1.5e-3, ""), (3e-3, ""), (3e-3, "!"), (None, "refused")]
    rows = [{"tolerance": 1e-3, "error": e, "estimate": 3e-3, "warning": w} for e, w in outcomes]
    assert trust.figures(rows) == ["6", "1", "33.3%", "16.7%", "2.00", "–"]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "ipdg-cn"])
@pytest.mark.parametrize("kind", ["source", "sources", "forcing", "initial", "boundary"])
def test_the_first_problem_of_each_kind_meets_its_tolerance(kind, method, tmp_path):
    problems = (draw(seed, method) for seed in count())
    first = next(p for p in problems if (p.kind, p.dim, p.method) == (kind, 1, method))
    row = trust.judge(first, tmp_path)
    assert row["error"] < first.tolerance
    assert not row["warning"]


@pytest.mark.slow
def test_the_quick_sweep_reports_and_resumes(tmp_path, monkeypatch):
    arguments = ["--quick", "--seeds", "2:4", "--jobs", "1", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["trust", *arguments])
    trust.main()
    saved = (tmp_path / "trust_quick.jsonl").read_text()
    trust.main()
    assert (tmp_path / "trust_quick.jsonl").read_text() == saved
    assert "| all | 2 | 0 |" in (tmp_path / "trust_quick.md").read_text()
    assert (tmp_path / "trust_quick.png").stat().st_size
