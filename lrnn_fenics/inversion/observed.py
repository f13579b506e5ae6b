"""Recorded data, in the order of a survey's shots and receivers."""

from dataclasses import dataclass, field

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Observed:
    """Data in the order of a case's shots and receivers.

    Attributes:
        values: Shape (shots, times, receivers), and 0 where a trace is not live.
        live: Whether each trace, (shots, receivers), was recorded and belongs in a misfit.
        remarks: What the user should be told: traces left out, and changes of sampling.
        known: Whether each sample was recorded and is not muted, in the shape of `values`. None
            if all are.
        shots: The number by which the data know each shot; by default from 1.
        channels: Likewise for each trace, (shots, receivers); 0 where a shot has no such trace.
    """

    values: Floats
    live: Flags
    remarks: list[str] = field(default_factory=list)
    known: Flags | None = None
    shots: Ints | None = None
    channels: Ints | None = None
