"""Inputs that are changed between solves, on the same objects."""

import inspect

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import box, side_tags

import lrnn_fenics as lrnn

LINE = box("interval", 4)
TAGS = side_tags(LINE)
TIMES = np.linspace(0, 2, 201)
TOLERANCE = 1e-3
START = {
    "speed": 1.2,
    "outside": 0.0,
    "gamma": 0.0,
    "eta": 0.0,
    "density": 1.0,
    "kappa": 0.0,
    "left": 0.0,
    "position": 0.3,
    "amplitude": 1.0,
    "frequency": 2.5,
    "sampled": 0.0,
    "receiver": 0.6,
    "interval": 0.02,
    "end": 1.6,
    "field": 0.0,
}
# The range of each input's new values.
RANGES = dict.fromkeys(START, (0.5, 2.0)) | {
    "speed": (1.0, 2.0),
    "eta": (1e-3, 1e-2),
    "position": (0.1, 0.9),
    "frequency": (2.0, 5.0),
    "receiver": (0.1, 0.9),
    "interval": (0.005, 0.02),
    "end": (1.5, 2.0),
}


def grid_values(state):
    """The last node lies outside the mesh."""
    return np.array([1.0, state["speed"], 1.1, state["outside"]])


def samples(state):
    return lrnn.Ricker(2.0)(TIMES) + state["sampled"] * lrnn.Ricker(5.0)(TIMES)


def left_side(state):
    return lrnn.Dirichlet() if state["left"] > 1 else lrnn.Absorbing()


def kind_of_field(state):
    return "pressure" if state["field"] > 1 else "displacement"


def fresh(state):
    material = lrnn.Material(
        speed=lrnn.Grid(grid_values(state), 0.5),
        gamma=state["gamma"],
        eta=state["eta"],
        density=lambda x: np.where(x[0] < 0.5, 1, state["density"]),
    )
    return lrnn.Problem(
        LINE,
        state["end"],
        material=material,
        boundaries={1: left_side(state), 2: lrnn.Robin(state["kappa"])},
        facet_tags=TAGS,
        sources=[
            lrnn.PointSource([state["position"]], lrnn.Ricker(state["frequency"])),
            lrnn.PointSource([0.8], lrnn.SampledWavelet(TIMES, samples(state)), state["amplitude"]),
        ],
        receivers=lrnn.Receivers([[state["receiver"]]], state["interval"]),
        field=kind_of_field(state),
    )


class Notebook:
    """One problem, each input of which is changed in another of the ways that users have."""

    def __init__(self):
        self.state = dict(START)
        self.problem = fresh(self.state)
        self.values = np.repeat(grid_values(self.state), 2)
        self.gamma = fem.Constant(LINE, 0.0)
        self.density = fem.Function(fem.functionspace(LINE, ("DG", 0)))
        self.density.x.array[:] = 1
        self.problem.material = lrnn.Material(
            speed=lrnn.Grid(self.values[::2], 0.5), gamma=self.gamma, density=self.density
        )

    def change(self, name, value):
        self.state[name] = value
        problem = self.problem
        ricker, sampled = problem.sources
        match name:
            case "speed" | "outside":
                self.values[::2] = grid_values(self.state)
            case "gamma":
                self.gamma.value = value
            case "eta":
                problem.material.eta = value
            case "density":
                self.density.interpolate(lambda x: np.where(x[0] < 0.5, 1, value))
            case "kappa":
                problem.boundaries[2].kappa = value
            case "left":
                problem.boundaries[1] = left_side(self.state)
            case "position":
                ricker.position = [value]
            case "amplitude":
                sampled.amplitude = value
            case "frequency":
                ricker.wavelet.frequency = value
            case "sampled":
                sampled.wavelet.values[:] = samples(self.state)
            case "receiver":
                problem.receivers.positions[0] = value
            case "interval":
                problem.receivers.interval = value
            case "end":
                problem.end = value
            case "field":
                problem.field = kind_of_field(self.state)


