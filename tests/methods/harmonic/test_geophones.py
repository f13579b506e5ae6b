"""Receivers of the gradient and of the particle velocity, against exact solutions."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from layers import Layers, check_gradients, graded, in_grids, section, solved, worst
from meshes import box

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons.runs import mpirun
from lrnn_fenics.cli.commands import main
from lrnn_fenics.output import plots

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
slow = pytest.mark.slow

ROCK = (1.0, 0.3, 2e-4, 1.2)
ROCKS = ((1.0, 0.5, 0.0, 1.0), (1.8, 0.2, 0.0, 2.0), (2.6, 0.1, 0.0, 2.4))
WATER = Layers((ROCK,))
SEA = Layers(ROCKS, (0.25, 0.5))
LAND = Layers(ROCKS, (0.25, 0.5), "free", "displacement")
VERTICAL = {"records": "velocity", "direction": [0, 1]}


def line(layers, mesh, source_depth, depth, instruments, spreading="cylindrical"):
    """From a tenth of a wavelength on. The third receiver is on a face."""
    points = [[0.3 + offset, depth] for offset in (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)]
    receivers = lrnn.Receivers(points, 0.025, **instruments)
    return layers.problem(mesh, [0.3, source_depth], receivers, 2.6, 2.0, spreading=spreading)


def check(layers, problem, tolerance):
    solution = solved(problem, tolerance)
    error = worst(solution.traces.values, layers.traces(problem))
    assert error < tolerance
    assert error / 3 < solution.report.error_estimate
    return solution


@pytest.mark.parametrize(
    ("layers", "instruments"),
    [(SEA, {"records": "velocity", "direction": [-1]}), (LAND, {"records": "velocity"})],
)
def test_a_column_is_right_at_its_top_and_on_its_interfaces(layers, instruments):
    receivers = lrnn.Receivers([[0.0], [0.11], [0.25], [0.5], [0.75]], 0.025, **instruments)
    check(layers, layers.problem(box("interval", 4), [0.1], receivers, 2.6, 2.0), 1e-4)


@slow
@pytest.mark.parametrize("spreading", ["cylindrical", "spherical"])
def test_uniform_rock_meets_the_tolerance_and_mostly_at_once(spreading):
    settings = [
        (WATER, "quadrilateral", 0.05, 0.0, VERTICAL),
        (WATER, "triangle", 0.04, 0.0, VERTICAL),
        (WATER, "quadrilateral", 0.2, 0.25, {"records": "gradient", "direction": [2, 1]}),
        (replace(WATER, top="free"), "quadrilateral", 0, 0, VERTICAL | {"direction": [1, 0]}),
    ]
    attempts = []
    for layers, cell_type, *stations in settings:
        problem = line(layers, section(cell_type=cell_type), *stations, spreading)
        attempts.append(check(layers, problem, 1e-3).report.diagnostics["attempts"])
    assert np.median(attempts) == 1


@slow
@pytest.mark.parametrize(("spreading", "tolerance"), [("cylindrical", 1e-3), ("spherical", 1e-2)])
@pytest.mark.parametrize(
    ("layers", "source_depth", "depth", "instruments"),
    [
        (SEA, 0.05, 0.25, VERTICAL),
        (LAND, 0.03, 0.0, {"records": "velocity"}),
    ],
    ids=["on the sea floor", "displacement"],
)
def test_layers_meet_the_tolerance(layers, source_depth, depth, instruments, spreading, tolerance):
    problem = line(layers, graded(layers), source_depth, depth, instruments, spreading)
    check(layers, problem, tolerance)


@slow
@pytest.mark.parametrize(
    ("layers", "source_depth", "depth"),
    [(SEA, 0.22, 0.25), (replace(SEA, interfaces=(0.06, 0.5)), 0.03, 0.0)],
    ids=["on the sea floor", "over a thin layer"],
)
def test_no_miss_is_silent_with_an_interface_beside_a_point_source(layers, source_depth, depth):
    problem = line(layers, graded(layers), source_depth, depth, VERTICAL, "spherical")
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = solved(problem, 1e-2)
    error = worst(solution.traces.values, layers.traces(problem))
    assert error < 1e-2 or any("too near its source" in str(each.message) for each in caught)
    assert error / 3 < solution.report.error_estimate


@slow
def test_a_velocity_in_three_dimensions():
    points = [[0.4, 0.35, 0.0], [0.9, 0.5, 0.3], [0.5, 0.2, 0.25]]
    receivers = lrnn.Receivers(points, 0.05, records="velocity", direction=[1, -1, 2])
    mesh = box("hexahedron", (2, 2, 1), (1.0, 0.6, 0.5))
    check(WATER, WATER.problem(mesh, [0.3, 0.25, 0.1], receivers, 2.6, 1.0), 1e-2)


def test_the_flux_crosses_an_interface_to_rock_that_varies():
    def density(x):
        return np.where(x[0] < 0.5, 1.0, 2.0 + 8 * (x[0] - 0.5))

    points = 0.5 + np.array([[-1e-4], [0.0], [1e-4]])
    receivers = lrnn.Receivers(points, 0.025, records="velocity", direction=[1])
    problem = WATER.problem(box("interval", 4), [0.1], receivers, 2.6, 2.0)
    material = lrnn.Material(lambda x: 1 / density(x) ** 0.5, density=density)
    values = solved(replace(problem, material=material), 1e-3).traces.values
    assert worst(values[:, [0, 2]], values[:, [1, 1]]) < 5e-3


def test_a_plane_wave_moves_the_particles_along_its_ray():
    angle, speed, density = 25.0, 1.5, 2.0
    plain = lrnn.Problem(
        box("quadrilateral", 3),
        2.4,
        material=lrnn.Material(speed, density=density),
        boundaries=lrnn.Absorbing(),
        plane_wave=lrnn.PlaneWave(lrnn.Ricker(2.0), angle=angle),
        receivers=lrnn.Receivers([[0.3, 0.4], [2 / 3, 0.8], [0.5, 0.0], [1.0, 0.5]], 0.025),
        field="pressure",
    )
    pressure = solved(plain, 1e-4).traces.values
    for direction, part in (([1, 0], np.sin), ([0, 1], np.cos)):
        receivers = plain.receivers.at(plain.receivers.positions)
        receivers.records, receivers.direction = "velocity", direction
        velocity = solved(replace(plain, receivers=receivers), 1e-3).traces.values
        assert worst(velocity, pressure * part(np.radians(angle)) / (density * speed)) < 1e-3


@slow
@pytest.mark.parametrize(
    ("field", "spreading", "instruments"),
    [
        ("pressure", "spherical", VERTICAL),
        ("pressure", "cylindrical", VERTICAL | {"direction": [1, 1]}),
        ("displacement", "cylindrical", {"records": "velocity"}),
        ("displacement", "cylindrical", {"records": "gradient", "direction": [1, 0]}),
    ],
)
def test_gradients_are_those_of_finite_differences(field, spreading, instruments):
    check_gradients(in_grids(field, spreading, **instruments))


ON_RANKS = """
import sys
from mpi4py import MPI
import numpy as np
from layers import in_grids

