"""The error estimate: a second march that magnifies the errors in phase, and u's decay in a cell.

Crank–Nicolson makes waves late, by an amount that grows as the square of the step. The elements
make them early, by as much as doubling the mass of each cell's highest modes would make them late.
So a march with r times the step, and with r² times the mass on those modes, is later than the first
by r² − 1 times the sum of both errors, which therefore cannot hide each other.

What does not build up on the way is the part of u that the polynomials of a cell leave out. It is
extrapolated from the parts that they hold.
"""

from mpi4py import MPI

import numpy as np

from ipdg_cn.probes import ProbeRecord
from ipdg_cn.tuning import COARSENING, POINT_ERROR
from lrnn_fenics.linalg.arrays import Floats


def second_march(steps: int) -> tuple[int, float]:
    """Its number of steps, and how many times the first march's error the two differ by."""
    others = max(1, steps // COARSENING) if steps > 1 else 2
    return others, abs((steps / others) ** 2 - 1)


def trace_errors(first: ProbeRecord, second: ProbeRecord, gain: float) -> Floats:
    """Root mean squares (3, receivers) of the traces, and of their errors in phase and cells."""
    traces = first.traces()
    sizes, gaps = np.linalg.norm([traces, second.traces() - traces], axis=1)
    local = POINT_ERROR * first.at_points(_left_out(first.tails))
    return np.stack([sizes, gaps / gain, local]) / np.sqrt(len(traces))


def field_errors(
    first: ProbeRecord, second: ProbeRecord, gain: float, volumes: Floats, comm: MPI.Comm
) -> Floats:
    """The same for the field, shape (3, 1), from the probed cells with these volumes."""
    squares = [
        np.sum(first.values**2),
        np.sum((second.values - first.values) ** 2) / gain**2,
        volumes @ _left_out(first.tails) ** 2,
    ]
    extent = comm.allreduce(volumes.sum()) * len(first.values)
    return np.sqrt(comm.allreduce(np.array(squares)) / extent)[:, None]


def _left_out(squared_tails: Floats) -> Floats:
    """The size of the first degree beyond the elements', in each cell.

    From degree n to n + 1, the parts of a wave of b radians in half a cell fall by
    b / √((2n + 1)(2n + 3)). In a standing wave every other part can vanish, so b is the lesser of
    what the last two falls give.
    """
    tails = np.sqrt(squared_tails)
    degrees = np.arange(len(squared_tails))[:, None]
    falls = np.sqrt((2 * degrees + 1) * (2 * degrees + 3))
    radians = falls[:-1] * tails[1:] / np.where(tails[:-1] > 0, tails[:-1], 1.0)
    return tails[-1] * radians[-2:].min(axis=0) / falls[-1]
