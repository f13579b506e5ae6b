"""Leaving out the cells from which no wave can come back in time."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.geometry.travel import Arrivals
from lrnn_fenics.methods.harmonic.domain import Domain


def within_reach(domain: Domain, arrivals: Arrivals, last_kept: float) -> Domain:
    """The cells that can echo in time, or that a wave reaches by `last_kept`. The cut absorbs."""
    assert arrivals.receivers is not None
    # A trace that has barely begun is all the more sensitive, so then nothing is left out.
    longest = arrivals.first(arrivals.receivers).max() - arrivals.onset
    if longest > 0.7 * (arrivals.end - arrivals.onset):
        return domain
    geometry = domain.whole.geometry
    points = geometry.cell_rule(np.arange(geometry.count), 4).points
    points = np.concatenate([points, geometry.nodes], axis=1)
    # A path may pass between the points.
    slack = geometry.radii / 10 / domain.rock.slowest.speed
    flat = points.reshape(-1, geometry.dim)
    out = arrivals.first(flat).reshape(geometry.count, -1) - slack[:, None]
    back = arrivals.way_back(flat).reshape(geometry.count, -1) - slack[:, None]
    active = ((out + back < arrivals.end) | (out < last_kept)).any(axis=1)
    is_cut = (geometry.neighbours >= 0) & ~active[geometry.neighbours]
    kinds = np.where(is_cut, SideKind.IMPEDANCE, domain.sides.kinds)
    return replace(domain, active=active, sides=replace(domain.sides, kinds=kinds))
