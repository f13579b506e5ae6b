"""Error against cost."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from comparisons.records import Row, middle

COLOURS = {
    "causal": "tab:red",
    "lrnn-fenics": "tab:red",
    "sine": "tab:blue",
    "polynomial": "tab:orange",
    "dg": "tab:blue",
    "c0": "tab:cyan",
    "c1": "tab:purple",
    "ipdg-cn": "tab:green",
    "devito": "black",
}


def by_setting(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each setting, which differ only in their seed."""
    labels = dict.fromkeys(row["setting"] for row in rows)
    return [[row for row in rows if row["setting"] == label] for label in labels]


def fastest(rows: Sequence[Row], target: float) -> list[Row]:
    """The rows of the quickest setting whose median error meets the target; none if none does."""
    meeting = [runs for runs in by_setting(rows) if middle(runs, "error") <= target]
    return min(meeting, key=lambda runs: middle(runs, "seconds"), default=[])


def draw_frontier(axes: Axes, rows: Sequence[Row], cost: str, name: str) -> None:
    """Medians that no cheaper setting beats, with bars over the seeds."""
    best: list[list[Row]] = []
    for runs in sorted(by_setting(rows), key=lambda runs: middle(runs, cost)):
        if not best or middle(runs, "error") < middle(best[-1], "error"):
            best.append(runs)
    if best:
        costs, errors = ([middle(runs, key) for runs in best] for key in (cost, "error"))
        low, high = ([pick(row["error"] for row in runs) for runs in best] for pick in (min, max))
        axes.loglog(costs, errors, "o-", ms=4, color=COLOURS[name], label=name)
        axes.vlines(costs, low, high, color=COLOURS[name], lw=1)
    axes.set(xlabel=cost, ylabel="relative error")
    axes.grid(alpha=0.3)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if cost == "seconds" else (1,)))
    if cost == "seconds":
        axes.xaxis.set_major_formatter("{x:g}")
