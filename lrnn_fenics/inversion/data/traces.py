"""The live traces of a survey, a row for each."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups

# A remark names this many traces, and counts the rest.
_NAMED = 6


@dataclass(frozen=True)
class TraceSet:
    """Each attribute but `times` has a row for each trace.

    Attributes:
        shots: Indices among the simulation's shots; `receivers` are those among its receivers.
        values: (traces, times); `known` flags the samples that count.
        positions: Of the receivers, (traces, dim); `offsets` are their distances from the source.
        labels: The numbers by which the data know the shot and the channel, (traces, 2).
    """

    times: Floats
    shots: Ints
    receivers: Ints
    values: Floats
    known: Flags
    positions: Floats
    offsets: Floats
    labels: Ints

    @classmethod
    def of(cls, simulation: Simulation, observed: Observed) -> "TraceSet":
        shots, receivers = np.nonzero(observed.live)
        values = observed.values[shots, :, receivers]
        known = np.ones(values.shape, dtype=bool)
        if observed.known is not None:
            known = observed.known[shots, :, receivers]
        return cls(
            times=simulation.times,
            shots=shots,
            receivers=receivers,
            values=values,
            known=known,
            positions=receiver_positions(simulation)[shots, receivers],
            offsets=offsets_of(simulation)[shots, receivers],
            labels=labels_of(observed)[shots, receivers],
        )

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, rows: Flags | Ints) -> "TraceSet":
        names = [field.name for field in fields(self) if field.name != "times"]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def interval(self) -> float:
        return float(self.times[1])

    def gathers(self) -> Iterator[tuple[int, Ints]]:
        """Each shot's index, and its rows."""
        return iter(groups(self.shots))

    def picked_from(self, traces: Floats) -> Floats:
        """The same traces, of an array (shots, times, receivers)."""
        return traces[self.shots, :, self.receivers]

    def named(self, rows: Flags) -> str:
        names = [f"shot {shot} channel {channel}" for shot, channel in self.labels[rows][:_NAMED]]
        more = int(rows.sum()) - len(names)
        return ", ".join(names) + (f" and {more} more" if more else "")


def receiver_positions(simulation: Simulation) -> Floats:
    """(shots, receivers, dim)."""
    receivers = simulation.problem.receivers
    assert receivers is not None
    return np.array([receivers.of_shot(shot) for shot in simulation.shots])


def offsets_of(simulation: Simulation) -> Floats:
    """The distance from each receiver to its shot's nearest source, (shots, receivers)."""
    offsets = []
    for shot, positions in zip(simulation.shots, receiver_positions(simulation), strict=True):
        sources = np.array([source.position for source in shot])
        offsets.append(np.linalg.norm(positions - sources[:, None], axis=2).min(axis=0))
    return np.array(offsets)


def labels_of(observed: Observed) -> Ints:
    """The numbers of each trace's shot and channel, (shots, receivers, 2)."""
    rows, columns = np.indices(observed.live.shape)
    shots = rows + 1 if observed.shots is None else observed.shots[rows]
    channels = columns + 1 if observed.channels is None else observed.channels
    return np.stack([shots, channels], axis=2)
