"""The commands and their files, read back without the code that wrote them."""

import json
import struct
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from meshes import box
from PIL import Image
from problems import LINE, SQUARE, manufactured, shot, smooth

import ipdg_cn.cli
import lrnn_fenics as lrnn
from comparisons import exact
from comparisons.records import EXAMPLES
from comparisons.runs import misfit
from lrnn_fenics.cli import commands as cli
from lrnn_fenics.output import plots, storage

ROCK, PULSE = (1.5, 1.0, 0.002), (4.0, 0.375)
EVERYTHING = [
    f"output.{name} = true"
    for name in ("segy", "gather", "snapshots", "paraview", "animation", "solution")
]


def run(path, out, *changes, main=lambda arguments: cli.main(["run", *arguments])):
    return main([str(path), "--out", str(out), *(f"--set={change}" for change in changes)])


def read_traces(folder):
    return np.loadtxt(folder / "traces.csv", delimiter=",", skiprows=1)


@pytest.fixture(scope="module", params=["causal", "baseline"])
def folder(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param)
    settings = '[method]\nname = "causal"\n[baseline]\ndegree = 4\ncells = 20\nsteps = 600'
    (out / "case.toml").write_text(SQUARE + settings)
    options = {"main": ipdg_cn.cli.main} if request.param == "baseline" else {}
    assert run(out / "case.toml", out, *EVERYTHING, "output.frames = 3", **options) == 0
    return out


@pytest.mark.slow
def test_the_summary_and_the_traces(folder):
    summary, table = json.loads((folder / "summary.json").read_text()), read_traces(folder)
    assert summary["format"] == 1 and summary["versions"]["dolfinx"] and summary["unknowns"] > 0
    assert 0 < summary["seconds"]["assembly"] < summary["seconds"]["total"]
    assert all((folder / name).exists() for name in summary["files"])
    assert (folder / "traces.csv").read_text().startswith("t,r0,r1\n")
    assert table[:, 0] == pytest.approx(0.004 * np.arange(201))
    reference = exact.uniform(ROCK, [0.8, 0.75], summary["receivers"], PULSE, table[:, 0])
    assert misfit(table[:, 1:], reference) < 5e-3


@pytest.mark.slow
def test_the_gather_follows_the_segy_standard(folder):
    data = (folder / "gather.segy").read_bytes()
    interval, _, samples, _, sample_format = struct.unpack_from(">5h", data, 3216)
    assert (interval, samples, sample_format, data[3500]) == (4000, 201, 5, 1)
    assert len(data) == 3600 + 2 * (240 + 4 * 201)
    for index, (x, depth) in enumerate([(1.15, 0.8), (0.5, 0.6)]):
        start = 3600 + index * (240 + 4 * 201)
        elevation, _, source_depth = struct.unpack_from(">3i", data, start + 40)
        vertical, scalar, source_x, _, group_x = struct.unpack_from(">2h3i", data, start + 68)
        assert vertical == scalar < 0
        assert np.array([source_x, source_depth, group_x, -elevation]) / -scalar == pytest.approx(
            [0.8, 0.75, x, depth]
        )
        assert struct.unpack_from(">2h", data, start + 114) == (201, 4000)
        values = np.frombuffer(data, ">f4", 201, start + 240)
        assert values == pytest.approx(read_traces(folder)[:, 1 + index], rel=1e-6, abs=1e-12)


@pytest.mark.slow
def test_the_paraview_series_holds_the_field(folder):
    steps = ElementTree.parse(folder / "paraview/u.pvd").findall(".//DataSet")
    assert [float(step.get("timestep")) for step in steps] == pytest.approx([0, 0.4, 0.8])
    piece = ElementTree.parse(folder / "paraview" / steps[-1].get("file")).find(".//Piece")
    grid = ElementTree.parse(folder / "paraview" / piece.get("Source"))
    points, u = (
        np.array(grid.find(f".//{path}").text.split(), dtype=float)
        for path in ("Points/DataArray", "PointData/DataArray[@Name='u']")
    )
    points = points.reshape(-1, 3)[:, :2]
    ring = np.flatnonzero(np.abs(np.linalg.norm(points - [0.8, 0.75], axis=1) - 0.5) < 0.2)[::20]
    reference = exact.uniform(ROCK, [0.8, 0.75], points[ring], PULSE, np.array([0.8]))
    assert misfit(u[ring, None], reference.T) < 2e-2


