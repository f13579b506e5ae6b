"""A marine survey in Devito: its job on one grid, and the search for the quickest grid."""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from comparisons.marine import LowPass, PointSurvey, Survey, trace_sizes, worst_trace
from comparisons.records import Records, Row
from comparisons.runs import call_devito
from lrnn_fenics.linalg.arrays import Floats

_ORDERS = (8, 12, 16)
# Within ten times the goal, higher orders are dropped if a lower one comes this near their error.
_NEARLY = 1.1
# In the slowest wavelength at the wavelet's peak.
_NODES_PER_WAVELENGTH = (8, 10, 12, 15, 19, 24, 30, 38, 48, 60)
# With fewer samples the grid's kinks alias, and with a milder window the pass band is not flat.
_FILTER = LowPass(samples=8, reach=6, window=9.0)
# The radius of the points' sinc, in nodes.
_RADIUS = 6
# The viscous survey pays for its layer. The acoustic one is timed with plain rock in its place.
_LAYER = 12
_UNTIMED_LAYER = 30
TIMED_LAYER = 15


def _acoustic_rock(survey: Survey, x: Floats, depth: Floats) -> Row:
    """The squared slowness is filtered, since the equation is linear in it."""
    to_x, along_x = survey.resampling(0, x, _FILTER)
    to_depth, along_depth = survey.resampling(1, depth, _FILTER)
    speeds = to_x @ survey.speeds @ to_depth.T
    places = survey.sources[survey.sampled].T / survey.spacing
    return {
        "squared_speed": 1 / (along_x @ speeds**-2.0 @ along_depth.T),
        "strengths": map_coordinates(survey.speeds, places, order=1) ** -2.0,
    }


def viscous_rock(survey: Survey, x: Floats, depth: Floats) -> Row:
    """Filtered in series along each flux, and in parallel across it."""
    fields: Row = {"gamma": np.full((len(x), len(depth)), survey.gamma)}
    nodes = (x, depth)
    half = (x[1] - x[0]) / 2
    for axis, name in enumerate("xy"):
        to_along, along = survey.resampling(axis, nodes[axis] + half, _FILTER)
        to_across, across = survey.resampling(1 - axis, nodes[1 - axis], _FILTER)
        speeds = to_along @ np.moveaxis(survey.speeds, axis, 0) @ to_across.T
        stiffness = 1 / (along @ speeds**-2.0) @ across.T
        fields[f"stiffness_{name}"] = np.moveaxis(stiffness, 0, axis)
        fields[f"eta_{name}"] = np.full(1, survey.eta)
    return fields


def job_for(survey: Survey, spacing: float, order: int) -> Row:
    """The sampled shots on one grid, as devito_peer.py takes them."""
    if isinstance(survey, PointSurvey):
        return _job_in_3d(survey, spacing, order)
    if survey.is_damped:
        layer = _LAYER
        margin = _LAYER + 2
        # A flux and then its divergence each reach half a stencil.
        above = max(order - 1, _RADIUS)
    else:
        layer = margin = _UNTIMED_LAYER
        above = max(order // 2, _RADIUS)
    columns, rows = np.ceil(np.array(survey.size) / spacing).astype(int)
    x = spacing * np.arange(-margin, columns + margin + 1)
    depth = spacing * np.arange(-above, rows + margin + 1)
    if survey.is_damped:
        job = viscous_rock(survey, x, depth)
    else:
        job = _acoustic_rock(survey, x, depth) | {"timed_layer": TIMED_LAYER}
    return job | {"layer": layer, "surface": above} | _shots(survey, x, depth, spacing, order)


def _job_in_3d(survey: Survey, spacing: float, order: int) -> Row:
    """Acoustic, with sides so far off that no echo returns within the record."""
    onset = survey.delay - 1 / survey.frequency
    far = max(TIMED_LAYER, int(survey.speeds.max() * (survey.end - onset) / 2 / spacing) + 1)
    above = max(order // 2, _RADIUS)
    columns, rows = np.ceil(np.array(survey.size) / spacing).astype(int)
    x = spacing * np.arange(-far, columns + far + 1)
    depth = spacing * np.arange(-above, max(far, rows + TIMED_LAYER) + 1)
    ends = far - TIMED_LAYER, far + columns + 1 + TIMED_LAYER, above + rows + 1 + TIMED_LAYER
    job = _acoustic_rock(survey, x, depth) | _shots(survey, x, depth, spacing, order)
    return job | {
        "strike": above + 1 + far,
        "mirror": above,
        "surface": above,
        "timed_layer": TIMED_LAYER,
        "timed_nodes": ends,
    }


def _shots(survey: Survey, x: Floats, depth: Floats, spacing: float, order: int) -> Row:
    origin = np.array([x[0], depth[0]])
    return {
        "order": order,
        "radius": _RADIUS,
        "spacing": spacing,
        "source": survey.sources[survey.sampled] - origin,
        "receivers": survey.receivers - origin,
        "frequency": survey.frequency,
        "delay": survey.delay,
        "times": survey.times,
    }


def run_job(python: Path, job: Row, reference: Floats) -> Row:
    """Its ladder has the steps, a shot's seconds and the worst trace's error of each run."""
    wanted = {"reference": np.hstack(list(reference)), "sizes": trace_sizes(reference).ravel()}
    result = call_devito(python, job | wanted)
    shots = (np.stack(np.hsplit(traces, len(reference))) for traces in result["traces"])
    errors = [worst_trace(traces, reference) for traces in shots]
    ladder = zip(result["steps"].tolist(), result["seconds"].tolist(), errors, strict=True)
    return {"devito": str(result["version"]), "ladder": list(ladder)}


def _timed_job(python: Path, job: Row, reference: Floats) -> Row:
    start = time.perf_counter()
    return run_job(python, job, reference) | {"spent": time.perf_counter() - start}


def search(
    results: Records, survey: Survey, reference: Floats, goal: float, options: argparse.Namespace
) -> list[Row]:
    """Runs on ever finer grids, until one meets the goal or `options.seconds` are spent."""
    rungs: list[Row] = []
    orders = list(_ORDERS[:1] if options.quick else _ORDERS)
    left = options.seconds
    for count in _NODES_PER_WAVELENGTH[2:3] if options.quick else _NODES_PER_WAVELENGTH:
        spacing = float(f"{survey.wavelength / count:.3g}")
        least: dict[int, float] = {}
        spent = 0.0
        for order in orders:
            key = {"survey": survey.digest, "solver": "devito", "spacing": spacing, "order": order}
            # At a survey's viscosity, no step shorter than the longest stable one pays.
            job = job_for(survey, spacing, order) | {"goal": goal, "most_seconds": 0}
            row = results.measure(key, _timed_job, options.devito, job, reference)
            rungs += [
                key | {"steps": steps, "seconds": seconds, "error": size}
                for steps, seconds, size in row["ladder"]
            ]
            least[order] = min(size for *_, size in row["ladder"])
            spent += row["spent"]
        best = min(least.values())
        if best <= 10 * goal:
            # The stencil's error falls faster than the rock's, so they will not gain again.
            enough = next(order for order in orders if least[order] <= _NEARLY * best)
            orders = orders[: orders.index(enough) + 1]
        left -= spent
        if best <= goal or left < spent * len(orders) / len(least):
            break
    return rungs
