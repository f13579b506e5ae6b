"""Solutions and the other values, through pickle and copy."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from meshes import box, scrambled
from problems import manufactured, shot, smooth

import ipdg_cn
import lrnn_fenics as lrnn

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")

TIMES = [0.2, 0.6]
POINTS = np.random.default_rng(0).random((20, 2))


def own_network(problem):
    torch = pytest.importorskip("torch")
    network = torch.nn.Sequential(torch.nn.Linear(3, 30), torch.nn.GELU())
    return lrnn.solve(problem, lrnn.Causal(network=network, slabs=1))


def line_shot():
    return lrnn.solve(shot(box("interval", 8), (1.0, 0, 0), [0.5], [[0.3]], 0.6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda problem: lrnn.solve(problem, lrnn.Causal(tolerance=1e-2)),
        lambda problem: lrnn.solve(problem, lrnn.Harmonic(tolerance=1e-1)),
        lambda problem: lrnn.solve(problem, lrnn.DG(width=30)),
        lambda problem: ipdg_cn.solve(problem, steps=4),
        own_network,
    ],
)
def test_a_pickled_solution_is_the_same(solve):
    solution = solve(manufactured(scrambled("quadrilateral", 2), smooth(2)))
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solution))))
    assert twin.report == solution.report
    assert twin.evaluate(TIMES, POINTS) == pytest.approx(solution.evaluate(TIMES, POINTS), abs=1e-9)


def test_a_solution_on_a_submesh_pickles():
    whole = box("interval", 8, size=2.0)
    part, *_ = dmesh.create_submesh(whole, 1, dmesh.locate_entities(whole, 1, lambda x: x[0] > 0.9))
    solution = lrnn.solve(shot(part, (1.0, 0, 0), [1.4], [[1.7]], 0.6))
    twin = pickle.loads(pickle.dumps(solution))
    traces = solution.traces
    assert twin.evaluate(traces.times, [[1.7]]) == pytest.approx(traces.values, abs=1e-9)


@pytest.mark.slow
def test_a_solution_opens_in_a_fresh_process():
    solution = line_shot()
    script = "import pickle, sys; s = pickle.load(sys.stdin.buffer)\n"
    script += "print(s.traces.values[40, 0], s.evaluate(s.traces.times[40], [[0.3]])[0])"
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(solution),
        capture_output=True,
        check=True,
    )
    assert list(map(float, done.stdout.split())) == pytest.approx(
        [solution.traces.values[40, 0]] * 2
    )


def test_a_deep_copy_has_its_own_traces_and_report_on_the_same_mesh():
    solution = line_shot()
    twin = copy.deepcopy(solution)
    assert twin.report == solution.report and twin.mesh is solution.mesh
    twin.traces.values[:] = 0
    twin.report.settings.clear()
    assert solution.traces.values.any() and solution.report.settings
    assert copy.copy(solution).traces is solution.traces


@pytest.mark.parametrize(
    "value",
    [
        lrnn.Automatic(tolerance=1e-4),
        lrnn.Causal(width=40),
        lrnn.Harmonic(),
        lrnn.DG(),
        lrnn.C0DG(),
        lrnn.C1DG(),
        lrnn.Inversion(),
        lrnn.Ricker(5.0),
    ],
)
def test_settings_pickle(value):
    assert vars(pickle.loads(pickle.dumps(value))) == vars(value)
