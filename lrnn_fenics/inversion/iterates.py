"""Each iterate of an inversion on disk, from which an interrupted one carries on."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.store import Arrays, Store

FORMAT = 1
# Another number of ranks or threads changes the start's spectra by less than this.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Step:
    """A point of the history. Each stage has one for its start, and one for each iteration.

    Attributes:
        iteration: How many are done, over all stages.
        stage: Counted from 1.
        frequency: The stage's highest.
        misfit: The stage's own: the weighted residual's mean square, over that of the data.
    """

    iteration: int
    stage: int
    frequency: float
    misfit: float


@dataclass
class State:
    """Attributes:
    misfits: That of the whole traces at the start, and once it is over, at the end.
    """

    rock: dict[str, Floats]
    misfits: list[float]
    history: list[Step] = field(default_factory=list)

    @property
    def iteration(self) -> int:
        return self.history[-1].iteration if self.history else 0


class Iterates:
    """The files `run-K/NNNN.npz` in a folder. Each inversion has its own K. All is collective.

    Args:
        digest: Of the settings, the start and the data.
        response: Some spectra of the start. Whatever else is changed in a problem changes them.

    Attributes:
        found: The last state that this inversion saved, if there is one.
    """

    def __init__(self, folder: Path, digest: str, response: np.ndarray, comm: MPI.Comm) -> None:
        self._digest = digest
        self._response = response
        self._comm = comm
        found = None
        with collective(comm):
            if comm.rank == 0:
                found = self._find(folder)
        self.folder: Path
        self.found: State | None
        self.folder, self.found = comm.bcast(found)
        self._store = Store(self.folder)
        self._is_first = self.found is None

    def _find(self, folder: Path) -> tuple[Path, State | None]:
        for run in sorted(folder.glob("run-*")):
            for arrays in _readable(run):
                if self._is_mine(arrays):
                    record = json.loads(str(arrays["record"]))
                    rock = {name: arrays[name] for name in record["parameters"]}
                    history = [Step(**step) for step in record["history"]]
                    return run, State(rock, record["misfits"], history)
                break
        return next(p for k in count(1) if not (p := folder / f"run-{k}").exists()), None

    def _is_mine(self, arrays: Arrays) -> bool:
        if arrays.get("format") != FORMAT or arrays.get("digest") != self._digest:
            return False
        difference = np.linalg.norm(arrays["response"] - self._response)
        return bool(difference <= _ROUNDING * np.linalg.norm(self._response))

    def save(self, state: State) -> None:
        record = {
            "parameters": list(state.rock),
            "misfits": state.misfits,
            "history": [asdict(step) for step in state.history],
        }
        arrays = {
            "format": FORMAT,
            "digest": self._digest,
            "response": self._response,
            "record": json.dumps(record),
        }
        with collective(self._comm):
            if self._comm.rank == 0:
                if self._is_first:  # Later, a folder that fails is no reason to stop.
                    self._store.create()
                self._store.save(f"{state.iteration:04}", arrays | state.rock)
        self._is_first = False


def _readable(run: Path) -> Iterator[Arrays]:
    """The latest first. A damaged file costs only its own iteration."""
    store = Store(run)
    for name in sorted(filter(str.isdecimal, store.names("*")), key=int, reverse=True):
        if (arrays := store.load(name)) is not None:
            yield arrays
