"""Do runs take the time and the memory that they announce? Larger runs than `trust` has."""

import logging
import resource
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

import lrnn_fenics as lrnn
from comparisons import records
from comparisons.records import EXAMPLES, Records, Row
from lrnn_fenics.cli.results import kept_times
from lrnn_fenics.methods.cost import Cost

HEADER = [
    "runs",
    "time within a factor of 3",
    "median time over forecast",
    "median memory over announced",
    "largest",
]

_PULSE = """
mesh.box = [[0.0, 0.0], [4000.0, 4000.0]]
time.end = 0.2
material = { speed = 2000.0, gamma = 1.0 }
boundary = { on = "all", type = "dirichlet" }
initial.u = "sin(pi*x/4000) * sin(pi*y/4000) + exp(-((x - 1730)**2 + (y - 2210)**2) / 5**2)"
receivers = { positions = [[1790.0, 2250.0], [1700.0, 2200.0]], interval = 0.0005 }
"""
_FORCING = """
forcing = "exp(-((x - 0.9)**2 + (y - 1.1)**2) / 0.15**2) * sin(10 * t)**5"
mesh.box = [[0.0, 0.0], [2.0, 2.0]]
time.end = 1.5
material = { speed = 1.0, gamma = 0.5 }
receivers = { positions = [[1.5, 1.2], [0.4, 0.6]], interval = 0.005 }
"""
_SMOOTH_ROCK = [
    "method.name=causal",
    "forcing=0",
    'initial.u="exp(-((x - 0.9)**2 + (y - 1.1)**2) / 0.25**2)"',
    'material.speed="1 + 0.1 * x * y"',
]
_SURVEY_3D = """
field = "pressure"
mesh.box = [[0.0, 0.0, 0.0], [1200.0, 1200.0, 600.0]]
time.end = 1.2
method.tolerance = 1e-2
material = { speed = { file = "speed.npy", spacing = 50.0 }, gamma = 1.0 }
receivers = { positions = [[900.0, 800.0, 40.0], [500.0, 900.0, 40.0]], interval = 0.008 }
source = [
  { positions = [[300.0, 400.0, 60.0], [800.0, 300.0, 60.0]], frequency = 3.0 },
]
boundary = [
  { on = "zmin", type = "dirichlet" },
  { on = ["xmin", "xmax", "ymin", "ymax", "zmax"], type = "absorbing" },
]
"""
# A case file's name, and overrides.
_RUNS = {
    "shot": ("shot", []),
    "shot, 1e-5": ("shot", ["method.tolerance=1e-5", "method.name=causal"]),
    "shot, 150 cells across": ("shot", ["mesh.cells=150"]),
    "shot, 150 cells across, harmonic": ("shot", ["mesh.cells=150", "method.name=harmonic"]),
    "layers, causal": ("layers", ["method.name=causal"]),
    "dipping": ("dipping", []),
    "dipping, causal": ("dipping", ["method.name=causal"]),
    "long run": ("long_run", []),
    "saturated bed": ("saturated_bed", []),
    "survey": ("survey", []),
    "survey, causal": ("survey", ["method.name=causal", "method.tolerance=1e-2"]),
    "marine": ("marine", []),
    "marine, 1e-3": ("marine", ["method.tolerance=1e-3"]),
    "marine, 20 Hz": ("marine", ["source[0].frequency=20"]),
    "smooth rock, causal": ("forcing", _SMOOTH_ROCK),
    "smooth rock, 50 cells across, causal": ("forcing", [*_SMOOTH_ROCK, "mesh.cells=50"]),
    "forcing, causal": ("forcing", ["method.name=causal"]),
    "forcing, 60 cells across, causal": ("forcing", ["method.name=causal", "mesh.cells=60"]),
    "forcing, 60 cells across": ("forcing", ["mesh.cells=60"]),
    "paper, 2-D": ("paper_2d", []),
    "paper, 2-D, dg": ("paper_2d", ["method.name=dg", "method.width=160"]),
    "paper, 3-D": ("paper_3d", []),
    "narrow pulse": ("pulse", []),
    "narrow pulse, harmonic": ("pulse", ["method.name=harmonic", "time.end=0.04"]),
    "3-D shot": ("shot_3d", []),
    "3-D shot, harmonic": ("shot_3d", ["method.name=harmonic", "method.tolerance=1e-2"]),
    "3-D survey": ("survey_3d", []),
    "3-D survey, 4.5 Hz": ("survey_3d", ["source[0].frequency=4.5"]),
}


