"""Scripts that make every table and figure in docs/. Run them as python -m comparisons.NAME."""
