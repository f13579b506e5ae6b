"""Interfaces beside sources. At short range, one shows a faint mirror image of the source."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.problem.moduli import STIFFNESS

# In radii of the source's cell: an interface matters if a receiver is this close.
_CLOSE = 3.0
_LEAST_REFLECTION = 0.01


@dataclass(frozen=True)
class Interfaces:
    """For each source, the facet of its cell that matters most, of those between uniform rocks.

    Attributes:
        reflections: The static reflection coefficient; 0 for a source on it, or beside none.
        images: The source's mirror image.
        cells: Those of the sources that are beside or on one, and close to a receiver.
    """

    reflections: Floats
    images: Floats
    cells: Ints

    @classmethod
    def beside(cls, domain: Domain, sources: Points, receivers: Floats) -> "Interfaces":
        geometry = domain.whole.geometry
        location = sources.location
        cells = location.cells
        positions = sources.positions[location.points]
        reflections = np.zeros(len(sources))
        images = sources.positions.copy()
        others = geometry.neighbours[cells]
        here = domain.slowest[STIFFNESS, cells, None]
        there = domain.slowest[STIFFNESS, others]
        contrasts = (here - there) / (here + there) * (others >= 0)
        contrasts *= domain.rock.uniform[cells, None] & domain.rock.uniform[others]
        is_close = KDTree(receivers).query(positions)[0] < _CLOSE * geometry.radii[cells]
        pairs = np.flatnonzero(is_close & (np.abs(contrasts) > _LEAST_REFLECTION).any(axis=1))
        heights = np.abs(geometry.reference.heights(sources.coordinates))
        for pair in pairs:
            facet = int((np.abs(contrasts[pair]) / (heights[pair] + 0.05)).argmax())
            rule = geometry.facet_rule(cells[[pair]], facet, 1)
            normal = rule.normals[0, 0]
            distance = (rule.points[0, 0] - positions[pair]) @ normal
            image = positions[pair] + 2 * distance * normal
            if heights[pair, facet] > 1e-8 and search(geometry, image[None]).found[0]:
                reflections[location.points[pair]] = contrasts[pair, facet]
                images[location.points[pair]] = image
        return cls(reflections, images, cells[pairs])
