"""Each comparison's quick mode."""

import importlib
import json
import sys

import pytest

from comparisons import update_docs

CLAIMS = {
    "accuracy": lambda rows: all(
        row["error"] < row["tolerance"] for row in rows if "tolerance" in row
    ),
    "features": lambda rows: min(row["error"] for row in rows) < 1e-4,
    "finite_differences": lambda rows: (
        min(row["error"] for row in rows if row["solver"] == "lrnn-fenics") < 1e-3
    ),
    "forecasts": lambda rows: rows[0]["work"][0]["slabs"] > 0 and rows[0]["peak_gib"] > 0.05,
    "paper_tables": lambda rows: len(rows) == 12 and max(row["l2"] for row in rows) < 0.1,
    "paper_timing": lambda rows: any(
        row["solver"] == "ipdg-cn" and row["l2"] < 1.5e-2 for row in rows
    ),
    "scaling": lambda rows: max(row["misfit"] for row in rows if row["series"] == "ranks") < 1e-5,
    "work_precision": lambda rows: len({row["method"] for row in rows if row["error"] < 0.1}) == 6,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_quick_mode_runs_and_resumes(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    script, path = importlib.import_module(f"comparisons.{name}"), tmp_path / f"{name}_quick.jsonl"
    script.main()
    text = path.read_text()
    machine, *rows = map(json.loads, text.splitlines())
    assert machine["versions"]["dolfinx"] and machine["cores"]
    assert CLAIMS[name](rows)
    assert "| --- |" in path.with_suffix(".md").read_text()
    if name == "features":
        script.main()
        assert path.read_text() == text


def test_the_tables_in_the_docs_are_those_of_the_saved_results():
    assert update_docs.tables()
    for page, text in update_docs.updated_pages().items():
        assert page.read_text(encoding="utf-8") == text
