"""Refinement keeps what it has found, and never takes more than it was given."""

import logging
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from meshes import box
from problems import LINE, shot

import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit
from lrnn_fenics import cli
from lrnn_fenics.methods import cost, driver
from lrnn_fenics.methods.causal import tuning as causal_tuning
from lrnn_fenics.methods.causal.march.run import March
from lrnn_fenics.methods.harmonic import tuning as harmonic_tuning
from lrnn_fenics.methods.harmonic.solve.solver import Solver

ROCK = (1.5, 1.0, 0.0)
TOLERANCE = 1e-6
METHODS = pytest.mark.parametrize("method", [lrnn.Causal, lrnn.Harmonic])


@pytest.fixture
def problem(monkeypatch):
    """One whose first attempt is too coarse, by either method."""
    monkeypatch.setitem(causal_tuning.THRESHOLD, 1, 300.0)
    monkeypatch.setattr(causal_tuning, "THRESHOLD_FOR_LOSSES", 1e3)
    monkeypatch.setattr(harmonic_tuning, "ONE_DIMENSION", 100.0)
    return shot(box("interval", 12, 4.0), ROCK, [1.9], [[2.5]], 1.0)


def error(solution):
    traces = solution.traces
    return misfit(traces.values, exact.uniform(ROCK, [1.9], [[2.5]], (5.0, 0.3), traces.times))


def after_the_first_attempt(monkeypatch, action):
    record = driver._Driver._record

    def record_and_act(*arguments):
        record(*arguments)
        action()

    monkeypatch.setattr(driver._Driver, "_record", record_and_act)


def exhaust_memory(monkeypatch):
    def allocate(*_, **__):
        np.ones(2**58, dtype=np.uint8)

    for kind in (March, Solver):
        monkeypatch.setattr(kind, "__init__", allocate)


@METHODS
def test_a_miss_is_refined(problem, method):
    solution = lrnn.solve(problem, method(tolerance=TOLERANCE))
    assert solution.report.diagnostics["attempts"] > 1
    assert error(solution) < TOLERANCE


@METHODS
def test_a_refinement_that_runs_out_of_memory_leaves_the_earlier_result(
    problem, method, monkeypatch
):
    after_the_first_attempt(monkeypatch, lambda: exhaust_memory(monkeypatch))
    with pytest.warns(lrnn.AccuracyWarning, match="best result so far, .* ran out of memory"):
        solution = lrnn.solve(problem, method(tolerance=TOLERANCE))
    assert solution.report.diagnostics["attempts"] == 1
    assert TOLERANCE < error(solution) < 3 * solution.report.error_estimate < 0.1


@METHODS
def test_a_refinement_that_would_not_fit_is_not_begun(problem, method, monkeypatch):
    def leave_no_memory():
        monkeypatch.setattr(cost, "free_memory", lambda: 1e3)
        for kind in (March, Solver):
            monkeypatch.delattr(kind, "__init__")

    after_the_first_attempt(monkeypatch, leave_no_memory)
    with pytest.warns(lrnn.AccuracyWarning, match="best result so far, .* GiB of memory"):
        assert error(lrnn.solve(problem, method(tolerance=TOLERANCE))) < 0.1


def test_a_retry_that_would_take_hours_is_left_to_the_user(problem, monkeypatch):
    def slow_down():
        monkeypatch.setattr(cost.Cost, "seconds", property(lambda cost: cost.work.get("s", 1e4)))

    def mark_as_quick(self, attempt):
        self._costs.append(replace(attempt.cost, work={"s": 1.0}))

    monkeypatch.setattr(driver._Driver, "_announce", mark_as_quick)
    after_the_first_attempt(monkeypatch, slow_down)
    with pytest.warns(lrnn.AccuracyWarning, match="would take about 3 h"):
        lrnn.solve(problem, lrnn.Automatic(tolerance=TOLERANCE))


@pytest.mark.slow
def test_the_command_writes_the_earlier_result(problem, case_file, tmp_path, monkeypatch, capsys):
    after_the_first_attempt(monkeypatch, lambda: exhaust_memory(monkeypatch))
    arguments = ["--out", str(tmp_path / "out"), "--set", f"method.tolerance={TOLERANCE}"]
    assert cli.main(["run", str(case_file(LINE)), "--set", "mesh.box=[-2, 4]", *arguments]) == 0
    assert "ran out of memory" in capsys.readouterr().err
    table = np.loadtxt(tmp_path / "out/traces.csv", delimiter=",", skiprows=1)
    expected = exact.uniform(ROCK, [0.9], [[0.7], [1.25]], (6.0, 0.25), table[:, 0])
    assert misfit(table[:, 1:], expected) < 0.1


