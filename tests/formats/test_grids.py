"""Velocity grids."""

import gc

import numpy as np
import pytest
import segyio
from problems import SQUARE, solve_case

import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit

NODES = np.indices((9, 5)) * np.array([200, 400])[:, None, None]
SPEEDS = 1500 + NODES[0] // 2 + NODES[1] // 4


def load(path, grid, *more):
    metres = ("mesh.box = [[0, 0], [1600, 1600]]", "mesh.cells = 2", "source.position = [800, 750]")
    return lrnn.load_case(path, [*metres, f"material.speed = {{{grid}}}", *more])


def write_segy(path, values, sample_format, endian):
    spec = segyio.spec()
    spec.format, spec.endian, spec.tracecount = sample_format, endian, len(values)
    spec.samples = np.arange(values.shape[1])
    with segyio.create(path, spec) as file:
        file.trace = values.astype(np.float32)


WRITERS = {
    "int16.npy": lambda path: np.save(path, SPEEDS.astype(np.int16)),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(SPEEDS.astype(">f8"))),
    "raw.f32": lambda path: SPEEDS.astype("<f4").tofile(path),
    "ibm-big.segy": lambda path: write_segy(path, SPEEDS, 1, "big"),
    "ibm-little.SGY": lambda path: write_segy(path, SPEEDS, 1, "little"),
    "ieee-big.sgy": lambda path: write_segy(path, SPEEDS, 5, "big"),
    "ieee-little.segy": lambda path: write_segy(path, SPEEDS, 5, "little"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_rock(case_file, tmp_path, name):
    WRITERS[name](tmp_path / name)
    case = load(case_file(SQUARE), f"file = '{name}', spacing = [200, 400], shape = [9, 5]")
    points = np.random.default_rng(0).uniform(0, 1600, (1, 20, 2))
    speed = case.problem.coefficients(points, np.array([0])).speed
    assert speed**2 == pytest.approx((1500 + points @ [0.5, 0.25]) ** 2)


@pytest.mark.parametrize(
    ("grid", "complaint"),
    [
        ("spacing = [0.2, 0.4], shape = [9, 5]", r"covers \(0, 0\) to \(1.6, 1.6\).*km or m"),
        ("spacing = [200, 400], shape = [5, 9]", r"to \(800, 3200\).*first axis"),
        ("spacing = [200, 400], shape = [9, 6]", "has 180 bytes.*needs 216"),
        ("spacing = [200, 400]", "give their shape"),
        ("spacing = [200, -400], shape = [9, 5]", "above 0"),
        ("spacing = [200, 400], shape = [9, 5], orign = [0, 0]", "did you mean origin"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*stripes")
def test_a_grid_that_does_not_fit_is_refused(case_file, tmp_path, grid, complaint):
    WRITERS["raw.f32"](tmp_path / "raw.f32")
    with pytest.raises(lrnn.InputError, match=complaint):
        load(case_file(SQUARE), f"file = 'raw.f32', {grid}")


@pytest.mark.parametrize("value", [np.nan, 0, -3])
def test_a_bad_speed_is_located_but_only_under_the_mesh(case_file, tmp_path, value):
    np.save(tmp_path / "a.npy", np.where((NODES[0] == 1400) & (NODES[1] == 400), value, SPEEDS))
    arguments = (case_file(SQUARE), "file = 'a.npy', spacing = [200, 400]")
    with pytest.raises(
        lrnn.InputError, match=rf"is {value} at node \(7, 1\), position \(1400, 400\)"
    ):
        load(*arguments)
    assert load(*arguments, "mesh.box = [[0, 0], [1200, 1600]]").corners[1][0] == 1200


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("a.f32", (SPEEDS + 0.37).astype(">f4").tobytes(), "wrong order"),
        ("a.npy", b"not an array", "not a whole NumPy array"),
        ("a.segy", bytes(4000), "no known SEG-Y sample format"),
    ],
    ids=["big-endian", "npy", "segy"],
)
def test_damaged_files_are_refused(case_file, tmp_path, name, content, complaint):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(lrnn.InputError, match=complaint):
        load(case_file(SQUARE), f"file = '{name}', spacing = [200, 400], shape = [9, 5]")


def test_detail_inside_a_cell_is_not_averaged_away(case_file, tmp_path):
    """A dip in speed that is two grid intervals wide, in a cell of four."""
    nodes = np.linspace(-1, 3, 201)
    speeds = np.where(np.isclose(nodes, 1.24), 1.0, 1.5)
    np.save(tmp_path / "a.npy", speeds)
    text = """
        mesh = { box = [-1, 3] }
        material = { speed = { file = "a.npy", spacing = 0.02, origin = [-1] } }
        time = { end = 1.0 }
        source = { position = [0.9], frequency = 6.0 }
        receivers = { positions = [0.7, 1.6], interval = 0.004 }
    """
    traces = solve_case(case_file(text)).traces
    edges = np.linspace(1.22, 1.26, 201)
    steps = np.interp([1, *(edges[1:] + edges[:-1]) / 2, 2], nodes, speeds)
    arguments = ([0.9], traces.positions, (6.0, 0.25), traces.times)
    reference = exact.layered([(speed, 0, 0) for speed in steps], edges, *arguments)
    assert misfit(reference, exact.uniform((1.5, 0, 0), *arguments)) > 0.1
    assert misfit(traces.values, reference) < 1e-3


def test_sampling_a_grid_leaves_nothing_for_the_garbage_collector():
    """A command collects seldom, so arrays in a cycle would pile up while a fine grid is read."""
    grid, points = lrnn.Grid(np.ones((4, 4)), 1.0), np.ones((10, 2))
    gc.collect()
    grid(0.0, points, np.zeros(10, dtype=int))
    assert gc.collect() == 0
