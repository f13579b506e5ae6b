"""The causal method against Devito's finite differences, and against the baseline.

Devito is optional: `make devito` installs it. Without it, the gridded model has no reference.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from comparisons import models, records
from comparisons.charts import by_setting, draw_frontier, fastest
from comparisons.devito_survey import viscous_rock
from comparisons.marine import Survey
from comparisons.records import EXAMPLES, Records, Row, error, middle, seconds, spread
from comparisons.runs import call_devito, misfit, solve_case
from lrnn_fenics.linalg.arrays import Floats

_TOLERANCES = {
    "shot": (4e-3, 1.5e-3, 1e-3, 1e-5),
    "viscous": (3e-3, 1e-3, 1e-5),
    "gridded": (1e-2, 3e-3),
}
# (order, spacing, the sinc's radius in nodes, the error at which to stop making the step smaller)
_GRIDS = {
    "shot": [(12, 0.018, 8, 1e-3), (16, 0.02, 8, 1e-3), (16, 0.0135, 10, 1e-5)],
    "viscous": [(8, 0.048, 6, 1e-3), (12, 0.055, 6, 1e-3), (16, 0.029, 10, 1e-5)],
    "gridded": [(8, 25.0, 6, 1e-3), (8, 50 / 3, 6, 1e-3), (8, 10.0, 6, 1e-3)],
}
_REFERENCE_GRID = (8, 4.0, 8, 1.0)
_REFERENCE_STEPS = 5000
_TARGETS = (1e-3, 1e-5)


def _rock(name: str, case: Row, spacing: float) -> Row:
    """ξ², γ and η at Devito's nodes."""
    size = case["mesh"]["box"][1]
    x, y = (spacing * np.arange(round(side / spacing) + 1.0) for side in size)
    (material,) = case["material"]
    if name == "gridded":
        model = Survey(
            speeds=models.gridded_speeds(),
            spacing=models.GRID_SPACING,
            size=tuple(size),
            frequency=case["source"][0]["frequency"],
            end=case["time"]["end"],
            gamma=material["gamma"],
            eta=material["eta"],
        )
        return viscous_rock(model, x, y)
    values = {
        "gamma": material["gamma"],
        "stiffness_x": material["speed"] ** 2,
        "eta_x": material["eta"],
    }
    return {key: np.full((len(x), len(y)), value) for key, value in values.items()}


def run_devito(
    python: Path,
    name: str,
    case: Row,
    grid: tuple[int, float, int, float],
    reference: Floats | None,
) -> Row:
    """A ladder of steps on one grid; without a reference, one run with many steps."""
    (source,) = case["source"]
    order, spacing, radius, goal = grid
    job = _rock(name, case, spacing) | {
        "order": order,
        "spacing": spacing,
        "goal": goal,
        "radius": radius,
        "source": np.array([source["position"]]),
        "frequency": source["frequency"],
        "delay": source["delay"],
        "receivers": np.array(case["receivers"]["positions"]),
        "times": models.sample_times(case),
        "reference": np.ones((1, 1)) if reference is None else reference,
        "fewest_steps": _REFERENCE_STEPS if reference is None else 0,
        "most_seconds": 0 if reference is None else 8,
    }
    result = call_devito(python, job)
    if reference is None:
        return {"traces": result["traces"][0].round(16).tolist()}
    errors = [misfit(traces, reference) for traces in result["traces"]]
    ladder = zip(result["steps"].tolist(), result["seconds"].tolist(), errors, strict=True)
    return {"devito": str(result["version"]), "ladder": list(ladder)}


def _rows(results: Records, name: str, solver: str) -> list[Row]:
    rows = results.find(case=name, solver=solver)
    if solver != "devito":
        return rows
    return [
        {"setting": f"{row['setting']}, {steps} steps", "seconds": time, "error": size}
        for row in rows
        for steps, time, size in row["ladder"]
    ]


def _seconds(value: float) -> str:
    """Devito needs only milliseconds for some."""
    return f"{value:.3f}" if value < 0.1 else seconds(value)


def _cell(rows: list[Row], target: float) -> str:
    if best := fastest(rows, target):
        return f"{spread(best, 'seconds', _seconds)}; {best[0]['setting']}"
    if not rows:
        return ""
    closest = min(by_setting(rows), key=lambda runs: middle(runs, "error"))
    return (
        f"not reached: {error(middle(closest, 'error'))} in {_seconds(middle(closest, 'seconds'))}"
    )


def _summary(row: Row) -> Row:
    return {"error": row["misfit"], "seconds": row["seconds"], "parts": row["parts"]}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument(
        "--devito", type=Path, default=Path(".venv-devito/bin/python"), help="its Python"
    )
    options = parser.parse_args()
    results = Records(options, "finite_differences")
    count = 2 if options.quick else None
    names = ["shot"] if options.quick else list(_TOLERANCES)
    if not (has_devito := options.devito.exists()):
        print(f"note: {options.devito} is missing, so Devito is left out", file=sys.stderr)
        names = [name for name in names if name != "gridded"]
    figure = Figure(figsize=(3.4 * len(names) + 1, 3.6), layout="constrained")
    lines = []
    solve_case(EXAMPLES / "layers.toml", {})  # The first solve in a process loads libraries.
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        with tempfile.TemporaryDirectory() as folder:
            path = (
                models.write_gridded(Path(folder))
                if name == "gridded"
                else EXAMPLES / f"{name}.toml"
            )
            case = models.read(path)
            key: Row
            if name == "gridded":
                key = {"case": name, "solver": "reference"}
                arguments = (name, case, _REFERENCE_GRID, None)
                reference = np.array(
                    results.measure(key, run_devito, options.devito, *arguments)["traces"]
                )
            else:
                reference = models.exact_traces(name)
            for tolerance in _TOLERANCES[name][:count]:
                for seed in range(1 if options.quick else 3):
                    key = {
                        "case": name,
                        "solver": "lrnn-fenics",
                        "setting": f"tolerance {tolerance:g}",
                        "seed": seed,
                    }
                    settings = {"method.tolerance": tolerance, "method.seed": seed}
                    results.measure(
                        key, lambda *a: _summary(solve_case(*a)), path, settings, reference
                    )
        for grid in _GRIDS[name][: 1 if options.quick else None] if has_devito else ():
            key = {
                "case": name,
                "solver": "devito",
                "setting": f"order {grid[0]}, h = {grid[1]:.3g}",
                "time_dispersion": "removed",
            }
            results.measure(key, run_devito, options.devito, name, case, grid, reference)
        for solver in ("lrnn-fenics", "devito"):
            if rows := _rows(results, name, solver):
                draw_frontier(axes, rows, "seconds", solver)
                lines.append([name, solver, *(_cell(rows, target) for target in _TARGETS)])
        axes.set_title(name)
        axes.legend()
    figure.savefig(results.stem.with_suffix(".png"), dpi=80)
    header = ["case", "solver", "seconds to 1e-3", "seconds to 1e-5"]
    results.write_tables({"finite-differences": records.table(header, lines)})


if __name__ == "__main__":
    main()