world = MPI.COMM_WORLD
recording = in_grids("pressure", "spherical", world, records="velocity", direction=[0, 1]).run()
gradients = recording.gradient(recording.traces, "speed", "density")
if world.rank == 0:
    np.savez(sys.argv[1], traces=recording.traces, **gradients)
"""


@slow
def test_two_ranks_give_the_traces_and_gradients_of_one(tmp_path):
    tests = Path(__file__).parents[2]
    paths = os.pathsep.join(map(str, (tests, tests.parent)))
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths}
    command = [*mpirun(2), sys.executable, "-c", ON_RANKS, tmp_path / "two.npz"]
    subprocess.run(command, env=variables, timeout=200, check=True)
    recording = in_grids("pressure", "spherical", **VERTICAL).run()
    one = recording.gradient(recording.traces, "speed", "density") | {"traces": recording.traces}
    with np.load(tmp_path / "two.npz") as two:
        for name, values in one.items():
            assert np.linalg.norm(two[name] - values) < 1e-4 * np.linalg.norm(values), name


CASE = """
field = "pressure"
spreading = "spherical"
mesh = { box = [[0.0, 0.0], [2000.0, 600.0]] }
material = [{ speed = 1500.0, density = 1000.0 }]
boundary = [{ on = "ymin", type = "dirichlet" },
    { on = ["xmin", "xmax", "ymax"], type = "absorbing" }]
method = { tolerance = 1e-2 }
"""
TYPED = """
time = { end = 1.4 }
output = { segy = true, solution = true }
source = [{ positions = [[300.0], [500.0]], depth = 40.0, frequency = 4.0 }]
[receivers]
positions = [[100.0], [450.0], [1200.0]]
depth = 20.0
relative = true
interval = 0.008
records = "velocity"
direction = "-y"
"""
FROM_THE_FILE = """
survey = { file = "out/survey.segy" }
source = [{ frequency = 4.0 }]
receivers = { records = "velocity", direction = [0, -3] }
"""


@slow
def test_case_files_name_the_instruments_and_so_do_the_outputs(case_file, tmp_path):
    out = tmp_path / "out"
    assert not main(["run", str(case_file(CASE + TYPED)), "--out", str(out)])
    points = [[500.0 + offset, 20.0] for offset in (100, 450, 1200)]
    receivers = lrnn.Receivers(points, 0.008, records="velocity", direction=[0, -1])
    water = Layers(((1500.0, 0.0, 0.0, 1000.0),))
    problem = water.problem(
        section(size=(2000.0, 600.0)), [500.0, 40.0], receivers, 1.4, 4.0, spreading="spherical"
    )
    expected = water.traces(problem)
    traces = lrnn.load_solution(out / "shot-2" / "solution.h5").traces
    assert worst(traces.values, expected) < 1e-2

    name = "velocity along (0, -1)"
    assert traces.quantity == name
    assert json.loads((out / "summary.json").read_text())["quantity"] == name
    assert name in (out / "survey.segy").read_bytes()[:3200].decode("cp037")
    assert name in plots.gather("", traces).axes[-1].get_ylabel()

    case = lrnn.load_case(case_file(CASE + FROM_THE_FILE, "recorded.toml"))
    _, second = lrnn.solve_shots(case.problem, list(case.shots.values()), case.method, keep=[])
    assert worst(second.traces.values, expected) < 1e-2


@pytest.mark.parametrize("method", [lrnn.Causal(), lrnn.DG(), None], ids=["causal", "dg", "ipdg"])
def test_other_methods_refuse_by_name(method):
    problem = line(WATER, section(cell_type="triangle"), 0.05, 0.05, VERTICAL)
    with pytest.raises(lrnn.InputError, match="cannot take receivers that record the velocity"):
        lrnn.solve(problem, method) if method else ipdg_cn.solve(problem)


@pytest.mark.parametrize(
    ("layers", "instruments", "message"),
    [
        (SEA, {"records": "velocity"}, "give them a direction"),
        (LAND, VERTICAL, "leave out their direction"),
        (SEA, {"records": "gradient", "direction": [0, 0]}, "not all 0"),
        (SEA, {"records": "strain"}, "choose from"),
    ],
)
def test_instruments_that_make_no_sense_are_refused(layers, instruments, message):
    with pytest.raises(lrnn.InputError, match=message):
        line(layers, section(), 0.05, 0.05, instruments)
