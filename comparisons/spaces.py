"""The harmonic method in sines, tanh, polynomials and a PyTorch module: survey.py --part spaces."""

import argparse
import tempfile
import warnings
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import lrnn_fenics as lrnn
from comparisons import models, records
from comparisons.marine import Survey, worst_trace
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds, spread
from lrnn_fenics.linalg.arrays import Floats

_TOLERANCES = {"uniform": 1e-3, "rough": 1e-2}
_MODULE = "PyTorch module"


@cache
def _case(rock: str, tolerance: float) -> lrnn.Case:
    changes = ["method.name=harmonic", f"method.tolerance={tolerance}"]
    if rock == "uniform":
        return lrnn.load_case(EXAMPLES / "shot.toml", changes)
    with tempfile.TemporaryDirectory() as folder:
        return lrnn.load_case(Survey.small().write(Path(folder), [1]), changes)


def _solve(case: lrnn.Case, **settings: Any) -> tuple[Floats, lrnn.Report]:
    method, shots = replace(case.method, **settings), list(case.shots.values())
    with warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning):
        (solution,) = lrnn.solve_shots(case.problem, shots, method, keep=[])
    assert solution.traces is not None
    return solution.traces.values[None], solution.report


@cache
def _reference(rock: str) -> Floats:
    if rock == "uniform":
        return models.exact_traces("shot")[None]
    return _solve(_case(rock, _TOLERANCES[rock] / 50), seed=7)[0]


def _module(width: int, seed: int) -> Any:
    """One layer of GELUs, as PyTorch initialises it."""
    import torch

    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.GELU())


def _measure(rock: str, space: str, seed: int, width: int) -> Row:
    reference, case = _reference(rock), _case(rock, _TOLERANCES[rock])
    settings = {"network": _module(width, seed)} if space == _MODULE else {"activation": space}
    traces, report = _solve(case, seed=seed, **settings)
    return {
        "error": worst_trace(traces, reference),
        "estimate": report.error_estimate,
        "seconds": report.seconds["total"],
        "width": report.settings["width"],
    }


def compare(results: Records, _: Survey, options: argparse.Namespace) -> dict[str, str]:
    """A module cannot be widened, so it gets the largest width that the sines needed."""
    names, lines = ["sine", "tanh", "polynomial", *[_MODULE] * bool(find_spec("torch"))], []
    _solve(_case("uniform", 0.1))  # The first solve in a process loads libraries.
    for rock in list(_TOLERANCES)[: 1 if options.quick else None]:
        width = 0
        for space in names:
            rows = [
                results.measure(
                    {"rock": rock, "space": space, "seed": seed}, _measure, rock, space, seed, width
                )
                for seed in range(1 if options.quick or space == "polynomial" else 3)
            ]
            widest = int(np.max([row["width"] for row in rows]))
            width = width or widest
            lines.append(
                [
                    *(rock, error(_TOLERANCES[rock]), space, widest, spread(rows, "error")),
                    *(error(middle(rows, "estimate")), spread(rows, "seconds", seconds)),
                ]
            )
    header = ["rock", "tolerance", "space", "largest width", "error", "estimated", "s"]
    return {"harmonic-spaces": records.table(header, lines)}
