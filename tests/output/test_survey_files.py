"""A survey's folder, read back with NumPy and segyio."""

import json
import os
import re
import subprocess
import sys
import threading
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from meshes import box
from PIL import Image
from problems import SQUARE
from segyio import TraceField as Field

import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.runs import misfit, mpirun
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.cli import commands as cli
from lrnn_fenics.cli import results, run
from lrnn_fenics.output.sides import cut
from lrnn_fenics.output.slices import Raster
from lrnn_fenics.output.tables import format_rows

STREAMER = """
mesh = { box = [0, 3000] }
material = { speed = 1500, gamma = 1 }
time = { end = 0.6 }
boundary = { on = "all", type = "neumann" }
source = { line = { start = 1200.5, end = 1800.5, count = 3 }, frequency = 8 }
receivers = { positions = [-300, 50, 350], relative = true, interval = 0.004 }
output = { segy = true }
"""
SOURCES, OFFSETS = np.array([1200.5, 1500.5, 1800.5]), np.array([-300, 50, 350])


def table(folder, shot):
    return np.loadtxt(folder / f"shot-{shot}/traces.csv", delimiter=",", skiprows=1)


def lengths(file, field):
    return file.attributes(field)[:] / -file.attributes(Field.SourceGroupScalar)[:]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out, kept, solve = tmp_path_factory.mktemp("survey"), [], run.solve_shots
    (out / "case.toml").write_text(STREAMER)
    (out / "shot-2").mkdir()
    (out / "shot-2/notes.txt").write_text("mine")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "solve_shots", lambda *a, **k: kept.append(k["keep"]) or solve(*a, **k))
        assert cli.main(["run", str(out / "case.toml"), "--out", str(out)]) == 0
    assert [list(times) for times in kept] == [[]]
    return out


def test_each_shot_has_its_own_traces_and_nothing_else(folder):
    for shot, x in enumerate(SOURCES, 1):
        times, values = table(folder, shot)[:, 0], table(folder, shot)[:, 1:]
        reference = exact.uniform((1500, 1, 0), [x], (x + OFFSETS)[:, None], (8, 1.5 / 8), times)
        assert misfit(values, reference) < 1e-3
    assert [path.name for path in (folder / "shot-1").iterdir()] == ["traces.csv"]
    assert (folder / "shot-2/notes.txt").read_text() == "mine"


def test_one_summary_and_one_picture_cover_the_survey(folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["files"] == ["overview.png", "shot-1", "shot-2", "shot-3", "survey.segy"]
    assert summary["method"] == summary["settings"]["method"]["name"] and summary["format"] == 1
    assert [shot["shot"] for shot in summary["shots"]] == [1, 2, 3]
    assert summary["shots"][2]["receivers"] == [[1500.5], [1850.5], [2150.5]]
    assert summary["error_estimate"] == max(shot["error_estimate"] for shot in summary["shots"])
    assert len(summary["trace_estimates"]) == 3 and summary["seconds"]["total"] > 0
    assert len(np.unique(np.array(Image.open(folder / "overview.png").convert("L")))) > 100


def test_segyio_reads_every_trace_with_its_geometry(folder):
    with segyio.open(folder / "survey.segy", ignore_geometry=True) as file:
        assert file.attributes(Field.FieldRecord)[:].tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 3]
        assert file.attributes(Field.TraceNumber)[:].tolist() == [1, 2, 3] * 3
        assert file.attributes(Field.TRACE_SEQUENCE_FILE)[:].tolist() == list(range(1, 10))
        assert file.attributes(Field.offset)[:].tolist() == [*OFFSETS] * 3
        assert lengths(file, Field.SourceX) == pytest.approx(SOURCES.repeat(3))
        assert lengths(file, Field.GroupX) == pytest.approx((SOURCES[:, None] + OFFSETS).ravel())
        assert file.samples == pytest.approx(4.0 * np.arange(151))
        assert b"lrnn-fenics" in file.text[0]
        values = np.hstack([table(folder, shot)[:, 1:] for shot in (1, 2, 3)])
        assert pytest.approx(values, rel=1e-6, abs=1e-20) == file.trace.raw[:].T


@pytest.mark.parametrize("name", ["", "survey.segy"])
def test_a_run_can_be_read_as_observed_data_of_its_own_case_only(folder, name):
    observed = read_observed(folder / name, lrnn.load_case(folder / "case.toml"))
    values = np.array([table(folder, shot)[:, 1:] for shot in (1, 2, 3)])
    assert observed.values == pytest.approx(values, rel=1e-6, abs=1e-20)
    assert observed.live.all() and not observed.remarks
    other = lrnn.load_case(folder / "case.toml", ["receivers.positions = [-300, 55, 350]"])
    with pytest.raises(lrnn.InputError, match=r"channel 2 of its shot 1 is at \(1250.5\)"):
        read_observed(folder / name, other)


def test_python_writes_the_same_survey(folder, tmp_path):
    case, points = lrnn.load_case(folder / "case.toml"), SOURCES[:, None]
    shots = lrnn.shots_at(points, lrnn.Ricker(8))
    solutions = lrnn.solve_shots(case.problem, shots, case.method, keep=[])
    lrnn.write_segy([solution.traces for solution in solutions], tmp_path / "a.segy", points)
    assert (tmp_path / "a.segy").read_bytes() == (folder / "survey.segy").read_bytes()
    titles = [axes.get_title() for axes in lrnn.plot_survey(case.problem, shots, solutions).axes]
    assert titles == ["model", "shot 1", "shot 2", "shot 3"]


