"""What a solve is expected to take. A method counts its work, and `rates.json` prices it.

`python -m comparisons.refit rates` fits those rates to measured times.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

from lrnn_fenics.machine.memory import free_memory, memory_in_use, shortage
from lrnn_fenics.machine.threads import thread_count

RATES_FILE = Path(__file__).with_name("rates.json")
# Twice the cores make a solve 2 to this power times as fast.
SCALING = 0.75
# Bytes that libraries and pictures take, once they are first used.
_LOADED_LATER = 1e8
_TIME_UNITS = {"h": 3600, "min": 60}


@dataclass(frozen=True)
class Resources:
    """What a run has. All of its ranks agree on it, so they all decide alike.

    Attributes:
        free: The bytes that each rank may still take; `held` are those that it has.
    """

    ranks: int
    threads: int
    free: float
    held: float

    @classmethod
    def of(cls, comm: MPI.Comm) -> "Resources":
        """Collective."""
        threads, free, held = zip(
            *comm.allgather((thread_count(), free_memory(), memory_in_use())), strict=True
        )
        return cls(ranks=comm.size, threads=min(threads), free=min(free), held=max(held))


@dataclass(frozen=True)
class Cost:
    """A forecast, good to a factor of about three in time.

    Attributes:
        work: How much there is of each kind that the method has a rate for.
        bytes: Those that each rank needs, besides what it holds.
    """

    method: str
    work: Mapping[str, float]
    bytes: float
    resources: Resources

    @property
    def seconds(self) -> float:
        return self.seconds_of(*self.work)

    def seconds_of(self, *kinds: str) -> float:
        rates = _rates()[self.method]
        cores = self.resources.ranks * self.resources.threads
        return sum(rates[kind] * self.work[kind] for kind in kinds) / cores**SCALING

    @property
    def peak(self) -> float:
        """The most bytes that a rank will hold."""
        return self.resources.held + _LOADED_LATER + self.bytes

    @property
    def fits(self) -> bool:
        return self.bytes <= self.resources.free

    @property
    def shortage(self) -> str:
        """The words for one that does not fit."""
        return shortage(self.bytes, self.resources.free)

    def __str__(self) -> str:
        size = float(f"{self.peak / 2**30:.2g}")
        on_each = " on each rank" if self.resources.ranks > 1 else ""
        return f"about {duration(self.seconds)} and {max(round(size, 1), 0.1):,g} GiB{on_each}"


def duration(seconds: float) -> str:
    """To the one digit that a forecast has."""
    for unit, length in _TIME_UNITS.items():
        if seconds > 2 * length:
            return f"{float(f'{seconds / length:.1g}'):,.0f} {unit}"
    return f"{max(1.0, float(f'{seconds:.1g}')):.0f} s"


@cache
def _rates() -> dict[str, dict[str, float]]:
    """Seconds on one core for a unit of each kind of work, by method."""
    return json.loads(RATES_FILE.read_text(encoding="utf-8"))
