"""Saving the state of a march, so that an interrupted run can carry on."""

import time
from pathlib import Path

from mpi4py import MPI

from lrnn_fenics.errors import NOTES
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.store import Arrays, Store

FORMAT = 1
# Saving takes at most one part in this many of the run.
_THRIFT = 30


class Checkpoints:
    """One file for each rank and save. All methods are collective.

    A save is removed only once every rank has written the next, so a whole one always exists.

    Args:
        inputs: This rank's digest of the problem, which notices more than the `fingerprint`.
    """

    def __init__(self, folder: Path, comm: MPI.Comm, fingerprint: str, inputs: str) -> None:
        self._store = Store(folder)
        self._comm = comm
        self._inputs = inputs
        # Another problem, setting or partition has another name, so its files are never read.
        self._stem = f"checkpoint-{FORMAT}-{fingerprint}-rank{comm.rank}-slab"
        self._due = 0.0
        with collective(comm):
            self._store.create()

    def _slabs(self) -> set[int]:
        return {int(name.removeprefix(self._stem)) for name in self._store.names(f"{self._stem}*")}

    def paths(self) -> list[Path]:
        """This rank's. Not collective."""
        return [self._store.path(f"{self._stem}{slab}") for slab in self._slabs()]

    def load(self) -> tuple[int, Arrays] | None:
        """The next slab to solve and the state before it, if this run was saved."""
        common = set.intersection(*self._comm.allgather(self._slabs()))
        if not common:
            return None
        state = self._store.load(f"{self._stem}{max(common)}")
        is_mine = state is not None and state.pop("inputs", self._inputs) == self._inputs
        is_useless = self._comm.allreduce(not is_mine)
        return None if is_useless or state is None else (max(common), state)

    def report_others(self) -> None:
        others = set(self._store.names("checkpoint-*-rank0-*")) - {p.stem for p in self.paths()}
        if self._comm.rank == 0 and others:
            NOTES.warning(
                f"{self._store.folder} has checkpoints of another problem, or in other spaces; "
                "they are left alone, and this run starts from the beginning"
            )

    def is_due(self) -> bool:
        return self._comm.bcast(time.monotonic() >= self._due)

    def save(self, next_slab: int, state: Arrays) -> None:
        start = time.monotonic()
        inputs = {"inputs": self._inputs}
        with collective(self._comm):
            is_saved = self._store.save(f"{self._stem}{next_slab}", state | inputs)
        is_whole = all(self._comm.allgather(is_saved))
        for slab in self._slabs() - {next_slab} if is_whole else {next_slab}:
            self._store.path(f"{self._stem}{slab}").unlink(missing_ok=True)
        self._due = time.monotonic() + _THRIFT * (time.monotonic() - start)
