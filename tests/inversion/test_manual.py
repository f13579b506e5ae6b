"""The manual's pages on gradients and inversion, and the comparison, on a coarse marine survey."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from surveys import TRUTH, column

import lrnn_fenics as lrnn
from comparisons import inversion
from comparisons.records import EXAMPLES
from examples import marine_model, recorded_line
from lrnn_fenics.cli import main

DOCS = Path(__file__).parents[2] / "docs"
COARSER = {
    "1500.0]]": "1500.0]]\ncells = [4, 3]",
    "[20.0, 20.0]": "[1000.0, 500.0]",
    "end = 2.0": "end = 3.0",
    "count = 24": "count = 2",
    "count = 56": "count = 3",
    "frequency = 7.0": "frequency = 1.2",
    "interval = 0.004": "interval = 0.03",
}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gallery")
    for name in ("marine_speed.npy", "marine_start.npy"):
        np.save(folder / name, np.load(EXAMPLES / name)[::50, ::25])
    for name in ("marine.toml", "marine_start.toml"):
        text = (EXAMPLES / name).read_text()
        for old, new in COARSER.items():
            text = text.replace(old, new)
        (folder / name).write_text(text)
    assert main(["run", str(folder / "marine.toml"), "--out", str(folder / "out/marine")]) == 0
    return folder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimated error")  # The cells are too coarse.
def test_the_page_on_gradients_runs(gallery, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir(gallery)
    assert main(shlex.split(blocks("gradients.md", "sh")[0].splitlines()[-1])[1:]) == 0
    names = {}
    exec("\n".join(blocks("gradients.md", "python")), names)
    squares = names["found"].gradients["speed"]
    assert np.load("out/marine_start/gradient_speed.npy") == pytest.approx(squares, abs=0, rel=1e-6)
    # All three losses fall on the way to the truth.
    way = np.load("marine_speed.npy") - names["start"]
    assert all(
        np.vdot(g, way) < 0 for g in (squares, names["gradient"], names["speed"].grad.numpy())
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimated error")  # The cells are too coarse.
def test_the_page_on_inversion_runs(gallery, monkeypatch):
    monkeypatch.chdir(gallery)
    names = {}
    exec("\n".join(blocks("inversion.md", "python")), names)
    assert names["result"].misfit < names["result"].initial_misfit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimated error")  # The cells are too coarse.
def test_the_page_on_images_runs(gallery, monkeypatch):
    monkeypatch.chdir(gallery)
    names = {}
    exec("\n".join(blocks("imaging.md", "python")), names)
    left = names["jacobian"] @ names["change"] - names["residual"]
    assert np.linalg.norm(left) < 0.7 * np.linalg.norm(names["residual"])


def test_the_page_on_recorded_lines_shows_the_scripts_case_and_valid_choices():
    case, choices = map(tomllib.loads, blocks("recorded.md", "toml"))
    assert case == tomllib.loads(recorded_line.case_text(recorded_line.marine_line()))
    assert lrnn.Inversion(**choices["inversion"]).band == (3, 9)


def test_the_shipped_start_is_the_marine_survey_over_what_its_script_makes():
    true, start = (
        tomllib.loads((EXAMPLES / f"{name}.toml").read_text().replace("_start.npy", "_speed.npy"))
        for name in ("marine", "marine_start")
    )
    assert start["inversion"] == tomllib.loads(blocks("inversion.md", "toml")[0])["inversion"]
    assert all(start[key] == true[key] for key in true.keys() - {"title", "output"})
    shipped = np.load(EXAMPLES / "marine_start.npy")
    assert shipped == pytest.approx(marine_model.marine_start(), abs=1)


@pytest.mark.slow
def test_the_comparison_mends_a_smoothed_model_and_keeps_its_data(tmp_path):
    arguments = ["--case", column(tmp_path, "true", TRUTH), "--out", tmp_path]
    arguments = [*map(str, arguments), "--data", str(tmp_path / "data.npz")]
    row = inversion.main([*arguments, "--set", "inversion.iterations=12"])
    assert row["fall"] > 5 and row["errors"][1] < row["errors"][0] / 2
    with pytest.raises(SystemExit, match="another survey"):
        inversion.main([*arguments, "--set", "material.gamma=1"])