def test_a_survey_in_three_dimensions_keeps_its_coordinates(tmp_path):
    receivers = np.array([[512_003.25, 6_100_004, 12], [511_994.25, 6_099_992, 7.5]])
    gather = lrnn.Traces(0.002 * np.arange(4), receivers, np.ones((4, 2)))
    sources = [[512_000.25, 6_100_000, 5], [511_994.25, 6_100_016, 6]]
    gathers = [gather, replace(gather, positions=receivers[1:], values=np.ones((4, 1)))]
    lrnn.write_segy(gathers, tmp_path / "a.segy", sources, shot=[7, 90])
    with segyio.open(tmp_path / "a.segy", ignore_geometry=True) as file:
        assert file.attributes(Field.FieldRecord)[:].tolist() == [7, 7, 90]
        assert file.attributes(Field.offset)[:].tolist() == [5, 10, 24]
        assert lengths(file, Field.GroupY).tolist() == [6_100_004, 6_099_992, 6_099_992]
        assert lengths(file, Field.ReceiverGroupElevation).tolist() == [-12, -7.5, -7.5]
        assert lengths(file, Field.SourceDepth).tolist() == [5, 5, 6]
    with pytest.raises(lrnn.InputError, match="2 gathers"):
        lrnn.write_segy(gathers, tmp_path / "a.segy", sources[0])


NEAR_POWERS = st.builds(
    lambda n, e: (1 + n * 2e-14) * 10.0**e, st.integers(-9, 9), st.integers(-290, 290)
)


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e30, 1e30) | NEAR_POWERS
    )
)
def test_numbers_are_written_with_thirteen_digits(values):
    rows = [line.split(",") for line in format_rows(values).decode().splitlines()]
    assert np.array(rows, dtype=float) == pytest.approx(values, rel=5.1e-13, abs=0)
    assert all(abs(float(x)) < 1e-300 or x == f"{float(x):.12e}" for row in rows for x in row)


def test_signs_and_long_exponents_may_be_anywhere_in_a_row():
    numbers = [0.0, -0.0, 1.5, -2.5e-7, 3.5e100, -4.5e-100, 9.99999999999999e99, -5.5e-99]
    table = np.array(list(product(numbers, repeat=2)))
    assert format_rows(table).decode() == "".join(f"{a:.12e},{b:.12e}\n" for a, b in table)


def test_a_failure_on_a_writing_thread_is_reported(folder, tmp_path, monkeypatch, capsys):
    failed = threading.Event()

    def write_traces(traces, path):
        if threading.current_thread() is not threading.main_thread():
            failed.set()
            raise OSError("no space left")
        assert failed.wait(timeout=60)

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(results, "write_traces", write_traces)
    assert cli.main(["run", str(folder / "case.toml"), "--out", str(tmp_path)]) == cli.FAILED
    assert "no space left; check the disk" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_survey_without_formulas_imports_neither_sympy_nor_h5py(folder, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "lrnn_fenics", "run", folder / "case.toml"]
    done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"sympy", "h5py", "meshio"}


@pytest.mark.slow
def test_check_warns_and_draws_without_solving(case_file, tmp_path, capsys):
    arguments = ["check", str(case_file(SQUARE)), "--out", str(tmp_path / "out")]
    sides = "boundary = [{on = 'ymin', type = 'dirichlet'}]"
    assert cli.main([*arguments, "--set", sides, "--set", "receivers.interval = 0.1"]) == 0
    said = capsys.readouterr()
    assert "warning: the traces will be aliased" in said.err and "are Neumann" in said.err
    assert "ξ 1.5, γ 1, η 0.002" in said.out and "9 samples" in said.out
    assert re.search(r"method +(causal|harmonic), because .*\n +cost +about \d+ s and", said.out)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["check.png"]
    pixels = np.array(Image.open(tmp_path / "out/check.png").convert("RGB"))
    longest_line = (pixels == (0, 255, 255)).all(axis=2).sum(axis=1)
    assert longest_line.max() > 200 and longest_line.argmax() < len(pixels) / 4
    assert cli.main([*arguments, "--set", "source.position = [9, 9]"]) == 2


def test_a_field_from_another_mesh_is_drawn_over_the_problems_rock():
    def problem(cells):
        rock = lrnn.Material(lambda x: 1 + x[0])
        return lrnn.Problem(box("interval", cells), 0.1, material=rock, initial_velocity=2.0)

    solution = lrnn.solve(problem(7), lrnn.Causal(width=10, activation="polynomial"))
    view = Raster(problem(2), [[]]).with_field(solution, np.array([0.1]))
    assert view.rock[0] == pytest.approx(1 + view.axes["x"]) and view.values == pytest.approx(0.2)


def test_a_plane_cuts_a_facet_in_a_segment():
    facets = np.array([[[0, 0, 0], [4, 4, 0], [0, 4, 8]], [[0, 2, 0], [1, 3, 0], [0, 3, 1]]])
    assert cut(facets.astype(float), 1, 1.0).tolist() == [[[1, 0], [0, 2]]]


@pytest.mark.slow
@pytest.mark.parametrize("spread", ["cells", "shots"])
def test_ranks_write_the_same_survey(folder, tmp_path, spread):
    command = [*mpirun(2), sys.executable, "-m", "lrnn_fenics", "run", folder / "case.toml"]
    command += ["--out", tmp_path, "--spread", spread, "--checkpoint"]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    subprocess.run(command, env=variables, check=True, timeout=200)
    case = lrnn.load_case(folder / "case.toml")
    for name in ("", "survey.segy"):
        shared, alone = (read_observed(out / name, case).values for out in (tmp_path, folder))
        assert shared == pytest.approx(alone, abs=1e-3 * np.abs(alone).max())
    assert not (tmp_path / "checkpoints").exists()
