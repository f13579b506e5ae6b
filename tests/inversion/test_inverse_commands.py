"""The commands `gradient` and `invert`, and the [inversion] table."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surveys import DEPTHS, START, TRUTH, column, section, simulation_of

import lrnn_fenics as lrnn
from comparisons.runs import mpirun
from lrnn_fenics.cli import main


def command(*arguments, ranks=1):
    if ranks == 1:
        return main(list(map(str, arguments)))
    variables = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parents[2])}
    line = [*mpirun(ranks), sys.executable, "-m", "lrnn_fenics", *map(str, arguments)]
    return subprocess.run(line, env=os.environ | variables, timeout=400).returncode


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    assert command("run", column(folder, "true", TRUTH), "--out", folder / "out") == 0
    return folder / "out"


@pytest.fixture(scope="module")
def gradient(tmp_path_factory):
    """The section's case, its data, and the folder with its gradients."""
    folder = tmp_path_factory.mktemp("section")
    case, data, out = section(folder), folder / "data", folder / "out"
    other = ["--set=material[1].speed=1.05", "--set=method.name=harmonic"]
    assert command("run", case, "--out", data, *other) == 0
    assert command("gradient", case, "--observed", data, "--out", out) == 0
    return case, data, out


@pytest.mark.slow
def test_a_grid_under_water_and_rock_by_region_have_their_slopes(gradient):
    case, data, out = gradient
    simulation, rng = simulation_of(case), np.random.default_rng(0)
    observed = lrnn.read_observed(data, lrnn.load_inversion(case)[0])
    residual = simulation.run().traces - observed.values
    assert summary(out)["misfit"] == pytest.approx(0.02 * (residual**2).sum())
    for name, shape in (("speed", (5, 5)), ("gamma", (3,))):
        found, step = np.load(out / f"gradient_{name}.npy"), rng.uniform(0, 1e-4, shape)
        start = simulation.parameter(name)
        ahead, behind = (
            lrnn.misfit(simulation, observed, at={name: start + s * step}).value for s in (2, 1)
        )
        slope = (4 * behind - ahead - 3 * summary(out)["misfit"]) / 2
        assert np.vdot(found, step) == pytest.approx(slope, rel=1e-4)
    # The water hides the top two rows of nodes, and the lens the far corner.
    hidden = np.abs(np.load(out / "gradient_speed.npy"))
    assert hidden[:, :2].max() + hidden[3:, 4].max() < 1e-6 * hidden.max()
    assert summary(out)["files"] == ["gradient.png", "gradient_gamma.npy", "gradient_speed.npy"]


@pytest.mark.slow
def test_two_ranks_give_the_gradient_of_one(gradient, tmp_path):
    case, data, out = gradient
    assert command("gradient", case, "--observed", data, "--out", tmp_path, ranks=2) == 0
    for name in ("gradient_speed.npy", "gradient_gamma.npy"):
        one, two = np.load(out / name), np.load(tmp_path / name)
        assert np.linalg.norm(two - one) < 1e-5 * np.linalg.norm(one)


@pytest.mark.slow
def test_two_ranks_carry_on_the_inversion_of_one(data, tmp_path, capsys):
    table = '--set=inversion={ fixed = "x < 0.19", frequencies = [1, 2], bounds.speed = [1, 2] }'
    arguments = ["invert", column(tmp_path, "start", START), "--observed", data, table]
    out = tmp_path / "out"
    assert command(*arguments, "--iterations=8", "--out", out) == 0
    assert len(capsys.readouterr().err.splitlines()) <= 5
    one, first = np.load(out / "speed.npy"), summary(out)
    assert np.array_equal(one[DEPTHS < 0.19], START[DEPTHS < 0.19])
    assert first["misfit"] < first["initial_misfit"] / 10
    assert [step["iteration"] for step in first["history"]] == [0, 1, 2, 3, 4, 4, 5, 6, 7, 8]
    assert first["files"] == ["fit.png", "invert.png", "speed.npy"]

    for number in range(5, 9):
        (out / f"iterates/run-1/{number:04}.npz").unlink()
    assert command(*arguments, "--iterations=8", "--out", out, ranks=2) == 0
    assert summary(out)["resumed_iterations"] == 4
    assert np.load(out / "speed.npy") == pytest.approx(one, rel=1e-5)


def test_fixed_takes_a_condition_for_a_grid_and_numbers_for_regions(tmp_path):
    change = 'inversion.fixed={ speed = "y < 0.4", gamma = [1] }'
    fixed = lrnn.load_inversion(section(tmp_path), [change])[1].fixed
    assert fixed["speed"].tolist() == [[True, True, False, False, False]] * 5
    assert fixed["gamma"].tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("inversion.smothing=1", "did you mean smoothing"),
        ("inversion.fixed=[0]", "give a condition"),
        ('inversion={ parameters = ["gamma"], fixed = [1] }', "list some of their numbers, [0]"),
        ("inversion.bounds=[1, 2]", "by the names of parameters"),
        ("inversion.tolerance=2", "below 1"),
        ("method.name=causal", "need the harmonic method"),
        ("time.end=3", "does not fit the case"),
        ("material.speed=1 + x", "give it as a grid"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(data, tmp_path, capsys, change, message):
    case, out = column(tmp_path, "start", START), tmp_path / "out"
    assert command("invert", case, "--observed", data, "--out", out, "--set", change) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()


def test_the_datas_own_folder_is_not_written_to(data, tmp_path, capsys):
    case = column(tmp_path, "start", START)
    assert command("gradient", case, "--observed", data, "--out", data) == 2
    assert "holds the observed data" in capsys.readouterr().err
