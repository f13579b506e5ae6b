"""The commands that refit the package's fitted numbers."""

import json

import numpy as np
import pytest

from comparisons import refit
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.cost import SCALING


def test_known_rates_are_found_from_exact_times_and_an_idle_one_stays(tmp_path):
    rng = np.random.default_rng(0)
    true = {"cells": 3e-4, "sweeps": 2e-8}
    lines = ["{}"]
    for cells, sweeps in 10 ** rng.uniform([2, 6], [5, 9], (40, 2)):
        seconds = (true["cells"] * cells + true["sweeps"] * sweeps) / 4**SCALING
        work = [{"rates": "mine", "cells": cells, "sweeps": sweeps}]
        lines.append(json.dumps({"seconds": seconds, "cores": 4, "work": work}))
    (tmp_path / "runs.jsonl").write_text("\n".join(lines))
    file = tmp_path / "rates.json"
    file.write_text(json.dumps({"mine": {"cells": 1e-5, "sweeps": 1e-7, "idle": 0.5}}))
    refit.main(["rates", str(tmp_path / "runs.jsonl"), "--file", str(file)])
    assert json.loads(file.read_text())["mine"] == pytest.approx(true | {"idle": 0.5}, rel=0.05)


@pytest.mark.parametrize(("most_sure", "best"), [(1.0, 0.13), (0.1, 0.091)])
def test_the_best_value_is_the_quickest_that_is_no_less_sure(most_sure, best, monkeypatch):
    monkeypatch.setattr(tuning, "REACH", 0.13)

    def trial(_):
        is_unsure = 0.13 * most_sure > tuning.REACH
        return 0, int(is_unsure), tuning.REACH

    monkeypatch.setattr(refit, "_trial", trial)
    assert [line[1] for line in refit.refit_constant("REACH", range(1)) if line[-1]] == [best]
    assert tuning.REACH == 0.13


@pytest.mark.slow
def test_a_constant_is_tried_on_real_problems(capsys):
    refit.main(["tuning", "THRESHOLD", "--seeds", "2:3"])
    lines = [line for line in capsys.readouterr().out.splitlines() if "THRESHOLD" in line]
    assert len(lines) == 3 and all("| 0 |" in line for line in lines)
