"""Forcing and boundary data, as sums of a pattern in space times a signal in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups, label_rows
from lrnn_fenics.linalg.cross import separate
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.laplace.signals import Signal, continued, fade
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.scales import DataScales

_SAMPLES_AT_ONCE = 1e6
# Samples in a radian of the highest frequency, and at least in the record.
_PER_RADIAN = 2.5
_FEWEST_SAMPLES = 1500


@dataclass(frozen=True)
class Datum:
    """field(t, x) ≈ Σ pattern(instant, x) · signal(t).

    Attributes:
        facets: Those on which it is given, as rows of a cell and a facet; None for the forcing.
        history: The field itself, at a few points that show all that it does.
        last: It is undefined after this time, and continued from there.
        size: Its largest value.
    """

    field: Field
    facets: Ints | None
    instants: Floats
    signal: Signal
    history: Signal
    last: float
    size: float

    def patterns(self, points: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """(n, instants), at points (n, dim) in local cells (n,)."""
        return _sample(self.field, self.instants, self.last, points, cells, normals)


def _sample(
    field: Field, times: Floats, last: float, points: Floats, cells: Ints, normals: Floats | None
) -> Floats:
    def at(instants: Floats) -> Floats:
        return field(
            instants, points[:, None], cells[:, None], None if normals is None else normals[:, None]
        )

    return at(times) if last >= times.max(initial=0) else continued(at, times, last)


def _blocks(
    whole: WholeMesh,
    field: Field,
    facets: Ints | None,
    scales: DataScales,
    instants: Floats,
    last: float = np.inf,
) -> Iterator[Floats]:
    """Values (points, instants) all over this rank's share of the `facets`, or else its cells."""
    geometry = whole.geometry
    per_axis = int(min((scales.wavenumber * geometry.radii).max() / 2, 40)) + 3
    if facets is None:
        rules = [(whole.owned, geometry.cell_rule(whole.owned, per_axis).points, None)]
    else:
        mine = facets[whole.local[facets[:, 0]] >= 0]
        on = [(mine[rows, 0], facet) for facet, rows in groups(mine[:, 1])]
        found = [(cells, geometry.facet_rule(cells, facet, per_axis)) for cells, facet in on]
        rules = [(cells, rule.points, rule.normals) for cells, rule in found]  # type: ignore[misc]
    for cells, points, normals in rules:
        holders = cells.repeat(points.shape[1])
        flat = points.reshape(-1, geometry.dim)
        # In a small cell, a point for each radian of the data shows as much as all of them.
        offsets = flat - geometry.centres[holders]
        wavenumbers = scales.wavenumber[holders, None]
        places = label_rows(holders, np.trunc(offsets * wavenumbers))
        # The point nearest to the centre comes first.
        order = np.argsort(np.vecdot(offsets, offsets), kind="stable")
        shown = np.sort(order[np.unique(places[order], return_index=True)[1]])
        for rows in chunks(shown, _SAMPLES_AT_ONCE / len(instants)):
            directions = None if normals is None else normals.reshape(flat.shape)[rows]
            yield _sample(field, instants, last, flat[rows], whole.local[holders[rows]], directions)


def part_on_facets(
    whole: WholeMesh, field: Field, instants: Floats, facets: Ints, scales: DataScales
) -> float:
    """The field's largest value on these facets, over that in the whole mesh. Collective."""
    sizes = np.zeros(2)
    with collective(whole.comm):
        for index, where in enumerate((facets, None) if len(instants) else ()):
            blocks = _blocks(whole, field, where, scales, instants)
            sizes[index] = max((np.abs(block).max() for block in blocks), default=0.0)
    whole.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return float(sizes[0] / (sizes.max() or 1))


def part_at_corners(whole: WholeMesh, datum: Datum, others: Ints) -> float:
    """The part of its peak that a side's datum has where it meets these facets. Collective."""
    geometry = whole.geometry
    assert datum.facets is not None
    vertices = np.array(geometry.reference.facet_vertices)
    met = whole.vertices[others[:, :1], vertices[others[:, 1]]]
    largest = 0.0
    with collective(whole.comm):
        for cell, facet in datum.facets[whole.local[datum.facets[:, 0]] >= 0].tolist():
            shared = vertices[facet][np.isin(whole.vertices[cell, vertices[facet]], met)]
            if len(shared) and len(datum.instants):
                cells = np.array([cell])
                rule = geometry.facet_rule(cells, facet, 1)
                # A value need not be defined at a vertex itself.
                points = geometry.nodes[cell, shared]
                points = points + 1e-6 * (rule.points[0] - points)
                normals = np.broadcast_to(rule.normals[0], points.shape)
                values = datum.patterns(points, whole.local[cells].repeat(len(points)), normals)
                largest = max(largest, np.abs(values).max())
    return float(whole.comm.allreduce(largest, MPI.MAX) / (datum.size or 1))


def separate_datum(
    whole: WholeMesh,
    field: Field,
    facets: Ints | None,
    end: float,
    scales: DataScales,
    level: float,
) -> Datum:
    """Separate data that vary on these scales, to `level`. Collective."""
    comm = whole.comm
    count = max(_FEWEST_SAMPLES, _PER_RADIAN * scales.frequency * end)
    with collective(comm):
        require_memory(2e3 * count, f"sampling {field.name} {count:.3g} times", "smooth it in time")
    times = end / int(count) * np.arange(2 * int(count) + 1)
    blocks = partial(_blocks, whole, field, facets, scales)
    coarse = times[:: max(1, len(times) // 200)]
    with collective(comm):
        size = max((np.abs(b).max() for b in blocks(coarse[coarse <= end])), default=0.0)
    try:
        later = max((np.abs(b).max() for b in blocks(coarse)), default=0.0)
    except Exception:  # The data need not exist after the end, and a user's code raises anything.
        later = np.inf
    size = comm.allreduce(size, MPI.MAX)
    later = comm.allreduce(later, MPI.MAX)
    last = np.inf if later <= 30 * size else end
    with collective(comm):
        *_, samples = separate(blocks(times, last), len(times), level * size)
    instants, rows, samples = separate(
        [np.vstack(comm.allgather(samples))], len(times), level * size
    )
    signal, history = (
        Signal(0.0, float(times[1]), v * fade(times, end, end)) for v in (rows, samples)
    )
    return Datum(field, facets, times[instants], signal, history, last, float(size))
