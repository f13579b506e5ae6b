"""Drawing networks from the waves that cross an edge, and what such a network misses of them."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations

import basix
import numpy as np

from lrnn_fenics.features.base import VALUE, Features
from lrnn_fenics.features.bubbles import Bubbles, bubble_count
from lrnn_fenics.features.element import Element
from lrnn_fenics.features.networks import SineNetwork
from lrnn_fenics.geometry.entities import SIMPLICES, edges_of, is_cube
from lrnn_fenics.geometry.reference import ReferenceCell, gauss_rule, quadrature
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.settings import NetworkMethod

# With fewer, the draw would begin to matter.
_FEWEST_NEURONS = 400
# Directions weaker than this are rounding errors.
_NOISE = 1e-10
# The highest degree of a series, by the corners of its simplex. Longer ones take seconds to fit.
_LONGEST = {2: 200, 3: 24, 4: 14}

type Network = tuple[Bubbles, ...]
"""Its bubbles on an edge and, in a mesh of simplices, on a triangle and a tetrahedron."""


@dataclass(frozen=True)
class Waves:
    """The waves that cross an edge. Each array has one entry for each part of their spectrum.

    Attributes:
        phases: The wavenumber, times half the edge's length.
        tails: The part of the traces that lies at higher frequencies.
        energies: The part of their energy that lies here.
        radians: The phase that the wave gains over the record.
    """

    phases: Floats
    tails: Floats
    energies: Floats
    radians: Floats

    def degree_needed(self, line: Bubbles, accuracy: float, most: int) -> int:
        """The least with which these bubbles carry the waves over the record, or else `most`."""
        # A wave that crosses at a slant is longer along the edge.
        order = np.argsort(self.phases)
        missed = np.empty((most, len(order)))
        missed[:, order] = np.maximum.accumulate(_missed(line, self.phases[order], most), axis=1)
        degrees = np.arange(1, most + 1)[:, None]
        pointwise = np.sqrt(missed) * np.minimum(1, self.phases / degrees) / tuning.POINTWISE
        dispersion = missed * self.radians / 2 / tuning.DISPERSION
        squares = np.minimum(1, pointwise**2 + dispersion**2) @ self.energies
        return min(most, 1 + int(np.count_nonzero(squares > accuracy**2)))


def _missed(line: Bubbles, phases: Floats, most: int) -> Floats:
    """The part of each wave's energy that degrees 1 to `most` miss on a line, (most, phases)."""
    count = max(line.series_degree, min(int(1.2 * phases.max()) + 24, 2 * most))
    nodes, weights = gauss_rule(count)
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(root * line.on_line(nodes, count)[1, :, 1:])[0]
    parts = np.abs(basis.T @ (root * np.exp(1j * np.outer(2 * nodes - 1, phases)))) ** 2
    missed = np.zeros((max(count, most), len(phases)))
    missed[: count - 1] = parts[:0:-1].cumsum(axis=0)[::-1]
    missed[:, phases > count] = 1
    return missed[:most]


def own_width(settings: NetworkMethod, dim: int) -> int | None:
    """The width, if the settings fix it directly or through a module."""
    return settings.width if settings.network is None else _module(settings, dim).width


def _module(settings: NetworkMethod, dim: int) -> Features:
    from lrnn_fenics.features.pytorch import spatial_features  # Slow to import.

    return spatial_features(settings.network, dim)


def draw_network(
    settings: NetworkMethod, waves: Waves, cell_type: basix.CellType, degree: int
) -> Network:
    """Its series reach well beyond the waves' phases, and beyond `degree`."""
    dim = basix.geometry(cell_type).shape[1]
    shapes = range(2, 3 if is_cube(cell_type) else dim + 2)
    if settings.activation == "polynomial":
        return (Bubbles(),) * len(shapes)
    series_degree = min(int(max(1.1 * waves.phases.max(), degree)) + 12, _LONGEST[shapes[-1]])
    return tuple(_draw_bubbles(settings, waves, corners, dim, series_degree) for corners in shapes)