def test_if_one_method_runs_out_of_memory_the_other_runs(monkeypatch):
    monkeypatch.setattr(Solver, "__init__", lambda *_, **__: np.ones(2**58, dtype=np.uint8))
    echoing = shot(box("interval", 6), (1.5, 0, 0), [0.3], [[0.9]], 1.5)
    assert lrnn.solve(echoing).report.settings["name"] == "causal"


def test_a_first_attempt_that_does_not_fit_is_refused(problem, monkeypatch):
    monkeypatch.setattr(cost, "free_memory", lambda: 1e3)
    with pytest.raises(lrnn.InputError, match=r"GiB of memory, .* free; keep"):
        lrnn.solve(problem)


def test_only_a_long_attempt_is_announced(monkeypatch, caplog):
    quick = shot(box("interval", 12, 4.0), ROCK, [1.9], [[2.5]], 1.0)
    with caplog.at_level(logging.WARNING, "lrnn_fenics"):
        lrnn.solve(quick, lrnn.Causal())
        assert not caplog.messages
        monkeypatch.setattr(cost.Cost, "seconds", 300.0)
        lrnn.solve(quick, lrnn.Causal())
    assert "should take about 5 min and" in caplog.messages[-1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_ulimit_leaves_can_be_allocated_and_little_more(limit):
    script = f"""if True:
        import resource
        import numpy as np
        from lrnn_fenics.machine.memory import free_memory
        resource.setrlimit(resource.{limit}, (3 * 2**30,) * 2)
        free = int(free_memory())
        np.empty(free, dtype=np.uint8)
        print(free / 2**30)
    """
    assert 0.5 < float(subprocess.check_output([sys.executable, "-c", script])) < 2.7


def warnings_of_check(path, tmp_path, capsys, *settings):
    overrides = [word for setting in settings for word in ("--set", setting)]
    with warnings.catch_warnings(action="always"):
        assert cli.main(["check", str(path), "--out", str(tmp_path / "out"), *overrides]) == 0
    return capsys.readouterr().err


DRIVEN = """
mesh = { box = [[0.0, 0.0], [1.0, 0.5]] }
time = { end = 0.8 }
material = { speed = 1.0 }
boundary = [{ on = "xmin", type = "dirichlet", value = "VALUE" }, { on = "ymin", type = "TYPE" }]
receivers = { positions = [[0.4, 0.3]], interval = 0.01 }
"""
RAMPED = "sin(12 * t) * (1 - exp(-(t / 0.4)**4))"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "neighbour", "complaints"),
    [
        ("sin(12 * t)", "neumann", ["starts abruptly at t = 0,"]),
        ("where(t > 0.3, sin(12 * (t - 0.3)), 0)", "neumann", ["changes abruptly at t = 0.3"]),
        (RAMPED, "dirichlet", ["different values where they meet, at (0, 0)"]),
        (RAMPED, "neumann", []),
        (f"{RAMPED} * sin(y) / y", "neumann", []),
    ],
)
def test_check_names_what_is_rough_in_boundary_data(
    value, neighbour, complaints, case_file, tmp_path, capsys
):
    path = case_file(DRIVEN.replace("VALUE", value).replace("TYPE", neighbour))
    said = warnings_of_check(path, tmp_path, capsys)
    assert said.count("warning:") == len(complaints)
    assert all(complaint in said for complaint in complaints)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["causal", "harmonic"])
def test_a_sine_that_is_switched_on_is_blamed_for_the_miss(name, case_file):
    path = case_file(DRIVEN.replace("VALUE", "sin(12 * t)").replace("TYPE", "neumann"))
    case = lrnn.load_case(path, [f"method.name={name}"])
    with pytest.warns(lrnn.AccuracyWarning, match="starts abruptly") as caught:
        lrnn.solve(case.problem, case.method, keep=[])
    assert not any("rock" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_check_gives_the_warnings_of_the_first_attempt(case_file, tmp_path, capsys):
    settings = ["mesh.cells=1", "method.width=12"]
    assert "too few cells" in warnings_of_check(case_file(LINE), tmp_path, capsys, *settings)


@pytest.mark.parametrize(("has_new_remedy", "attempts"), [(False, 2), (True, 3)])
def test_a_worse_attempt_is_refined_only_with_another_remedy(
    problem, monkeypatch, has_new_remedy, attempts
):
    solve = driver._Driver._solve
    errors = iter([1.0, 2.0, 0.0])

    def with_scripted_error(self, attempt):
        error = next(errors)
        return replace(
            solve(self, attempt),
            error=error,
            refined=lambda: attempt if error else None,
            has_new_remedy=has_new_remedy,
        )

    monkeypatch.setattr(driver._Driver, "_solve", with_scripted_error)
    with pytest.warns(lrnn.AccuracyWarning):
        solution = lrnn.solve(problem, lrnn.Harmonic(tolerance=TOLERANCE))
    assert solution.report.diagnostics["attempts"] == attempts
