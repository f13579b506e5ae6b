"""The shots that comparisons use, with their exact traces and their rock."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from comparisons import exact
from comparisons.records import EXAMPLES, Row
from lrnn_fenics.linalg.arrays import Floats

# The interface in dipping.msh runs from (0, 0.6) to (2, 1.1), and the first rock lies at larger y.
_ON_INTERFACE = np.array([0.0, 0.6])
_ALONG_AND_DOWN = np.array([[4.0, 1.0], [1.0, -4.0]]) / np.sqrt(17)

GRID_SPACING = 20.0
_GRIDDED = """
title = "Folded beds on a 20 m grid"
mesh = { box = [[0.0, 0.0], [2400.0, 2000.0]] }
material = [{ speed = { file = "gridded.npy", spacing = 20.0 }, gamma = 2.0, eta = 2000.0 }]
boundary = [{ on = "all", type = "absorbing", layer = 0 }]
time = { end = 0.6 }
source = [{ position = [1210.0, 1010.0], frequency = 6.0, delay = 0.25 }]
receivers = { positions = [[1650.0, 950.0], [830.0, 1130.0], [1150.0, 630.0]], interval = 0.004 }
"""


def read(path: Path) -> Row:
    return tomllib.loads(path.read_text(encoding="utf-8"))


def rocks(case: Row) -> list[exact.Rock]:
    return [(entry["speed"], entry["gamma"], entry["eta"]) for entry in case["material"]]


def sample_times(case: Row) -> Floats:
    interval = case["receivers"]["interval"]
    return interval * np.arange(round(case["time"]["end"] / interval) + 1)


def along_and_below_the_dip(points: Floats) -> Floats:
    return (points - _ON_INTERFACE) @ _ALONG_AND_DOWN.T


@cache
def exact_traces(name: str) -> Floats:
    """For one of the example shots. None of them lasts until an echo from an absorbing side."""
    case = read(EXAMPLES / f"{name}.toml")
    (source,) = case["source"]
    receivers = np.array(case["receivers"]["positions"])
    origin = np.array(source["position"])
    signal = ((source["frequency"], source["delay"]), sample_times(case))
    if name == "dipping":
        places = along_and_below_the_dip(origin), along_and_below_the_dip(receivers)
        return exact.layered(rocks(case), [0.0], *places, *signal)
    if name == "layers":
        depths = [float(entry["where"].partition(">")[2]) for entry in case["material"][1:]]
        return exact.layered(rocks(case), depths, origin, receivers, *signal)
    traces = exact.uniform(rocks(case)[0], origin, receivers, *signal)
    if name == "free_surface":
        traces -= exact.uniform(rocks(case)[0], origin * [1, -1], receivers, *signal)
    return traces


def gridded_speeds() -> Floats:
    """Beds about 50 m thick, folded and tilted, with speeds up to 12 % off a trend."""
    x, y = GRID_SPACING * np.indices((121, 101))
    depth = y + 0.2 * x + 90 * np.sin(x / 260)
    scatter = np.random.default_rng(0).uniform(-0.12, 0.12, 60)
    return (2000 + 0.2 * y) * (1 + scatter[(depth // 50).astype(int)])


def write_gridded(folder: Path) -> Path:
    np.save(folder / "gridded.npy", gridded_speeds())
    (folder / "gridded.toml").write_text(_GRIDDED, encoding="utf-8")
    return folder / "gridded.toml"
