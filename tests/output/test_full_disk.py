"""Every writer raises an OSError when a file cannot grow, and spares what was there."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import LINE

import lrnn_fenics as lrnn
from comparisons.runs import mpirun

SCRIPT = Path(__file__).parents[1] / "on_full_disk.py"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_is_an_oserror_on_all_ranks(case_file, tmp_path, ranks):
    case = case_file(LINE)
    command = [*mpirun(ranks), sys.executable, SCRIPT, case]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(SCRIPT.parents[1])}
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.rglob(".draft*"))
    saved = lrnn.load_solution(tmp_path / "a.h5")
    table = np.loadtxt(tmp_path / "out" / "traces.csv", delimiter=",", skiprows=1)
    assert saved.traces.values == pytest.approx(table[:, 1:], abs=1e-12)
