"""Drawing the networks, and tabulating each space that a design uses, once."""

from math import comb

import numpy as np

from lrnn_fenics.features.base import Features
from lrnn_fenics.features.cell_space import CellSpace
from lrnn_fenics.features.orthonormal import orthonormalise
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.sizing import degree_of_width, phase_of_degree
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic import tuning
from lrnn_fenics.methods.harmonic.cells.integrals import Tables
from lrnn_fenics.methods.harmonic.domain.sampling import Roughness
from lrnn_fenics.methods.harmonic.spaces.degrees import Design
from lrnn_fenics.methods.settings import NetworkMethod

type _Key = tuple[int, tuple[int, ...], int, int, int, bool]


class Spaces:
    """The spaces of one set of settings, made as they are asked for.

    Attributes:
        degree: The richness of every network, if the settings fix their width.
    """

    def __init__(self, settings: NetworkMethod, whole: WholeMesh, roughness: Roughness) -> None:
        self._settings, self._whole, self._roughness = settings, whole, roughness
        self._networks: dict[int, Basis] = {}
        self._tables: dict[_Key, Tables] = {}
        self._own: Features | None = None
        self._width, self.degree = settings.width, None
        if settings.network is not None:
            from lrnn_fenics.features.pytorch import spatial_features  # Slow to import.

            self._own = spatial_features(settings.network, whole.geometry.dim)
            self._width = self._own.width
        if self._width is not None:
            self.degree = max(1, int(degree_of_width(self._width, whole.geometry.dim)))

    def tables(self, design: Design, cells: Ints) -> dict[int, Tables]:
        keys = {cell: self._key(design, cell) for cell in cells.tolist()}
        degrees = sorted({key[0] for key in keys.values()} - set(self._networks), reverse=True)
        self._networks |= zip(degrees, threaded(self._draw, degrees), strict=True)
        new = sorted(set(keys.values()) - set(self._tables), reverse=True)
        self._tables |= zip(new, threaded(self._tabulate, new), strict=True)
        return {cell: self._tables[key] for cell, key in keys.items()}

    def _key(self, design: Design, cell: int) -> _Key:
        degree, roughness = int(design.degrees[cell]), self._roughness
        points = self._settings.quadrature or self._points(degree)
        if roughness.uniform[cell]:
            return degree, (1,) * roughness.counts.shape[1], 0, points, 1, False
        counts, enrichment = tuple(roughness.counts[cell].tolist()), int(design.enrichments[cell])
        if design.is_narrow[cell]:
            points = enrichment + 1
            return (
                tuning.NARROW,
                counts,
                enrichment,
                points,
                roughness.samples(cell, points),
                True,
            )
        points = max(enrichment + 2, 3, int(np.ceil((points - 1) / np.sqrt(min(counts)))))
        points += min(counts) < 3
        return degree, counts, enrichment, points, roughness.samples(cell, points), False

    def _points(self, degree: int) -> int:
        """Sines of small weights are nearly polynomials. Other networks need more points."""
        settings = self._settings
        is_plain = settings.activation in (None, "sine", "polynomial") and settings.depth == 1
        if is_plain and self._own is None:
            return max(degree, int(settings.weight_range or 0)) + 3
        return 2 * degree + 6

    def _tabulate(self, key: _Key) -> Tables:
        degree, counts, enrichment, points, samples, is_narrow = key
        space = CellSpace(
            self._whole.geometry.reference, self._networks[degree], degree, counts, enrichment
        )
        tables = Tables(self._whole, space, points, samples, is_narrow)
        _ = tables.trace_constant
        return tables

    def _draw(self, degree: int) -> Basis:
        settings, reference = self._settings, self._whole.geometry.reference
        dim, activation = reference.dim, settings.activation or "sine"
        width = self._width or comb(degree + dim, dim)
        features = self._own
        if activation == "polynomial":
            features = Polynomials.product(dim, 0, degree)
        elif features is None:
            # Sines weaken with the degree as Bessel functions do, and others geometrically.
            reach = float(phase_of_degree(np.array(degree), tuning.WEAKEST_DIRECTION))
            if activation != "sine":
                reach = np.pi * tuning.WEAKEST_DIRECTION ** (1 / degree)
            ranges = np.append(0.0, np.full(dim, settings.weight_range or reach))
            neurons = int(tuning.OVERSAMPLING * width) + 8
            rng = np.random.default_rng([settings.seed, degree])
            features = settings.draw_features(activation, dim, neurons, ranges, rng)
        points, weights = quadrature(reference.cell_type, self._points(degree))
        return orthonormalise(features, 1, reference.to_regular(points), weights, width=width)
