"""Saving the state of a march, so that an interrupted run can carry on."""

import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.machine.parallel import collective

FORMAT = 1
# Saving takes at most one part in this many of the run.
_THRIFT = 30


class Checkpoints:
    """One file for each rank and save. All methods are collective.

    A save is removed only once every rank has written the next, so a whole one always exists.
    """

    def __init__(self, folder: Path, comm: MPI.Comm, fingerprint: str) -> None:
        self._folder, self._comm = folder, comm
        # Another problem, setting or partition has another name, so its files are never read.
        self._stem = f"checkpoint-{FORMAT}-{fingerprint}-rank{comm.rank}"
        self._due = 0.0
        with collective(comm):
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"cannot make the checkpoint folder {folder} ({error.strerror}); choose another"
                ) from error

    def _files(self) -> dict[int, Path]:
        paths = self._folder.glob(f"{self._stem}-slab*.npz")
        return {int(path.stem.rpartition("slab")[2]): path for path in paths}

    def load(self) -> tuple[int, dict[str, np.ndarray]] | None:
        """The next slab to solve and the state before it, if this run was saved."""
        files = self._files()
        common = set.intersection(*self._comm.allgather(set(files)))
        if not common:
            return None
        state = None
        try:
            with np.load(files[max(common)], allow_pickle=False) as archive:
                state = dict(archive)
        except Exception as error:  # zipfile and NumPy raise many kinds for a damaged file.
            message = f"{files[max(common)]} is damaged ({error}); starting from the beginning"
            warnings.warn(message, stacklevel=2)
        damaged = self._comm.allreduce(state is None)
        return None if damaged or state is None else (max(common), state)

    def is_due(self) -> bool:
        return self._comm.bcast(time.monotonic() >= self._due)

    def save(self, next_slab: int, state: dict[str, np.ndarray]) -> None:
        start, path = time.monotonic(), self._folder / f"{self._stem}-slab{next_slab}.npz"
        with collective(self._comm), atomic_file(path) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **state)
        self.clear(sparing=next_slab)
        self._due = time.monotonic() + _THRIFT * (time.monotonic() - start)

    def clear(self, sparing: int | None = None) -> None:
        for slab, path in self._files().items():
            if slab != sparing:
                path.unlink()
