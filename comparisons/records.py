"""What all comparison scripts share: their options, and results that are saved as they come."""

import argparse
import json
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import psutil
from threadpoolctl import threadpool_info

import lrnn_fenics
from lrnn_fenics.output.versions import versions

EXAMPLES = Path(lrnn_fenics.__file__).parent / "examples"
FORMAT = 1

type Row = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small part, to try it out")
    options.add_argument(
        "--out", type=Path, default=Path("out/comparisons"), help="where results go and resume from"
    )
    return options


def environment() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return {
        "format": FORMAT,
        "processor": model[1] if model else platform.processor(),
        "blas": sorted({pool.get("architecture") or "" for pool in threadpool_info()} - {""}),
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "versions": versions(),
    }


class Records:
    """NAME.jsonl: a line on the machine and versions, and then a line for each measurement."""

    def __init__(self, options: argparse.Namespace, name: str) -> None:
        self.stem: Path = options.out / (name + "_quick" * options.quick)
        self.path = self.stem.with_suffix(".jsonl")
        options.out.mkdir(parents=True, exist_ok=True)
        if not self.path.exists():
            self._append(environment())

    def _append(self, row: Row) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")

    def find(self, **key: Any) -> list[Row]:
        rows = map(json.loads, self.path.read_text(encoding="utf-8").splitlines()[1:])
        return [row for row in rows if all(row.get(k) == value for k, value in key.items())]

    def measure(self, key: Row, function: Callable[..., Row], *arguments: Any) -> Row:
        """The saved row with this key; it is measured and saved first if there is none."""
        if not self.find(**key):
            row = key | function(*arguments)
            self._append(row)
            shown = (
                f"{k} {v:.3g}" if type(v) is float else f"{k} {v}"[:200] for k, v in row.items()
            )
            print(", ".join(shown), flush=True)
        return self.find(**key)[0]

    def write_tables(self, tables: dict[str, str]) -> None:
        """NAME.md, from which `python -m comparisons.update_docs` fills the docs."""
        text = "\n".join(
            f"<!-- {name} -->\n{table}\n<!-- end -->\n" for name, table in tables.items()
        )
        self.stem.with_suffix(".md").write_text(text, encoding="utf-8")
        print(text)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def middle(rows: Sequence[Row], name: str) -> float:
    return float(median(row[name] for row in rows))


def error(value: float) -> str:
    return re.sub(r"e([+-])0", r"e\1", f"{value:.1e}").replace("e+0", "")


def seconds(value: float) -> str:
    return f"{value:.2f}" if value < 1 else f"{value:.1f}" if value < 20 else f"{value:,.0f}"


def spread(rows: Sequence[Row], name: str, show: Callable[[float], str] = error) -> str:
    """The median, and the range if there are several values."""
    values = [row[name] for row in rows]
    extent = f" ({show(min(values))} to {show(max(values))})" if len(values) > 1 else ""
    return show(middle(rows, name)) + extent
