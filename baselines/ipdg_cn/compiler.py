"""Compiling forms into a cache that survives interrupted and simultaneous runs.

FFCx marks a compilation as begun by creating its C file. Whoever finds that file waits ten seconds
for the result and then fails, whether the compiler is still at work or was killed long ago. Under
a lock, which ends with its process, an unfinished entry can only be a leftover.
"""

import fcntl
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import ufl
from dolfinx import fem, jit

from lrnn_fenics.errors import SolveError


def compile_forms(forms: Sequence[ufl.Form], comm: MPI.Comm) -> list[fem.Form]:
    """Collective."""
    with _cache(comm) as folder:
        try:
            return list(fem.form(forms, jit_options={"cache_dir": folder}))
        except Exception as error:  # The compiler's errors have no common type.
            raise SolveError(
                f"the forms did not compile ({error}); install a C compiler and Python's headers"
            ) from error


@contextmanager
def _cache(comm: MPI.Comm) -> Iterator[Path]:
    """A folder that this run has to itself. The first rank compiles, and the others load."""
    # Other programs take no lock, so their entries must stay out of reach.
    folder = jit.get_options()["cache_dir"] / "ipdg-cn"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if comm.rank == 0:
                fcntl.flock(stack.enter_context((folder / "lock").open("w")), fcntl.LOCK_EX)
                _remove_unfinished(folder)
            usable = True
        except OSError:  # A read-only home, or a file system without locks.
            usable = False
        if not all(comm.allgather(usable)):
            folder = Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        yield folder


def _remove_unfinished(folder: Path) -> None:
    entries = defaultdict(list)
    for path in folder.glob("libffcx_*"):
        entries[path.name.partition(".")[0]].append(path)
    for paths in entries.values():
        if not {".c", ".so", ".cached"} <= {path.suffix for path in paths}:
            for path in paths:
                path.unlink(missing_ok=True)
