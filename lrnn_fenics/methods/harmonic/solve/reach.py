"""Leaving out the cells from which no wave can come back in time."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.harmonic.domain import Domain


def within_reach(
    domain: Domain, sources: Floats, receivers: Floats, travel: float, radius: float
) -> Domain:
    """The cells on a path from a source to a receiver, or that near a source. The cut absorbs.

    Args:
        travel: The longest path that a wave can take in the record.
        radius: How far from the sources the field itself is wanted.
    """
    geometry = domain.whole.geometry
    points = geometry.cell_rule(np.arange(geometry.count), 4).points
    points = np.concatenate([points, geometry.nodes], axis=1)
    out, back = (KDTree(ends).query(points)[0] for ends in (sources, receivers))
    # A path may pass between the points.
    slack = geometry.radii[:, None] / 10
    active = ((out + back < travel + 2 * slack) | (out < radius + slack)).any(axis=1)
    # A trace that has barely begun is all the more sensitive, so then nothing is left out.
    if KDTree(sources).query(receivers)[0].max() > 0.7 * travel:
        return domain
    is_cut = (geometry.neighbours >= 0) & ~active[geometry.neighbours]
    kinds = np.where(is_cut, SideKind.IMPEDANCE, domain.sides.kinds)
    return replace(domain, active=active, sides=replace(domain.sides, kinds=kinds))
