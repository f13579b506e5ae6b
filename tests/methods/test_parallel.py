"""Runs under a real mpirun."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import SQUARE

import lrnn_fenics as lrnn
from comparisons.runs import misfit, mpirun

FOLDER = Path(__file__).parents[1]


def launch(ranks, *arguments):
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(FOLDER.parent)}
    variables["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # There may be more ranks than cores.
    command = [*mpirun(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=variables, capture_output=True, text=True, timeout=400, check=False
    )


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folders = [tmp_path_factory.mktemp(f"ranks{ranks}") for ranks in (1, 2, 3)]
    for ranks, folder in enumerate(folders, 1):
        done = launch(ranks, FOLDER / "on_ranks.py", folder)
        assert done.returncode == 0, done.stderr
    return folders


@pytest.mark.parametrize(
    "name",
    [
        "shot",
        "delta",
        "unscattered",
        "forced",
        "tiny",
        "standing",
        "baseline shot",
        "baseline forced",
    ],
)
def test_one_two_and_three_ranks_agree(results, name):
    one, *others = (
        np.array(json.loads((folder / "values.json").read_text())[name]) for folder in results
    )
    assert all(misfit(other, one) < 1e-5 for other in others)  # Sweeps are in single precision.


@pytest.mark.parametrize(
    "name",
    ["harmonic", "harmonic field", "harmonic forced", "harmonic started", "harmonic incoming"],
)
def test_ranks_that_share_out_the_frequencies_agree_closely(results, name):
    one, *others = (
        np.array(json.loads((folder / "values.json").read_text())[name]) for folder in results
    )
    assert all(misfit(other, one) < 1e-7 for other in others)


# On a vertex, a harmonic trace weighs the cells by their stiffness, and `evaluate` equally.
@pytest.mark.parametrize(("name", "gap"), [("shot", 1e-9), ("harmonic", 1e-3)])
def test_a_solution_saved_on_three_ranks_loads_on_one(results, name, gap):
    solution = lrnn.load_solution(results[2] / f"{name}.h5")
    traces = solution.traces
    assert misfit(solution.evaluate(traces.times, traces.positions), traces.values) < gap


def test_ranks_can_share_the_cells_or_the_shots(case_file, tmp_path):
    second = "[[source]]\nshot = 8\nposition = [0.7, 0.9]\nfrequency = 4.0"
    path = case_file(SQUARE.replace("[[source]]", "[[source]]\nshot = 5") + second)
    for spread in ("cells", "shots"):
        done = launch(
            2, "-m", "lrnn_fenics", "run", path, "--out", tmp_path / spread, "--spread", spread
        )
        assert done.returncode == 0, done.stderr
    for shot in ("shot-5", "shot-8"):
        by_cells, by_shots = (
            np.loadtxt(tmp_path / spread / shot / "traces.csv", delimiter=",", skiprows=1)
            for spread in ("cells", "shots")
        )
        assert misfit(by_cells, by_shots) < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("material.speed = 'where(x + y < 0.05, -1, 1.5)'", "speed must be above 0"),
        ("method.name = c1", "runs on one rank only"),
    ],
)
def test_an_error_on_one_rank_ends_all_with_one_message(case_file, tmp_path, change, message):
    options = ("--out", tmp_path / "out", "--set", change, "--set", "mesh.cells=6")
    done = launch(2, "-m", "lrnn_fenics", "run", case_file(SQUARE), *options)
    assert (done.returncode, done.stderr.count(message)) == (2, 1)


def test_a_rank_that_fails_alone_takes_the_others_with_it(case_file, tmp_path):
    second = "[[source]]\nshot = 2\nposition = [7.0, 0.9]\nfrequency = 4.0"
    path = case_file(SQUARE.replace("[[source]]", "[[source]]\nshot = 1") + second)
    done = launch(
        2, "-m", "lrnn_fenics", "run", path, "--out", tmp_path / "out", "--spread", "shots"
    )
    assert done.returncode != 0
    assert "is outside the mesh" in done.stderr
