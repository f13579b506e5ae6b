"""Nested dissection: which unknowns are eliminated together, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints


@dataclass
class Front:
    """A dense block whose first `pivots` unknowns are eliminated.

    Attributes:
        children: The two fronts that it joins; none for a leaf.
        leaf: The leaf's number, or −1.
        places: Where the unknowns after the pivots lie in the parent.
    """

    dofs: Ints
    pivots: int
    depth: int
    children: tuple[int, ...]
    leaf: int
    places: Ints


def dissect(leaves: Sequence[Ints], centres: Floats, widths: Floats, size: int) -> list[Front]:
    """Fronts, children first, for leaves with these unknowns, centres and widths (leaves, dim)."""
    holders = np.bincount(np.concatenate(leaves), minlength=size)
    fronts: list[Front] = []

    def build(members: Ints, depth: int) -> tuple[int, Ints]:
        """The front's number, and how many of its leaves hold each unknown that it passes on."""
        children: tuple[int, ...]
        if len(members) == 1:
            dofs, children, leaf = leaves[members[0]], (), int(members[0])
            seen, index = np.ones(len(dofs)), np.zeros(0, dtype=int)
        else:
            halves = [build(half, depth + 1) for half in _halves(members, centres, widths)]
            children, leaf = tuple(child for child, _ in halves), -1
            passed = [fronts[child].dofs[fronts[child].pivots :] for child in children]
            dofs, index = np.unique(np.concatenate(passed), return_inverse=True)
            seen = np.bincount(index, np.concatenate([counts for _, counts in halves]))
        is_shared = seen < holders[dofs]
        order = np.argsort(is_shared, kind="stable")
        if children:
            places, split = np.argsort(order)[index], len(passed[0])
            fronts[children[0]].places, fronts[children[1]].places = places[:split], places[split:]
        pivots = len(dofs) - int(np.count_nonzero(is_shared))
        fronts.append(Front(dofs[order], pivots, depth, children, leaf, order[:0]))
        return len(fronts) - 1, seen[is_shared]

    build(np.arange(len(leaves)), 0)
    return fronts


def _halves(members: Ints, centres: Floats, widths: Floats) -> tuple[Ints, Ints]:
    """Cut across the axis with the most cells, between rows of cells where there are rows."""
    if len(members) == 2:
        return members[:1], members[1:]
    points, typical = centres[members], widths[members].sum(axis=0) / len(members)
    axis = ((points.max(axis=0) - points.min(axis=0)) / typical).argmax()
    order = np.argsort(points[:, axis], kind="stable")
    along = points[order, axis]
    cuts = 1 + np.flatnonzero(along[1:] - along[:-1] > 1e-6 * typical[axis])
    middle = len(members) // 2
    cut = cuts[np.abs(cuts - middle).argmin()] if len(cuts) else middle
    return members[order[:cut]], members[order[cut:]]
