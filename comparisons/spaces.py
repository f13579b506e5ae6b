"""Networks against polynomials at equal unknowns: survey.py --part spaces.

A few shots are solved on a fixed mesh over a window of the model, with one degree in all cells.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import lrnn_fenics as lrnn
from comparisons import spaces_report
from comparisons.marine import Survey, trace_errors
from comparisons.records import Records, Row
from comparisons.runs import overrides
from lrnn_fenics.linalg.arrays import Floats

_DEGREES = range(4, 11)
_SEEDS = 5
_TABULATED_DEGREES = (6, 8, 10)
# The degree at which tanh and a PyTorch module are tried too.
_GUEST_DEGREE = 8
_MODULE = "PyTorch module"
# With the width fixed, this governs the band and the absorbing layers.
_TOLERANCE = 3e-4
# The reference has cells half as large, and polynomials, so that it favours no network.
_REFERENCE_DEGREE = 10
_REFERENCE_TOLERANCE = 3e-5
# A cell's side, in the slowest wavelength at the wavelet's peak.
_CELL_SIZE = 2 / 3
_SHOTS = 3
_CHANNELS = 24


@dataclass(frozen=True, kw_only=True)
class _Rock:
    name: str
    survey: Survey
    cells: tuple[int, int]
    triangles: bool = False

    def case(self) -> lrnn.Case:
        mesh: Row = {"mesh.cells": self.cells}
        if self.triangles:
            mesh["mesh.cell_type"] = "triangle"
        with tempfile.TemporaryDirectory() as folder:
            return lrnn.load_case(self.survey.write(Path(folder)), overrides(mesh))


def _rocks(survey: Survey, cells: tuple[int, int]) -> list[_Rock]:
    """As many of these cells as the model holds, each of whole intervals of its grid."""
    side = survey.spacing * max(1, round(_CELL_SIZE * survey.wavelength / survey.spacing))
    columns, rows = np.minimum(cells, np.array(survey.size) // side).astype(int).tolist()
    window = survey.window(columns * side, rows * side)
    # The slowest wave just crosses the window.
    end = round(2 * survey.delay + window.size[0] / window.speeds.min(), 1)
    viscous = replace(window, end=float(end), shots=_SHOTS, channels=_CHANNELS)
    acoustic = _Rock(name="acoustic", survey=viscous.undamped(), cells=(columns, rows))
    return [
        acoustic,
        replace(acoustic, name="viscous", survey=viscous),
        replace(acoustic, name="acoustic, triangles", triangles=True),
    ]


def _method(space: str, degree: int, seed: int, tolerance: float = _TOLERANCE) -> lrnn.Harmonic:
    width = (degree + 1) * (degree + 2) // 2
    if space == _MODULE:
        return lrnn.Harmonic(network=_module(width, seed), tolerance=tolerance)
    return lrnn.Harmonic(width=width, activation=space, seed=seed, tolerance=tolerance)


def _module(width: int, seed: int) -> Any:
    """One layer of GELUs, as PyTorch initialises it."""
    import torch

    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.GELU())


def _solve(rock: _Rock, method: lrnn.Harmonic) -> tuple[Floats, list[lrnn.Report]]:
    case = rock.case()
    with warnings.catch_warnings(action="ignore", category=lrnn.AccuracyWarning):
        found = lrnn.solve_shots(case.problem, list(case.shots.values()), method, keep=[])
    traces = np.stack([solution.traces.values for solution in found if solution.traces])
    return traces, [solution.report for solution in found]


def _estimate(reports: list[lrnn.Report]) -> float:
    return max(report.error_estimate or 0.0 for report in reports)


def _reference(results: Records, rock: _Rock) -> tuple[Floats, float]:
    """The traces, and their estimated error. They are saved, and serve the triangles too."""
    path = results.stem.with_name(f"spaces-reference-{rock.survey.digest}.npz")
    if not path.exists():
        finer = replace(rock, cells=(2 * rock.cells[0], 2 * rock.cells[1]), triangles=False)
        method = _method("polynomial", _REFERENCE_DEGREE, 0, _REFERENCE_TOLERANCE)
        traces, reports = _solve(finer, method)
        np.savez(path, traces=traces, estimate=_estimate(reports))
    with np.load(path) as saved:
        return saved["traces"], float(saved["estimate"])


@cache
def _warm_up() -> None:
    """The first solve in a process loads libraries."""
    _solve(_rocks(Survey.small(), (3, 2))[0], _method("sine", 4, 0, tolerance=0.1))


def _measure(results: Records, rock: _Rock, space: str, degree: int, seed: int) -> Row:
    _warm_up()
    reference, reference_estimate = _reference(results, rock)
    traces, reports = _solve(rock, _method(space, degree, seed))
    errors = trace_errors(traces, reference)
    survey = rock.survey
    offsets = np.linalg.norm(survey.sources[:, None] - survey.receivers, axis=2)
    is_far = offsets > spaces_report.FAR * survey.wavelength
    report = reports[-1]
    return {
        "error": float(errors.max()),
        "far_error": float(errors[is_far].max(initial=0.0)),
        "estimate": _estimate(reports),
        "reference_estimate": reference_estimate,
        "unknowns": report.diagnostics["unknowns_per_frequency"],
        "facet_degree": report.settings["facet_degree"],
        "seconds": report.seconds["total"] - report.seconds.get("estimate", 0.0),
    }


def _runs(quick: bool, with_guests: bool) -> list[tuple[str, int, int]]:
    """Spaces, degrees and seeds."""
    runs = []
    for degree in [_GUEST_DEGREE] if quick else _DEGREES:
        runs.append(("polynomial", degree, 0))
        runs += [("sine", degree, seed) for seed in range(1 if quick else _SEEDS)]
    if with_guests:
        runs.append(("tanh", _GUEST_DEGREE, 0))
    if with_guests and find_spec("torch"):
        runs.append((_MODULE, _GUEST_DEGREE, 0))
    return runs


def compare(results: Records, survey: Survey, options: argparse.Namespace) -> dict[str, str]:
    rocks = _rocks(survey, tuple(options.cells))
    rows = []
    for rock in rocks[:1] if options.quick else rocks:
        for space, degree, seed in _runs(options.quick, with_guests=rock is rocks[0]):
            key = {
                "survey": rock.survey.digest,
                "rock": rock.name,
                "space": space,
                "degree": degree,
                "seed": seed,
            }
            rows.append(results.measure(key, _measure, results, rock, space, degree, seed))
    spaces_report.picture(rows).savefig(results.stem.with_suffix(".png"), dpi=80)
    tabulated = [row for row in rows if row["degree"] in _TABULATED_DEGREES]
    return {"harmonic-spaces": spaces_report.table(tabulated)}
