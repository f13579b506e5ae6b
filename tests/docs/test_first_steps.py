"""The code in docs/shot.md and docs/mesh.md."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

import lrnn_fenics as lrnn
from comparisons import exact, models
from comparisons.records import EXAMPLES
from comparisons.runs import misfit

pytestmark = pytest.mark.filterwarnings("error::lrnn_fenics.AccuracyWarning")


def blocks(page, language):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.S))


def run(page):
    names = {}
    exec(blocks(page, "python"), names)
    return names


@pytest.mark.parametrize(("page", "case"), [("shot.md", "shot.toml"), ("mesh.md", "dipping.toml")])
def test_the_cases_shown_are_those_shipped(page, case):
    shown, shipped = tomllib.loads(blocks(page, "toml")), models.read(EXAMPLES / case)
    assert len(shown) >= 3
    assert shown == {key: shipped[key] for key in shown}


@pytest.mark.slow
def test_the_shot_is_that_of_uniform_rock(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    names = run("shot.md")
    assert misfit(names["traces"].values, models.exact_traces("shot")) < 1e-3
    assert max(names["estimates"]) < 1e-3
    times = names["traces"].times
    there = exact.uniform((1.47, 2, 0.001), [1.03, 0.97], [[1.3, 1.2]], (10, 0.15), times)
    assert names["values"] == pytest.approx(there[[200, 250]], abs=2e-3 * abs(there).max())


@pytest.mark.slow
def test_the_hill_is_reciprocal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("mesh.md")
    assert (tmp_path / "hill.png").exists()
    # The hill's top is at x = 700, and both ends of the path lie in the soil.
    summit = names["geophones"][7]
    assert summit == pytest.approx([700, -80])
    swapped = replace(
        names["problem"],
        sources=[lrnn.PointSource(summit, names["source"].wavelet)],
        receivers=lrnn.Receivers([names["station"]], interval=0.004),
    )
    back = lrnn.solve(swapped, lrnn.Harmonic(tolerance=1e-2, seed=1), keep=[]).traces.values
    assert misfit(back, names["solution"].traces.values[:, [7]]) < 1e-2
