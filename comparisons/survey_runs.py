"""One run of a marine survey: as our command, in Python, or in Devito."""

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
from comparisons.marine import Survey, trace_sizes, worst_trace
from comparisons.records import Row
from comparisons.runs import call_devito, launch, overrides
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.frontal import Factors
from lrnn_fenics.machine.threads import blas_threads

# In Devito's nodes: the sinc's radius, and the absorbing layer.
_ORDER, _RADIUS, _LAYER = 8, 6, 12


def run_ours(survey: Survey, settings: Row, reference: Floats) -> Row:
    """The whole command: starting Python, solving all shots, and writing their files."""
    with tempfile.TemporaryDirectory() as folder:
        case, out = survey.write(Path(folder)), Path(folder, "out")
        changes = [f"--set={text}" for text in overrides(settings)]
        wall, peak = launch(
            [sys.executable, "-m", "lrnn_fenics", "run", case, "--out", out, *changes]
        )
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        files = (out / f"shot-{shot + 1}" / "traces.csv" for shot in survey.sampled)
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
    factorise, spent = Factors.factorise, []

    def timed(factors: Factors, coefficients: np.ndarray) -> None:
        start = time.perf_counter()
        factorise(factors, coefficients)
        spent.append((factors._plan.flops, time.perf_counter() - start))

    with (
        patch.object(Factors, "factorise", timed),
        warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning),
    ):
        found = lrnn.solve_shots(case.problem, list(case.shots.values()), case.method, keep=[])
    report, (flops, seconds) = found[-1].report, np.sum(spent, axis=0).tolist()
    row = {
        "seconds": report.seconds["total"],
        "parts": report.seconds,
        "estimate": max(each.report.error_estimate or 0.0 for each in found),
        "unknowns": report.diagnostics["unknowns_per_frequency"],
        "flops": report.diagnostics["flops_per_frequency"],
        "frequencies": report.settings["frequencies"],
        "rate": flops / seconds,
        "share": flops / seconds / _zgemm_rate(),
    }
    return row | (
        {"traces": np.stack([s.traces.values for s in found if s.traces])} if traces else {}
    )


def _zgemm_rate(size: int = 800) -> float:
    matrix, durations = np.full((size, size), 0.5 + 0.5j, order="F"), []
    with blas_threads(1):
        for _ in range(3):
            start = time.perf_counter()
            zgemm(1.0, matrix, matrix)
            durations.append(time.perf_counter() - start)
    return 8 * size**3 / min(durations)


def _devito_rock(survey: Survey, x: Floats, depth: Floats) -> dict[str, Floats]:
    """Filtered in series along each flux, and in parallel across it."""
    fields: dict[str, Floats] = {"gamma": np.full((len(x), len(depth)), survey.gamma)}
    half = (x[1] - x[0]) / 2
    for axis, name in enumerate("xy"):
        nodes = (x, depth)[axis] + half, (x, depth)[1 - axis]
        (to_along, along), (to_across, across) = map(survey.resampling, (axis, 1 - axis), nodes)
        speeds = to_along @ np.moveaxis(survey.speeds, axis, 0) @ to_across.T
        stiffness = 1 / (along @ speeds**-2.0) @ across.T
        fields[f"stiffness_{name}"] = np.moveaxis(stiffness, 0, axis)
        fields[f"eta_{name}"] = np.full(1, survey.eta)
    return fields


def run_devito(python: Path, survey: Survey, spacing: float, reference: Floats, limits: Row) -> Row:
    """A ladder of steps on one grid, for the sampled shots, within the limits of devito_peer.py."""
    first = np.array([_LAYER + 2, 2 * _RADIUS])
    last = np.ceil(np.array(survey.size) / spacing).astype(int) + _LAYER + 2
    x, depth = (spacing * np.arange(-a, b + 1) for a, b in zip(first, last, strict=True))
    job = _devito_rock(survey, x, depth) | {
        "order": _ORDER,
        "radius": _RADIUS,
        "layer": _LAYER,
        "surface": first[1],
        "spacing": spacing,
        "source": survey.sources[survey.sampled] + spacing * first,
        "receivers": survey.receivers + spacing * first,
        "frequency": survey.frequency,
        "delay": survey.delay,
        "times": survey.times,
        "reference": np.hstack(list(reference)),
        "sizes": trace_sizes(reference).ravel(),
    }
    result = call_devito(python, job | limits)
    shots = (np.stack(np.hsplit(traces, len(reference))) for traces in result["traces"])
    errors = [worst_trace(traces, reference) for traces in shots]
    ladder = zip(result["steps"].tolist(), result["seconds"].tolist(), errors, strict=True)
    return {"devito": str(result["version"]), "ladder": list(ladder)}