def _draw_bubbles(
    settings: NetworkMethod, waves: Waves, corners: int, dim: int, series_degree: int
) -> Bubbles:
    """The neurons' principal directions on a simplex, in a mesh of dimension `dim`."""
    fit = _fit(corners, series_degree)
    count = max(_FEWEST_NEURONS, 3 * bubble_count(corners, series_degree))
    rng = np.random.default_rng([settings.seed, corners])
    network, strengths = _neurons(settings, waves, dim, count, fit.edge_length, rng)
    # Neighbours see a facet in different orientations, and must find the same space there.
    is_shared = corners <= max(dim, 2)
    parts = []
    for order in permutations(range(corners)) if is_shared else [range(corners)]:
        inputs = np.zeros((len(fit.hats), 1 + dim))
        inputs[:, 1:corners] = fit.hats @ fit.vertices[list(order)]
        (values,) = network.tabulate(inputs, [VALUE], np.zeros((0, len(inputs), dim)))
        parts.append(fit.to_series @ (values * strengths))
    triangle = np.linalg.qr(np.hstack(parts).T, mode="r")
    directions, sizes, _ = np.linalg.svd(triangle.T)
    # Where the neurons have no more to give, the smoothest polynomials follow.
    rest = directions[:, np.count_nonzero(sizes > _NOISE * sizes[0]) :]
    rest[:] = rest @ np.linalg.eigh(rest.T * np.arange(len(rest)) @ rest)[1]
    return Bubbles(series_degree, np.linalg.solve(fit.to_orthonormal, directions))


def _neurons(
    settings: NetworkMethod,
    waves: Waves,
    dim: int,
    count: int,
    edge_length: float,
    rng: np.random.Generator,
) -> tuple[Features, Floats | float]:
    """A network, and how much each of its neurons matters."""
    if settings.network is not None:
        return _module(settings, dim), 1.0
    activation = settings.activation or "sine"
    if activation != "sine" or settings.depth > 1 or settings.weight_range is not None:
        # Such neurons are not waves, and with steep weights they follow waves poorly.
        typical = np.sqrt(np.average(waves.phases**2, weights=waves.energies))
        reach = settings.weight_range or min(typical / 4, 1.0)
        ranges = np.append(0.0, np.full(dim, reach))
        return settings.draw_features(activation, dim, count, ranges, rng), 1.0
    parts = np.arange(count) % len(waves.phases)
    directions = rng.normal(size=(dim, count))
    directions /= np.linalg.norm(directions, axis=0)
    weights = np.vstack([np.zeros(count), 2 / edge_length * waves.phases[parts] * directions])
    network = SineNetwork(weights, rng.uniform(-np.pi, np.pi, count))
    return network, waves.tails[parts]


@dataclass(frozen=True)
class _Fit:
    """From values at points in a regular simplex to the bubbles of their polynomial.

    Attributes:
        hats: The points, in barycentric coordinates.
        to_series: It gives coordinates in which the bubbles' slopes are orthonormal.
        to_orthonormal: It gives those from the factors of the polynomial bubbles.
    """

    vertices: Floats
    edge_length: float
    hats: Floats
    to_series: Floats
    to_orthonormal: Floats


@lru_cache(maxsize=64)
def _fit(corners: int, degree: int) -> _Fit:
    dim = corners - 1
    reference = ReferenceCell(SIMPLICES[dim - 1])
    element = Element(reference.cell_type, (Bubbles(),) * dim, (degree,) * dim)
    points, weights = quadrature(reference.cell_type, degree + 2)
    root = np.sqrt(weights)
    table = root[:, None] * element.tabulate(points)
    slopes = slopes_along_edges(element, table[1:, :, : element.inner])
    to_orthonormal = np.linalg.qr(slopes, mode="r")
    orthogonal, triangle = np.linalg.qr(table[0])
    factors = np.linalg.solve(triangle, orthogonal.T * root)[: element.inner]
    vertices = reference.regular_vertices
    return _Fit(
        vertices=vertices,
        edge_length=float(np.linalg.norm(vertices[1] - vertices[0])),
        hats=np.column_stack([1 - points.sum(axis=1), points]),
        to_series=to_orthonormal @ factors,
        to_orthonormal=to_orthonormal,
    )


def slopes_along_edges(element: Element, slopes: Floats) -> Floats:
    """From (dim, n, k) to (edges · n, k), whose norm does not depend on the vertices' order."""
    vertices = basix.geometry(element.cell_type)
    edges = [vertices[end] - vertices[start] for start, end in edges_of(element.cell_type)]
    return np.concatenate(np.tensordot(edges, slopes, 1))
