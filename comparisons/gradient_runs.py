"""Traces and a gradient from `Simulation`, each in a process of its own."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import lrnn_fenics as lrnn
from comparisons.marine import Survey
from comparisons.records import Row
from comparisons.runs import overrides
from lrnn_fenics.linalg.arrays import Floats

# The rock that the residual is taken against is blurred over this many metres.
_BLUR = 100.0


def _simulation(survey: Survey, settings: Row, shots: Sequence[int] | None) -> lrnn.Simulation:
    with tempfile.TemporaryDirectory() as folder:
        case = lrnn.load_case(survey.write(Path(folder), shots), overrides(settings))
    return lrnn.Simulation(case.problem, list(case.shots.values()), case.method)


def reference(survey: Survey, settings: Row) -> Row:
    """For the sampled shots. `residual` is what every solver is to take back through the rock.

    It is taken against blurred beds under the same water, so it holds echoes and no direct wave.
    """
    recording = _simulation(survey, settings, survey.sampled).run()
    blurred = gaussian_filter(survey.speeds, _BLUR / survey.spacing)
    blurred = np.where(survey.speeds > survey.speeds[0, 0], blurred, survey.speeds)
    other = _simulation(survey, {"method.tolerance": 3e-2}, survey.sampled).run(speed=blurred)
    residual = survey.interval * (recording.traces - other.traces)
    return {
        "traces": recording.traces,
        "residual": residual,
        "gradient": recording.gradient(residual)["speed"],
    }


def gradient(survey: Survey, settings: Row, residual: Floats) -> Row:
    """All shots run, forward and backward, though only the sampled ones have a residual.

    `seconds` includes choosing and checking the spaces. `again` is for slightly changed rock.
    """
    simulation = _simulation(survey, settings, None)
    by_traces = np.zeros((survey.shots, *residual.shape[1:]))
    by_traces[survey.sampled] = residual
    start = time.perf_counter()
    recording = simulation.run()
    forward = time.perf_counter()
    row = {"gradient": recording.gradient(by_traces)["speed"]}
    middle = time.perf_counter()
    simulation.run(speed=1.001 * survey.speeds).gradient(by_traces)
    return row | {
        "traces": recording.traces[survey.sampled],
        "seconds": middle - start,
        "forward": forward - start,
        "again": time.perf_counter() - middle,
    }
