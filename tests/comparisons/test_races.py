"""The marine survey's comparisons."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from comparisons import gradients, race, spaces_report, spherical, survey
from comparisons.marine import Survey, seconds_to, worst_trace

DEVITO = Path(__file__).parents[2] / ".venv-devito/bin/python"


def quick(script, folder, monkeypatch, *options):
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--out", str(folder), *options])
    script.main()
    (path,) = folder.glob("*.jsonl")
    return [json.loads(line) for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize(("target", "how"), [(0.1, "interpolated"), (1e-4, "extrapolated")])
def test_times_between_and_beyond_the_settings_follow_their_order(target, how):
    rows = [{"seconds": t, "error": t**-2.0} for t in (1, 2, 8)] + [{"seconds": 9, "error": 1}]
    needed, remark = seconds_to(rows, target)
    assert needed == pytest.approx(target**-0.5)
    assert remark.startswith(how)


def test_a_faint_trace_is_measured_against_its_own_shot():
    reference = np.array([[[1.0, 1e-9]], [[100.0, 100.0]]])
    assert worst_trace(reference + 1e-5, reference) == pytest.approx(1e-2)


def test_filtered_rock_keeps_a_trend_and_drops_what_the_nodes_cannot_carry():
    index = np.arange(401.0)
    speeds = np.outer(2000 + index + 100 * (-1) ** index, np.ones(2))
    nodes = np.arange(100.0, 300.0, 8.0)
    linear, low_pass = Survey(speeds, 2.0, (800.0, 2.0), 5.0, 1.0).resampling(0, nodes)
    assert low_pass @ linear @ speeds[:, 0] == pytest.approx(2000 + nodes / 2, abs=0.5)


def test_a_window_is_the_top_of_the_models_middle():
    x, depth = 10.0 * np.indices((11, 6))
    window = Survey(1000 + x + 100 * depth, 10.0, (100.0, 50.0), 5.0, 1.0).window(45.0, 80.0)
    assert window.size == (40.0, 50.0)
    assert window.speeds[[0, -1], [0, -1]].tolist() == [1030.0, 6070.0]


@pytest.mark.parametrize(("target", "order", "needed"), [(1 / 4, 8, 2.0), (1 / 256, 16, 8.0)])
def test_devito_races_at_its_quickest_order(target, order, needed):
    rungs = [{"order": 8, "seconds": t, "error": t**-2.0} for t in (1, 2.5, 32)]
    rungs += [{"order": 16, "seconds": t, "error": (t / 4) ** -8.0} for t in (4, 16)]
    seconds, _, nearest = race.devito_seconds(rungs, target)
    assert seconds == pytest.approx(needed)
    assert nearest["order"] == order


def test_the_ratio_is_the_polynomials_error_over_the_networks_median():
    common = {"rock": "acoustic", "degree": 6, "unknowns": 1000}
    rows = [
        common | {"space": space, "error": size, "far_error": size**2}
        for space, size in [("polynomial", 0.6), ("sine", 0.1), ("sine", 0.2), ("sine", 0.9)]
    ]
    cells = spaces_report.table(rows).splitlines()[-1].strip("| ").split(" | ")
    assert cells[4:7] == ["6.0e-1", "2.0e-1 (1.0e-1 to 9.0e-1)", "3.0"]
    assert cells[-1] == "9.0"


@pytest.mark.slow
@pytest.mark.parametrize("physics", ["viscous", "acoustic"])
def test_the_race_meets_its_tolerance_and_devito_agrees(physics, tmp_path, monkeypatch):
    options = ["--part", "race", "--physics", physics, "--devito", str(DEVITO)]
    ours, with_more_shots, *theirs = quick(survey, tmp_path, monkeypatch, *options)
    assert ours["error"] < 1e-2
    assert with_more_shots["error"] < 1e-2
    assert len(theirs) == DEVITO.exists()
    assert all(row["ladder"][-1][2] < 1e-2 for row in theirs)


@pytest.mark.slow
def test_point_sources_agree_with_devito_in_three_dimensions(tmp_path, monkeypatch):
    ours, *theirs, lines, points = quick(spherical, tmp_path, monkeypatch, "--devito", str(DEVITO))
    assert ours["error"] < 1e-2
    assert len(theirs) == DEVITO.exists()
    assert all(row["ladder"][-1][2] < 1e-2 for row in theirs)
    assert lines["solves"] == 1 < points["solves"]


@pytest.mark.slow
def test_more_shots_share_the_same_factorisations(tmp_path, monkeypatch):
    few, many = quick(survey, tmp_path, monkeypatch, "--part", "scaling")
    assert many["frequencies"] * many["flops"] < 2 * few["frequencies"] * few["flops"]


@pytest.mark.slow
def test_no_space_misses_in_silence(tmp_path, monkeypatch):
    rows = quick(survey, tmp_path, monkeypatch, "--part", "spaces")
    assert len(rows) == 4
    assert all(row["error"] < 1e-3 or row["estimate"] > 1e-3 for row in rows)
    assert len({row["unknowns"] for row in rows}) == 1
    assert (tmp_path / "survey_spaces_quick.png").exists()


@pytest.mark.slow
def test_traces_and_gradient_are_deepwaves(tmp_path, monkeypatch):
    pytest.importorskip("deepwave")
    ours, *_, theirs = quick(gradients, tmp_path, monkeypatch)
    assert theirs["solver"] == "Deepwave"
    # Both are measured against one reference, so the sums bound their differences.
    assert ours["traces_error"] + theirs["traces_error"] < 1e-2
    assert ours["gradient_error"] + theirs["gradient_error"] < 3e-2
