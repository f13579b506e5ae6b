from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx is imported)

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
