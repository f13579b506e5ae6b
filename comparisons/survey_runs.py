"""One run of a marine survey by the harmonic method: as a command, or in Python."""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.linalg.blas import zgemm

import lrnn_fenics as lrnn
from comparisons.marine import Survey, worst_trace
from comparisons.records import Row
from comparisons.runs import launch, overrides
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.frontal import Factors, Route
from lrnn_fenics.machine.threads import blas_threads


def run_ours(survey: Survey, settings: Row, reference: Floats) -> Row:
    """The whole command: starting Python, solving all shots, and writing their files.

    The error is that of as many of the sampled shots as the reference has.
    """
    with tempfile.TemporaryDirectory() as folder:
        case = survey.write(Path(folder))
        out = Path(folder, "out")
        changes = [f"--set={text}" for text in overrides(settings)]
        wall, peak = launch(
            [sys.executable, "-m", "lrnn_fenics", "run", case, "--out", out, *changes]
        )
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        shots = survey.sampled[: len(reference)]
        files = (out / f"shot-{shot + 1}" / "traces.csv" for shot in shots)
        traces = np.stack([np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:] for file in files])
    return {
        "error": worst_trace(traces, reference),
        "estimate": summary["error_estimate"],
        "seconds": wall,
        "gib": peak / 2**20,
        "parts": summary["seconds"],
    }


def solve_ours(
    survey: Survey, settings: Row, shots: Sequence[int] | None = None, traces: bool = False
) -> Row:
    """With no files written. `share` is the factorisations' rate over zgemm's, on one thread."""
    with tempfile.TemporaryDirectory() as folder:
        case = lrnn.load_case(survey.write(Path(folder), shots), overrides(settings))
    factorise = Factors.factorise
    spent = []

    def timed(factors: Factors, coefficients: np.ndarray, route: Route | None) -> None:
        start = time.perf_counter()
        factorise(factors, coefficients, route)
        spent.append((factors._plan.flops, time.perf_counter() - start))

    with (
        patch.object(Factors, "factorise", timed),
        warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning),
    ):
        found = lrnn.solve_shots(case.problem, list(case.shots.values()), case.method, keep=[])
    report = found[-1].report
    flops, seconds = np.sum(spent, axis=0).tolist()
    row = {
        "seconds": report.seconds["total"],
        "parts": report.seconds,
        "estimate": max(each.report.error_estimate or 0.0 for each in found),
        "unknowns": report.diagnostics["unknowns_per_frequency"],
        "flops": report.diagnostics["flops_per_frequency"],
        "frequencies": report.settings["frequencies"],
        "solves": max(1, report.settings["strike_wavenumbers"]),
        "rate": flops / seconds,
        "share": flops / seconds / _zgemm_rate(),
    }
    return row | (
        {"traces": np.stack([s.traces.values for s in found if s.traces])} if traces else {}
    )


def _zgemm_rate(size: int = 800) -> float:
    matrix = np.full((size, size), 0.5 + 0.5j, order="F")
    durations = []
    with blas_threads(1):
        for _ in range(3):
            start = time.perf_counter()
            zgemm(1.0, matrix, matrix)
            durations.append(time.perf_counter() - start)
    return 8 * size**3 / min(durations)
