import os
from collections import Counter
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx is imported)

import pytest
from hypothesis import settings

# Some tests start more ranks than a small machine has cores, which Open MPI 4 and 5 would refuse.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The tests that `make quick` leaves out besides the marked ones, and the seconds left to the rest.
SLOW, QUICK_SECONDS = Path(__file__).with_name("slow.txt"), 40


def pytest_addoption(parser):
    parser.addoption(
        "--record-slow", action="store_true", help="rewrite tests/slow.txt from this run's times"
    )


def pytest_configure(config):
    if config.getoption("--record-slow"):
        config.pluginmanager.register(SlowRecorder())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    listed = [] if config.getoption("--record-slow") else SLOW.read_text().splitlines()
    for item in items:
        if item.nodeid.partition("[")[0] in listed:
            item.add_marker(pytest.mark.slow)


class SlowRecorder:
    """Lists the slowest unmarked tests, until the others fit in QUICK_SECONDS."""

    def __init__(self):
        self.seconds = Counter()

    def pytest_runtest_logreport(self, report):
        if "slow" not in report.keywords:
            self.seconds[report.nodeid.partition("[")[0]] += report.duration

    def pytest_sessionfinish(self):
        left, slow = self.seconds.total(), []
        for name, seconds in self.seconds.most_common():
            if left > QUICK_SECONDS:
                slow.append(name)
                left -= seconds
        lines = ["# Written by `pytest --record-slow`.", *sorted(slow)]
        SLOW.write_text("\n".join(lines) + "\n")


@pytest.fixture
def case_file(tmp_path):
    """Writes a case file from its text."""

    def write(text, name="case.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
