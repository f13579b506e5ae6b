from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx is imported)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def case_file(tmp_path):
    """Writes a case file from its text."""

    def write(text, name="case.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
