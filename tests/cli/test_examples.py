"""The gallery, at small size."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from problems import solve_case

from comparisons import exact, models
from comparisons.records import EXAMPLES
from comparisons.runs import misfit
from examples import bed_reflection, marine_model
from lrnn_fenics.cli import commands as cli
from lrnn_fenics.problem.material import ROCKS


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["shot", "viscous", "layers", "free_surface", "dipping", "shot_3d"]
)
def test_shots_match_their_exact_traces(name):
    tolerance = 3e-2 if name in ("dipping", "shot_3d") else 1e-3
    traces = solve_case(f"{name}.toml", f"method.tolerance={tolerance}").traces
    assert misfit(traces.values, models.exact_traces(name)) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shot", "dipping", "shot_3d"])
def test_check_draws_a_padded_side_as_absorbing(name, tmp_path, capsys):
    changes = ["--set=method.name='causal'", "--set=time.end=1.5", "--set=method.tolerance=3e-2"]
    assert (
        cli.main(["check", str(EXAMPLES / f"{name}.toml"), "--out", str(tmp_path), *changes]) == 0
    )
    assert re.search(r"sides .*Absorbing on.*\n +layers", capsys.readouterr().out)
    assert (tmp_path / "check.png").is_file()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
@pytest.mark.parametrize("seed", range(2))
def test_strongly_viscous_rock_meets_a_tight_tolerance(seed):
    traces = solve_case("viscous.toml", "method.tolerance=1e-6", f"method.seed={seed}").traces
    assert misfit(traces.values, models.exact_traces("viscous")) < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_any_draw_has_a_tenth_of_the_papers_error_on_its_first_example(seed):
    assert solve_case("paper_1d.toml", f"method.seed={seed}").report.errors["l2"] < 6.57e-5 / 10


@pytest.mark.parametrize("rock", ROCKS)
def test_a_bed_reflects_as_theory_says(rock):
    (speed, gamma, eta), s = ROCKS[rock], 2j * np.pi * bed_reflection.FREQUENCIES
    impedance = np.sqrt((speed**2 + s * eta) * (1 + gamma / s))
    face = (1.19 - impedance) / (1.19 + impedance)
    round_trip = np.exp(-2 * bed_reflection.THICKNESS * s * (1 + gamma / s) / impedance)
    expected = np.abs(face * (1 - round_trip) / (1 - face**2 * round_trip))
    assert bed_reflection.reflectivity(rock) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_the_wet_bed_is_the_brighter():
    traces = solve_case("saturated_bed.toml", "method.tolerance=1e-2").traces
    wet, dry = np.abs(traces.values[traces.times > 0.8][:, [25, -26]]).max(axis=0)
    assert wet > 1.2 * dry > 0


@pytest.mark.slow
def test_the_survey_is_symmetric_about_its_middle_shot(tmp_path):
    changes = [
        "output = {segy = true}",
        "method.tolerance = 1e-2",
        "receivers.positions = [[800, 10], [1200, 10]]",
    ]
    assert (
        cli.main(
            [
                "run",
                str(EXAMPLES / "survey.toml"),
                "--out",
                str(tmp_path),
                *(f"--set={c}" for c in changes),
            ]
        )
        == 0
    )
    first, last = (
        np.loadtxt(tmp_path / f"shot-{n}/traces.csv", delimiter=",", skiprows=1)[:, 1:]
        for n in (1, 3)
    )
    assert misfit(first, last[:, ::-1]) < 1e-2
    assert json.loads((tmp_path / "shot-2/summary.json").read_text())["sources"] == [[1000, 20]]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/paper.md"])
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / page).read_text(), re.S
    )
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks), names)
    assert names["solution"].report.error_estimate < 1e-3


def test_the_shipped_marine_model_is_what_its_script_makes():
    assert np.array_equal(np.load(EXAMPLES / "marine_speed.npy"), marine_model.marine_speeds())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")
def test_the_walk_through_a_survey_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/survey.md").read_text()
    shown = re.findall(r"```toml\n(.*?)```", page.split("## Check it")[0], re.S)
    shipped = tomllib.loads((EXAMPLES / "marine.toml").read_text())
    assert tomllib.loads("".join(shown)) | {"title": shipped["title"]} == shipped
    assert cli.main(["examples", str(tmp_path)]) == 0
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["records"].tolist() == [1] * 56 + [2] * 56 + [3] * 56
    assert names["offsets"].tolist() == list(range(-100, -1476, -25)) * 3
    # Until the sea floor is heard, the nearest trace is the direct wave less its ghost.
    traces = names["solutions"][2].traces
    direct, ghost = (
        exact.uniform((1500, 0, 300), [3900, depth], traces.positions[:1], (3, 0.5), traces.times)
        for depth in (30, -30)
    )
    early = traces.times < 0.62
    assert misfit(traces.values[early, :1], (direct - ghost)[early]) < 1e-2
