"""Damping layers, added outside the absorbing sides from which an echo could come back in time."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lrnn_fenics.case.boxes import require_cells
from lrnn_fenics.case.model import Domain, Model
from lrnn_fenics.errors import AccuracyWarning
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.mesh_arrays import SIDES, MeshArrays, find_rows, sweep
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.resolution import WAVELET_LEVEL, problem_spectrum
from lrnn_fenics.problem.boundaries import Absorbing

_WAVELENGTHS = 3.0
# Half of a wavelet's energy lies above the frequency of this level.
_TYPICAL_LEVEL = np.sqrt(0.5)
# Paths from cell to cell are longer than rays, by no more than this.
_DETOUR = 1.1


class _Echoes:
    """For each outer facet: the earliest echo at any receiver, and the typical wavelength."""

    def __init__(self, model: Model, domain: Domain, tolerance: float, everywhere: bool) -> None:
        problem = model.problem(domain, MPI.COMM_SELF)
        geometry = Geometry(problem.mesh)
        medium = Medium(problem, geometry)
        spectrum = problem_spectrum(problem, geometry, model.sources, tolerance)
        driven = (*vars(problem.data).values(), *problem.boundary_fields)
        self.is_survey = spectrum.tail[0] > 0 and all(field.constant == 0 for field in driven)
        if not self.is_survey:
            return
        facets, holders = domain.mesh.boundary
        cells = np.argsort(geometry.original_index)[holders]
        typical, highest = (1j * spectrum.wavelet_limit(s) for s in (_TYPICAL_LEVEL, WAVELET_LEVEL))
        self.wavelengths = 2 * np.pi / np.abs(medium.fastest.wavenumber(typical))[cells]
        # Viscosity makes high frequencies travel faster than ξ.
        speeds = np.maximum(
            medium.fastest.speed, (highest.imag / medium.fastest.wavenumber(highest).imag)
        )
        self._geometry, self._speeds = geometry, speeds
        centres = domain.mesh.points[facets].mean(axis=1)
        ends = [np.array([source.position for source in model.sources])]
        if model.receivers is not None and not everywhere:
            ends.append(model.receivers.positions)
        onset = min(source.wavelet.onset(tolerance) for source in model.sources)
        self.arrivals = onset + sum(self._travel_times(p, cells, centres) for p in ends)

    def _travel_times(self, starts: Floats, cells: Ints, targets: Floats) -> Floats:
        """Lower bounds on the time from any of `starts` to each target, which lies in its cell."""
        geometry, speeds = self._geometry, self._speeds
        tree = KDTree(geometry.centres)
        lengths, others = tree.query(geometry.centres, min(geometry.count, 5**geometry.dim))
        lengths, others = (a.reshape(geometry.count, -1) for a in (lengths, others))
        times = 2 * lengths / (speeds[:, None] + speeds[others])
        rows = np.repeat(np.arange(geometry.count), others.shape[1])
        graph = coo_array((times.ravel(), (rows, others.ravel())), shape=(geometry.count,) * 2)
        gaps, first = tree.query(starts)
        arrival = dijkstra(graph, directed=False, indices=np.unique(first), min_only=True)
        curved = np.nan_to_num(arrival[cells], posinf=0) / _DETOUR - (gaps / speeds[first]).max()
        return np.maximum(curved, KDTree(starts).query(targets)[0] / speeds.max())


def add_layers(
    model: Model, domain: Domain, tolerance: float, everywhere: bool, comm: MPI.Comm
) -> tuple[Domain, dict[str, float]]:
    """The padded domain, and the thickness added on each side.

    Args:
        everywhere: Echoes matter anywhere in the mesh, and not only at the receivers.
    """
    mesh, labels = domain.mesh, domain.boundary_labels
    absorbing = np.array([isinstance(c, Absorbing) for c in domain.conditions])[labels]
    is_given = np.array([*("layer" in side.section for side in model.sides), False])[labels]
    thickness = np.array([getattr(c, "layer", 0.0) for c in domain.conditions])[labels]
    if (automatic := absorbing & ~is_given).any():
        echoes = _Echoes(model, domain, tolerance, everywhere)
        if not echoes.is_survey:
            automatic[:] = False
        else:
            thickness[automatic] = _WAVELENGTHS * echoes.wavelengths[automatic]
            automatic &= echoes.arrivals < model.end

    wanted, plans = automatic | (is_given & (thickness > 0)), []
    for side in range(2 * mesh.dim):
        flat = mesh.on_side(side)[mesh.boundary[0]].all(axis=1)
        if (wanted & flat).any() and absorbing[flat].all() and mesh.degree == 1:
            depths = np.ptp(mesh.points[mesh.cells[mesh.boundary[1][flat]], side // 2], axis=1)
            plans.append((side, float(thickness[flat].max()), float(np.median(depths))))
            automatic &= ~flat
    if automatic.any():
        warnings.warn(
            f"echoes from {automatic.sum()} absorbing facets may arrive in time. They are not on a "
            "flat side of a first-order mesh, so no damping layer could be added, and they reflect "
            f"a third of a wave at 60°; set boundary.layer = {thickness[automatic].max():.2g} to "
            "damp that much of the mesh, or 0 to accept the echoes",
            AccuracyWarning,
            stacklevel=2,
        )
    growth = np.prod([1 + size / np.ptp(mesh.points[:, side // 2]) for side, size, _ in plans])
    require_cells(growth * len(mesh.cells), comm, "set a thinner boundary.layer")
    for plan in plans:
        domain = _extrude(domain, *plan)
    return domain, {SIDES[side]: size for side, size, _ in plans}


def _extrude(domain: Domain, side: int, thickness: float, depth: float) -> Domain:
    """Add cells about `depth` deep outside a flat side."""
    mesh, (axis, end) = domain.mesh, divmod(side, 2)
    (facets, holders), on_side = mesh.boundary, mesh.on_side(side)
    flat, simplices = on_side[facets].all(axis=1), mesh.reference.is_simplex
    # Cells like those inside share their blocks, so the layer grows to a whole number of them.
    count = int(np.ceil(thickness / depth - 1e-9))
    nodes = np.flatnonzero(on_side)
    copies = np.tile(np.arange(len(mesh.points)), (count + 1, 1))
    copies[1:, nodes] = len(mesh.points) + np.arange(count * len(nodes)).reshape(count, -1)
    shifts = np.outer(np.arange(1, count + 1) * depth * (1 if end else -1), np.eye(mesh.dim)[axis])
    points = np.vstack([mesh.points, *(mesh.points[nodes] + shift for shift in shifts)])

    def swept(entities: Ints, values: Ints) -> tuple[Ints, Ints]:
        layers = [
            sweep(copies[i, entities], copies[i + 1, entities], simplices) for i in range(count)
        ]
        return np.vstack(layers), np.resize(values, sum(map(len, layers)))

    cells, cell_labels = swept(facets[flat], domain.cell_labels[holders[flat]])
    if not simplices:
        cells = _like_neighbours(cells, points, mesh)
    padded = MeshArrays(points, np.vstack([mesh.cells, cells]), mesh.cell_type)

    outer = Absorbing(layer=count * depth)
    sides = [(facets[~flat], domain.boundary_labels[~flat])]
    sides.append((copies[-1, facets[flat]], np.full(flat.sum(), len(domain.conditions))))
    if mesh.dim > 1:  # The sides that meet this one go on along the layer.
        for ridge in basix.topology(mesh.reference.facet_type)[mesh.dim - 2]:
            meets = ~flat & on_side[facets[:, ridge]].all(axis=1)
            sides.append(swept(facets[meets][:, ridge], domain.boundary_labels[meets]))
    rows, labels = (np.concatenate(parts) for parts in zip(*sides, strict=True))
    return replace(
        domain,
        mesh=padded,
        cell_labels=np.concatenate([domain.cell_labels, cell_labels]),
        conditions=[*domain.conditions, outer],
        boundary_labels=labels[find_rows(padded.boundary[0], rows)],
    )


def _like_neighbours(cells: Ints, points: Floats, mesh: MeshArrays) -> Ints:
    """Number the vertices of axis-aligned cells as a box does, so that equal cells look equal."""
    offsets = points[cells] - points[cells].mean(axis=1, keepdims=True)
    corner = (offsets > 0) @ 2 ** np.arange(mesh.dim)
    aligned = np.ptp(np.abs(offsets), axis=1).max(axis=1) <= 1e-9 * np.abs(offsets).max()
    return np.where(
        aligned[:, None], np.take_along_axis(cells, corner.argsort(axis=1), axis=1), cells
    )
