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

from ipdg_cn.probes import Probes, Record
from ipdg_cn.tuning import COARSENING, POINT_ERROR
from lrnn_fenics.linalg.arrays import Floats, Ints

# A trace weaker than this part of its shot's strongest is measured against that floor.
TRACE_FLOOR = 1e-3


def second_march(steps: int) -> tuple[int, float]:
    """Its number of steps, and how many times the first march's error the two differ by."""
    others = max(1, steps // COARSENING) if steps > 1 else 2
    return others, abs((steps / others) ** 2 - 1)


def trace_errors(
    probes: Probes, first: Record, second: Record, gain: float, heard: Ints, comm: MPI.Comm
) -> Floats:
    """Relative errors (2, receivers): from the phase, and from the cells' polynomials."""
    assert probes.location is not None
    traces, others = (probes.location.average(comm, r.values[..., 0]) for r in (first, second))
    sizes = np.linalg.norm(traces, axis=0)
    phase = np.linalg.norm(others - traces, axis=0) / gain
    local = POINT_ERROR * probes.location.average(comm, _left_out(first.tails))
    return np.stack([phase, local]) / np.maximum(sizes, TRACE_FLOOR * sizes[heard].max() or 1.0)


def field_errors(
    volumes: Floats, first: Record, second: Record, gain: float, comm: MPI.Comm
) -> Floats:
    """The same for the field, shape (2, 1), from the probed cells with these volumes."""
    squares = [
        np.sum((second.values - first.values) ** 2) / gain**2,
        volumes @ _left_out(first.tails) ** 2,
        np.sum(first.values**2),
    ]
    *errors, size = np.sqrt(comm.allreduce(np.array(squares)))
    return np.array(errors)[:, None] / (size or 1.0)


def _left_out(squared_tails: Floats) -> Floats:
    """The size of the first degree beyond the elements', in each cell.

    From degree n to n + 1, the parts of a wave of b radians in half a cell fall by
    b / √((2n + 1)(2n + 3)). In a standing wave every other part can vanish, so b is the lesser of
    what the last two falls give.
    """
    tails, degrees = np.sqrt(squared_tails), np.arange(len(squared_tails))[:, None]
    falls = np.sqrt((2 * degrees + 1) * (2 * degrees + 3))
    radians = falls[:-1] * tails[1:] / np.where(tails[:-1] > 0, tails[:-1], 1.0)
    return tails[-1] * radians[-2:].min(axis=0) / falls[-1]