class _Announcements(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.costs: list[Cost] = []

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "cost"):
            self.costs.append(record.cost)


@contextmanager
def against_forecast() -> Iterator[Row]:
    """A row that is filled in when the block ends. Its process must have run nothing before."""
    row: Row = {}
    logger = logging.getLogger("lrnn_fenics")
    announcements = _Announcements()
    logger.addHandler(announcements)
    logger.setLevel(logging.INFO)
    start = time.perf_counter()
    try:
        yield row
    finally:
        logger.removeHandler(announcements)
        logger.setLevel(logging.NOTSET)
    costs = announcements.costs
    row["seconds"] = time.perf_counter() - start
    row["peak_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row["forecast_seconds"] = costs[0].seconds
    row["forecast_gib"] = costs[0].peak / 2**30
    row["announced_gib"] = max(cost.peak for cost in costs) / 2**30
    row["cores"] = costs[0].resources.ranks * costs[0].resources.threads
    row["work"] = [{"rates": cost.method, **cost.work} for cost in costs]


def figures(rows: Sequence[Row]) -> list[str]:
    """Those under HEADER. Time is set against the first attempt's forecast, as `check` gives it."""
    measured = [row for row in rows if "forecast_seconds" in row]
    if not measured:
        return ["0", *["–"] * 4]
    times = np.array([row["seconds"] / row["forecast_seconds"] for row in measured])
    sizes = np.array([row["peak_gib"] / row["announced_gib"] for row in measured])
    return [
        str(len(measured)),
        f"{np.mean((times > 1 / 3) & (times < 3)):.1%}",
        f"{np.median(times):.2f}",
        f"{np.median(sizes):.2f}",
        f"{sizes.max():.2f}",
    ]


def _write_own_cases(folder: Path) -> None:
    (folder / "pulse.toml").write_text(_PULSE, encoding="utf-8")
    (folder / "forcing.toml").write_text(_FORCING, encoding="utf-8")
    (folder / "survey_3d.toml").write_text(_SURVEY_3D, encoding="utf-8")
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(25, 25, 13)), (4, 4, 1))
    np.save(folder / "speed.npy", 1800 + 70 * np.arange(13) + 100 * noise / noise.std())


def _run(name: str) -> Row:
    stem, overrides = _RUNS[name]
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        _write_own_cases(Path(folder))
        path = Path(folder, f"{stem}.toml")
        with against_forecast() as row:
            case = lrnn.load_case(path if path.exists() else EXAMPLES / path.name, overrides)
            shots = list(case.shots.values())
            solutions = lrnn.solve_shots(case.problem, shots, case.method, keep=kept_times(case))
    report = solutions[0].report
    return {"method": report.settings["name"], "attempts": report.diagnostics["attempts"]} | row


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "forecasts")
    names = list(_RUNS)[: 1 if options.quick else None]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in names:
            results.measure({"run": name}, lambda name: pool.submit(_run, name).result(), name)
    rows = [row for row in results.find() if row["run"] in names]
    lines = [
        [
            row["run"],
            row["method"],
            row["attempts"],
            records.seconds(row["forecast_seconds"]),
            records.seconds(row["seconds"]),
            f"{row['announced_gib']:.2f}",
            f"{row['peak_gib']:.2f}",
        ]
        for row in rows
    ]
    header = ["run", "method", "attempts", "forecast, s", "took, s", "announced, GiB", "took, GiB"]
    results.write_tables(
        {
            "forecasts": records.table(HEADER, [figures(rows)]),
            "forecasts-runs": records.table(header, lines),
        }
    )


if __name__ == "__main__":
    main()