def gap(one, other):
    assert one.shape == other.shape
    return np.linalg.norm(one - other) / np.linalg.norm(other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
@settings(max_examples=2)
@given(order=st.permutations(list(START)), seed=st.integers(0, 2**32))
def test_any_change_gives_what_a_fresh_solve_does(order, seed):
    rng = np.random.default_rng(seed)
    notebook = Notebook()
    harmonic = lrnn.Harmonic(tolerance=TOLERANCE)
    simulation = lrnn.Simulation(notebook.problem, method=harmonic)
    simulation.run()
    for name in order:
        notebook.change(name, rng.uniform(*RANGES[name]))
        method = [harmonic, lrnn.Causal(tolerance=1e-2)][rng.integers(2)]
        problem = fresh(notebook.state)
        changed, new = (lrnn.solve(p, method, keep=[]).traces for p in (notebook.problem, problem))
        assert gap(changed.values, new.values) < 1e-6, name
        again = lrnn.Simulation(problem, method=harmonic).run()
        assert gap(simulation.run().traces, again.traces) < 1e-6, name


def simulation_of(values):
    problem = fresh(START)
    problem.material = lrnn.Material(lrnn.Grid(values, 0.5))
    problem.sources = problem.sources[:1]
    problem.receivers.interval = 0.01
    return lrnn.Simulation(problem, method=lrnn.Harmonic(tolerance=TOLERANCE))


@pytest.mark.slow
@pytest.mark.parametrize("outside", [0.0, np.nan])
def test_a_simulation_follows_its_parameters_from_any_start(outside):
    values = np.array([1.0, 1.2, 1.1, outside])
    simulation = simulation_of(values)
    wavelet = simulation.parameter("wavelet")
    sharp = lrnn.Ricker(9.0, delay=0.6)(simulation.times)
    steps = [
        {"speed": values},
        {"speed": values * 1.001},
        {"speed": values * 1.3},
        {"gamma": 0.1},
        {"eta": 1e-4},
        {"eta": 1e-2},
        {"wavelet": wavelet},
        {"wavelet": wavelet + 0.01 * sharp},
        {"wavelet": 1e-6 * sharp},
        {},
    ]
    for parameters in steps:
        recording = simulation.run(**parameters)
        assert gap(recording.traces, simulation_of(values).run(**parameters).traces) < TOLERANCE
        recording.traces[:] = 0
        assert simulation.run(**parameters).traces.any()


def test_a_wavelet_that_starts_from_nothing_has_its_gradient():
    simulation = simulation_of(np.array([1.0, 1.2, 1.1]))
    wavelet = simulation.parameter("wavelet")
    silent = simulation.run(wavelet=0 * wavelet)
    traces = simulation.run(wavelet=wavelet).traces
    # The traces are linear in the wavelet.
    gradient = silent.gradient(traces, "wavelet")["wavelet"]
    assert not silent.traces.any()
    assert gradient @ wavelet == pytest.approx(np.sum(traces**2), rel=1e-3)


def test_a_gradient_is_refused_once_its_problem_has_changed():
    values = np.array([1.0, 1.2, 1.1])
    recording = simulation_of(values).run()
    values[1] = 1.5
    with pytest.raises(lrnn.InputError, match="changed after this run"):
        recording.gradient(recording.traces)


CASE = """
mesh.box = [[0.0, 0.0], [1.0, 0.5]]
time.end = 1.2
material = [{ speed = 1.5 }]
boundary = [{ on = "all", type = "absorbing" }]
source = [{ position = [0.3, 0.2], frequency = 3.0 }]
receivers = { positions = [[0.7, 0.3]], interval = 0.01 }
"""


@pytest.mark.slow
def test_a_loaded_case_is_planned_again_after_a_change_in_place(case_file):
    case = lrnn.load_case(case_file(CASE))
    case.problem.boundaries[0] = lrnn.Dirichlet()
    case.problem.sources[0].wavelet.frequency = 4.0
    new = lrnn.load_case(case_file(CASE), ["boundary.type = dirichlet", "source.frequency = 4"])
    right = lrnn.solve(new.problem, keep=[]).traces.values
    for method in (case.method, lrnn.Causal()):
        assert gap(lrnn.solve(case.problem, method, keep=[]).traces.values, right) < 2e-3


def test_an_assignment_that_cannot_take_effect_raises_and_changes_nothing():
    problem = fresh(START)
    for target in (problem, problem.material, problem.sources[0], lrnn.Simulation(problem)):
        with pytest.raises(AttributeError, match="sped is no argument"):
            target.sped = 2.0
    with pytest.raises(lrnn.InputError, match="too small"):
        problem.end = -1.0
    with pytest.raises(lrnn.InputError, match="must be above 0"):
        problem.material.speed = 0.0
    assert problem.end == START["end"]
    assert "material" in inspect.signature(lrnn.Problem).parameters


def test_a_constant_is_checked_at_each_solve():
    speed = fem.Constant(LINE, 1.0)
    problem = fresh(START)
    problem.material = lrnn.Material(speed)
    speed.value = -1.0
    with pytest.raises(lrnn.InputError, match="speed must be above 0"):
        lrnn.solve(problem)


@pytest.mark.parametrize(
    "data",
    [
        {"forcing": lambda t, x: (x[0] > 2) * t},
        {"initial_u": fem.Function(fem.functionspace(LINE, ("P", 1)))},
        {"boundaries": lrnn.Neumann(lambda t, x: (t > 5) * t)},
        {"forcing": fem.Constant(LINE, 0.0)},
    ],
)
def test_a_run_that_nothing_drives_says_so(data):
    with pytest.warns(lrnn.AccuracyWarning, match="nothing drives"):
        lrnn.solve(lrnn.Problem(LINE, 1.0, material=lrnn.Material(1.0), **data))


def test_a_constant_for_the_time_is_pointed_out_even_beside_a_source():
    problem = fresh(START)
    problem.forcing = ufl.sin(20 * fem.Constant(LINE, 0.0)) * ufl.SpatialCoordinate(LINE)[0]
    with pytest.warns(lrnn.AccuracyWarning, match=r"give a callable f\(t, x\)"):
        lrnn.solve(problem, keep=[])


def test_a_masked_node_is_no_speed():
    problem = fresh(START)
    problem.material = lrnn.Material(lrnn.Grid(np.ma.masked_equal([1, 3, 1], 3), 0.5))
    with pytest.raises(lrnn.InputError, match=r"is nan at node \(1,\)"):
        lrnn.solve(problem)