@pytest.mark.slow
def test_the_pictures_show_something(folder):
    for name in ("overview.png", "gather.png", "snapshots.png"):
        assert len(np.unique(np.array(Image.open(folder / name).convert("L")))) > 100
    with Image.open(folder / "animation.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.slow
def test_the_saved_solution_gives_the_traces(folder):
    solution, table = lrnn.load_solution(folder / "solution.h5"), read_traces(folder)
    assert misfit(solution.evaluate(table[:, 0], solution.traces.positions), table[:, 1:]) < 1e-9


@pytest.mark.parametrize(
    "method",
    [
        lrnn.Causal(),
        lrnn.Causal(width=40, activation="polynomial"),
        lrnn.Causal(width=60, depth=2),
        lrnn.C1DG(width=60, draws="independent"),
    ],
)
@pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")
def test_a_saved_solution_evaluates_identically(tmp_path, method):
    solution = lrnn.solve(manufactured(box("triangle", 2), smooth(2)), method)
    lrnn.save_solution(solution, tmp_path / "a.h5")
    loaded, points = lrnn.load_solution(tmp_path / "a.h5"), np.random.default_rng(0).random((30, 2))
    assert loaded.evaluate([0, 0.2, 0.6], points) == pytest.approx(
        solution.evaluate([0, 0.2, 0.6], points), abs=1e-9
    )
    assert loaded.report == solution.report


@pytest.mark.parametrize("name", ["causal", "baseline"])
def test_format_1_still_opens(name):
    """These files were written by the first release, and must never be written again."""
    solution = lrnn.load_solution(Path(__file__).parents[1] / "stored" / f"format1-{name}.h5")
    points, times = [[0.3], [0.52], [0.8]], np.array([0.5, 0.8])
    reference = exact.uniform((1.0, 2.0, 0.001), [0.5], points, (3.0, 0.5), times)
    assert solution.evaluate(times, points) == pytest.approx(
        reference, abs=5e-3 * np.abs(reference).max()
    )


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_format_2_gives_the_values_that_it_gave_when_it_was_saved(cell_type, tmp_path):
    """These files have enriched cells and a near field, and must never be written again."""
    path = Path(__file__).parents[1] / "stored" / f"format2-harmonic-{cell_type}.h5"
    points, values = np.hsplit(np.loadtxt(path.with_suffix(".csv"), delimiter=","), 2)
    solution = lrnn.load_solution(path)
    assert solution.report.settings["enriched_cells"] > 0
    lrnn.save_solution(solution, tmp_path / "again.h5")
    for each in (solution, lrnn.load_solution(tmp_path / "again.h5")):
        assert each.evaluate([2.0, 2.5], points) == pytest.approx(values.T, rel=1e-9)


def test_bad_saved_files_are_refused_and_a_failed_save_spares_the_old_one(tmp_path, monkeypatch):
    path, solution = (
        tmp_path / "a.h5",
        lrnn.solve(shot(box("interval", 8), (1.0, 0, 0), [0.5], [[0.3]], 0.6)),
    )
    lrnn.save_solution(solution, path)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(storage, "_write", lambda *_: 1 / 0)
        lrnn.save_solution(solution, path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(lrnn.InputError, match=r"format 99.*upgrade"):
        lrnn.load_solution(path)
    path.write_bytes(before[: len(before) // 2])
    with pytest.raises(lrnn.InputError, match="damaged"):
        lrnn.load_solution(path)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["receivers.interval = 0.05"], "1 to 32767 whole microseconds"),
        (["receivers.interval = 0.0001234"], "whole microseconds"),
        (["receivers.interval = 0.00001"], "32767 samples"),
        (["source.position = [2e-5]", "receivers.positions = [3e-5]"], "four decimals"),
    ],
)
def test_what_segy_cannot_hold_is_refused_before_the_solve(
    case_file, tmp_path, capsys, changes, complaint
):
    assert run(case_file(LINE), tmp_path / "out", "output.segy = true", *changes) == 2
    assert complaint in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_failures_have_a_status_and_one_line_and_spare_earlier_results(
    case_file, tmp_path, capsys, monkeypatch
):
    path, out = case_file(LINE), tmp_path / "out"
    assert run(path, out, "boundary.on = xmin") == 0
    assert "(xmax) have no condition and are Neumann 0" in capsys.readouterr().err
    before = {file.name: file.read_bytes() for file in out.iterdir()}

    assert run(path, out, "material.speed = -1") == 2
    assert (
        capsys.readouterr().err
        == f"error: {path}: material[0].speed is -1; speed must be above 0\n"
    )
    assert run(path, out, "baseline.penalty = 1", main=ipdg_cn.cli.main) == 1
    assert "too small" in capsys.readouterr().err
    assert run(path, path / "below a file") == 2

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(plots, "overview", interrupt)
    assert run(path, out, "source.amplitude = 2") == 130
    assert {file.name: file.read_bytes() for file in out.iterdir()} == before


@pytest.mark.slow
def test_a_network_of_depth_two_runs_from_the_command_line(tmp_path):
    assert run(EXAMPLES / "paper_2d.toml", tmp_path, "method.depth = 2", "method.width = 160") == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["settings"]["method"]["depth"] == 2
    assert summary["errors"]["l2"] < 1e-3


def test_the_examples_can_be_copied_without_overwriting(tmp_path):
    (tmp_path / "shot.toml").write_text("mine")
    assert cli.main(["examples", str(tmp_path)]) == 0
    assert (tmp_path / "shot.toml").read_text() == "mine"
    assert lrnn.load_case(tmp_path / "dipping.toml").problem.dim == 2


def test_without_dolfinx_the_error_says_how_to_get_it():
    script = "import sys; sys.modules['dolfinx'] = None\n"
    script += "from lrnn_fenics.cli.commands import main; exit(main(['run', 'a.toml']))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    is_conda = Path(sys.prefix, "conda-meta").exists()
    assert ("conda install" if is_conda else "pip install dolfinx-solver-real") in done.stderr
    assert "Traceback" not in done.stderr
