"""The table and the picture of spaces.py."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from comparisons import records
from comparisons.charts import COLOURS
from comparisons.records import Row, error, middle, spread

# In peak wavelengths. Nearer to a source, the error is mostly that of its singularity.
FAR = 1.5
# Counts of unknowns within this share of each other are shown as one.
_EQUAL = 0.01


def _grouped(rows: list[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def table(rows: list[Row]) -> str:
    """A line for each kind of network, beside the polynomials of its rock and degree."""
    lines = []
    for (rock, degree), runs in _grouped(rows, "rock", "degree").items():
        spaces = _grouped(runs, "space")
        (polynomial,) = spaces.pop(("polynomial",))
        for (space,), networks in spaces.items():
            unknowns = f"{middle(networks, 'unknowns'):,.0f}"
            if abs(middle(networks, "unknowns") / polynomial["unknowns"] - 1) > _EQUAL:
                unknowns += f" (polynomials: {polynomial['unknowns']:,})"
            line = [rock, degree, unknowns, space]
            for name in ("error", "far_error"):
                ratio = (
                    f"{polynomial[name] / middle(networks, name):.1f}" if polynomial[name] else ""
                )
                line += [error(polynomial[name]), spread(networks, name), ratio]
            lines.append(line)
    header = ["rock", "degree", "unknowns", "network"]
    header += ["worst trace: polynomials", "networks", "ratio"]
    header += [f"beyond {FAR:g} wavelengths: polynomials", "networks", "ratio"]
    return records.table(header, lines)


def _draw_ladder(axes: Axes, rows: list[Row], space: str, cost: str) -> None:
    """Medians, with bars over the seeds."""
    rungs = _grouped([row for row in rows if row["space"] == space], "degree").values()
    costs = [middle(runs, cost) for runs in rungs]
    for name, style, label in (
        ("error", "o-", f"{space}, all traces"),
        ("far_error", ".--", f"{space}, beyond {FAR:g} wavelengths"),
    ):
        errors = [middle(runs, name) for runs in rungs]
        least = [min(row[name] for row in runs) for runs in rungs]
        most = [max(row[name] for row in runs) for runs in rungs]
        axes.semilogy(costs, errors, style, ms=4, color=COLOURS[space], label=label)
        axes.vlines(costs, least, most, color=COLOURS[space], lw=1)


def picture(rows: list[Row]) -> Figure:
    """A column for each rock: the error against the unknowns, and against the seconds."""
    rocks = _grouped(rows, "rock")
    costs = {"unknowns": "unknowns in each frequency", "seconds": "seconds, without the estimate"}
    figure = Figure(figsize=(3.2 * len(rocks) + 1, 6.4), layout="constrained")
    grid = figure.subplots(len(costs), len(rocks), sharey=True, squeeze=False)
    for column, ((rock,), runs) in zip(grid.T, rocks.items(), strict=True):
        column[0].set_title(rock)
        for axes, (cost, label) in zip(column, costs.items(), strict=True):
            for space in ("polynomial", "sine"):
                _draw_ladder(axes, runs, space, cost)
            floor = runs[0]["reference_estimate"]
            axes.axhline(floor, color="grey", ls=":", label="the reference's estimated error")
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel("relative error of the worst trace")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(rocks))
    return figure
