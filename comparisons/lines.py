"""Invert recorded lines of several kinds with the default settings, and judge them by their truth.

    python -m comparisons.lines [--lines marine land] [--seeds 3] [--set inversion.misfit=robust]

The data come from a tighter tolerance and another seed, and get the flaws of real records.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import lrnn_fenics as lrnn
from comparisons import records
from examples.recorded_line import Flaws, Line, marine_line, record
from lrnn_fenics.output.data_pictures import plot_fit
from lrnn_fenics.output.rock_pictures import plot_inversion


def land_line() -> Line:
    """A hammer and a fixed spread of vertical geophones, over lossy soil with a buried channel."""
    x, depth = np.meshgrid(np.arange(0, 101.0), np.arange(0, 31.0), indexing="ij")
    trend = 450 + 28 * depth
    bedrock = 11 + 5 * np.exp(-(((x - 58) / 12) ** 2))
    boulder = 140 * np.exp(-((x - 30) ** 2 + (depth - 5) ** 2) / 3.5**2)
    return Line(
        title="Geophones on land",
        truth=trend + 90 * np.tanh((depth - bedrock) / 1.5) + boulder + 90,
        start=trend + 90 * np.tanh((depth - 12) / 8) + 90,
        rock="""field = "pressure"
spreading = "spherical"
mesh.box = [[0.0, 0.0], [100.0, 30.0]]
material = [{ speed = { file = "speed.npy", spacing = 1.0 }, gamma = 12.0 }]
boundary = [
    { on = "ymin", type = "dirichlet" },
    { on = ["xmin", "xmax", "ymax"], type = "absorbing" },
]
""",
        layout="""
time.end = 0.3
[[source]]
line = { start = [6.0, 0.5], end = [94.0, 0.5], count = 12 }
wavelet = "wavelet.csv"
[receivers]
line = { start = [5.0, 0.0], end = [95.0, 0.0], count = 46 }
interval = 0.001
records = "velocity"
direction = [0, 1]
""",
        known='[receivers]\nrecords = "velocity"\ndirection = [0, 1]\n',
        frequency=32.0,
        flaws=Flaws(noise=0.03, hum=0.05, channel_gains={7: -1, 30: 0.4}, shot_gains=0.5),
        bubble=0.1,
    )


def crosshole_line() -> Line:
    """Two wells, with a slow bed and a fast block between them."""
    x, depth = np.meshgrid(np.arange(0, 30.1, 0.5), np.arange(0, 50.1, 0.5), indexing="ij")
    bed = np.abs(depth - 16 - 0.15 * x) < 3
    block = (np.abs(x - 14) < 5) & (np.abs(depth - 33) < 4)
    return Line(
        title="Between two wells",
        truth=gaussian_filter(2400.0 - 220 * bed + 250 * block, sigma=0.7),
        start=np.full(x.shape, 2400.0),
        rock="""field = "pressure"
mesh.box = [[0.0, 0.0], [30.0, 50.0]]
material = [{ speed = { file = "speed.npy", spacing = 0.5 } }]
boundary = [{ on = "all", type = "absorbing" }]
""",
        layout="""
time.end = 0.04
[[source]]
line = { start = [1.0, 3.0], end = [1.0, 47.0], count = 12 }
wavelet = "wavelet.csv"
[receivers]
line = { start = [29.0, 2.0], end = [29.0, 48.0], count = 24 }
interval = 0.0002
""",
        known="",
        frequency=280.0,
        flaws=Flaws(noise=0.1, spikes=10, channel_gains={5: 0.0, 17: 3.0}),
    )


def noisy_crosshole_line() -> Line:
    line = crosshole_line()
    flaws = replace(line.flaws, noise=0.4, swell=3.0)
    return replace(line, title="The same, in four times the noise", flaws=flaws)


def told_crosshole_line() -> Line:
    line = crosshole_line()
    known = '[[source]]\nwavelet = "truth/wavelet.csv"\n'
    return replace(line, title="The same, with the wavelet's shape given", known=known)


# Each line, and the part of its grid that its waves light: ranges of nodes along x and depth.
LINES = {
    "marine": (marine_line, np.s_[30:160, :45]),
    "land": (land_line, np.s_[12:89, :19]),
    "crosshole": (crosshole_line, np.s_[4:57, 12:89]),
    "told": (told_crosshole_line, np.s_[4:57, 12:89]),
    "noisy": (noisy_crosshole_line, np.s_[4:57, 12:89]),
}


def measure(name: str, seed: int, options: argparse.Namespace) -> records.Row:
    make, lit = LINES[name]
    line = make()
    folder = options.work / name
    path = record(line, folder, seed)
    changes = options.set + ["inversion.iterations=4"] * options.quick
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        case, settings = lrnn.load_inversion(path, changes)
        simulation = lrnn.Simulation(case.problem, list(case.shots.values()), case.method)
        result = lrnn.invert(simulation, lrnn.read_observed(None, case), settings, progress=True)
    seconds = time.perf_counter() - began
    fit = result.fit
    assert fit is not None and fit.held_out is not None
    plot_inversion(line.title, simulation, result, {"speed": line.truth}).savefig(
        folder / "rock.png"
    )
    plot_fit(line.title, fit).savefig(folder / "fit.png")
    before, after = (
        np.linalg.norm((speeds - line.truth)[lit])
        for speeds in (line.start, result.parameters["speed"])
    )
    named = {int(remark.split()[1]) for remark in fit.remarks if remark.startswith("channel ")}
    bad = set(line.flaws.channel_gains)
    return {
        "title": line.title,
        "left": float(after / before),
        "start_explains": max(fit.held_out[0], 0.0),
        "result_explains": fit.held_out[1],
        "channels": [len(named & bad), len(bad), len(named - bad)],
        "warnings": sorted({str(each.message) for each in said}),
        "seconds": seconds,
    }


def table_row(rows: list[records.Row]) -> list[str]:
    found, bad, wrongly = np.sum([row["channels"] for row in rows], axis=0)
    percent = "{:.0%}".format
    return [
        rows[0]["title"],
        str(len(rows)),
        records.spread(rows, "left", percent),
        " to ".join(percent(records.middle(rows, f"{n}_explains")) for n in ("start", "result")),
        f"{found} of {bad}" + f", and {wrongly} good" * bool(wrongly),
        str(sum(bool(row["warnings"]) for row in rows)),
        records.seconds(records.middle(rows, "seconds")),
    ]


def main(arguments: list[str] | None = None) -> list[records.Row]:
    parser = records.parser(__doc__)
    parser.add_argument("--lines", nargs="+", choices=LINES, default=list(LINES))
    parser.add_argument("--seeds", type=int, default=1, help="how many draws of the flaws")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument(
        "--work", type=Path, default=Path("out/lines"), help="where the data and the pictures go"
    )
    options = parser.parse_args(arguments)
    saved = records.Records(options, "lines")
    measured = [
        saved.measure(
            {"line": name, "seed": seed, "set": options.set}, measure, name, seed, options
        )
        for name in options.lines
        for seed in range(options.seeds)
    ]
    header = ["line", "draws", "the start's error left", "held-out traces explained"]
    header += ["bad channels named", "runs that warn", "seconds"]
    rows = [table_row(found) for name in LINES if (found := saved.find(line=name, set=[]))]
    saved.write_tables({"lines": records.table(header, rows)})
    return measured


if __name__ == "__main__":
    main()
