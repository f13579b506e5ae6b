"""Each iterate of an inversion on disk, from which an interrupted one carries on."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.inversion.identity import Identity
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.store import Arrays, Store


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
    frequencies: The highest of each stage.
    """

    rock: dict[str, Floats]
    frequencies: list[float]
    damping: float
    is_over: bool = False
    history: list[Step] = field(default_factory=list)

    @property
    def iteration(self) -> int:
        return self.history[-1].iteration if self.history else 0


class Iterates:
    """The files `run-K/NNNN.npz` in a folder. Each inversion has its own K. All is collective.

    Attributes:
        found: The last state that this inversion saved, if there is one.
    """

    def __init__(self, folder: Path, identity: Identity, comm: MPI.Comm) -> None:
        self._stamp = identity.stamp
        self._comm = comm
        self.found: State | None = None
        latest, unused = [], None
        with collective(comm):
            if comm.rank == 0:
                latest = [(run, next(_readable(run), None)) for run in sorted(folder.glob("run-*"))]
                unused = next(p for k in count(1) if not (p := folder / f"run-{k}").exists())
        latest, self.folder = comm.bcast((latest, unused))
        for run, arrays in latest:
            if arrays is not None and identity.matches(arrays):
                self.folder = run
                self.found = _state(arrays, identity)
                break
        self._store = Store(self.folder)
        self._is_first = self.found is None

    def save(self, state: State) -> None:
        record = {
            "parameters": list(state.rock),
            "frequencies": state.frequencies,
            "damping": state.damping,
            "is_over": state.is_over,
            "history": [asdict(step) for step in state.history],
        }
        arrays = self._stamp | {"record": json.dumps(record)} | state.rock
        with collective(self._comm):
            if self._comm.rank == 0:
                if self._is_first:  # Later, a folder that fails is no reason to stop.
                    self._store.create()
                self._store.save(f"{state.iteration:04}", arrays)
        self._is_first = False


def _state(arrays: Arrays, identity: Identity) -> State:
    record = json.loads(str(arrays["record"]))
    if arrays["format"] == 1:
        settings = identity.as_in_format_1()
        assert settings is not None
        record["frequencies"] = np.array(settings.frequencies, dtype=float).tolist()
        record["damping"] = settings.damping
        record["is_over"] = len(record["misfits"]) > 1
    return State(
        rock={name: arrays[name] for name in record["parameters"]},
        frequencies=record["frequencies"],
        damping=record["damping"],
        is_over=record["is_over"],
        history=[Step(**step) for step in record["history"]],
    )


def _readable(run: Path) -> Iterator[Arrays]:
    """The latest first. A damaged file costs only its own iteration."""
    store = Store(run)
    for name in sorted(filter(str.isdecimal, store.names("*")), key=int, reverse=True):
        if (arrays := store.load(name)) is not None:
            yield arrays
