BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: setup run test quick lint devito deepwave comparisons

setup: .venv/installed

run: setup
	$(BIN)/lrnn-fenics run lrnn_fenics/examples/saturated_bed.toml

test: .venv/installed-tests
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist loadscope

quick: .venv/installed-tests
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist loadscope -m 'not slow'

lint: .venv/installed-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# Devito pins an older NumPy, so it has an environment of its own.
devito: setup
	$(BIN)/python -m venv .venv-devito
	.venv-devito/bin/python -m pip install --quiet devito==4.8.23 scipy==1.18.1

deepwave: .venv/installed-tests
	$(BIN)/python -m pip install --quiet --constraint constraints.txt deepwave

# About two hours, on an otherwise idle machine. It resumes from what comparisons/results holds.
comparisons: .venv/installed-tests devito deepwave
	for name in accuracy features work_precision finite_differences survey spherical gradients born \
			scaling paper_timing paper_tables forecasts; do \
		$(BIN)/python -m comparisons.$$name --out comparisons/results || exit; \
	done
	$(BIN)/python -m comparisons.trust --seeds 9000:9200 --out comparisons/results
	$(BIN)/python -m comparisons.trust --grids --seeds 9000:9040 --out comparisons/results
	$(BIN)/python -m comparisons.lines --seeds 3 --out comparisons/results
	$(BIN)/python -m comparisons.update_docs

.venv/installed: pyproject.toml setup.py constraints.txt lrnn_fenics/linalg/frontal.c lrnn_fenics/linalg/tiles.h
	@echo '#include <complex.h>' | $(CC) -E - >/dev/null 2>&1 || { \
		echo "error: lrnn-fenics has a kernel in C, and '$(CC)' is missing or has no C library." \
			"Install a compiler (on Debian or Ubuntu: apt-get install gcc libc6-dev), or set CC." >&2; \
		exit 1; }
	$(BIN)/python -m pip --version >/dev/null 2>&1 || \
		{ python=$$(sh scripts/find-python) && "$$python" -m venv --clear .venv; }
	$(INSTALL) '.[dolfinx]'
	$(BIN)/python -m compileall -q lrnn_fenics baselines
	touch $@

.venv/installed-tests: .venv/installed
	$(INSTALL) '.[dolfinx,test,torch]'
	touch $@
