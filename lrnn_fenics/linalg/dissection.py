"""Nested dissection: which unknowns are eliminated together, and in which order.

All subdomains of one depth are cut at once, so that NumPy runs the loops over them.
"""

from dataclasses import dataclass

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.kernel import kernel

_BOUNDARY_WEIGHT = 16
"""What an unknown adds to its leaves' weights once it is in a separator: it enlarges every front
below, so cuts should share such unknowns evenly. From 8 to 64, the flops vary by under a tenth."""


@dataclass(frozen=True)
class Tree:
    """The assembly tree. Its fronts are numbered in postorder: children before their parent.

    Attributes:
        children: (fronts, 2), or −1 for a leaf.
        parents: Of each front. The root is its own.
        depths: Of each front, from 0 at the root.
        levels: For each depth, the fronts that have children.
        leaf_fronts: The front of each leaf.
        pivot_fronts: The front that eliminates each unknown.
    """

    children: Ints
    parents: Ints
    depths: Ints
    levels: list[Ints]
    leaf_fronts: Ints
    pivot_fronts: Ints


@dataclass(frozen=True)
class Fronts:
    """Dense blocks whose first unknowns, the pivots, are eliminated.

    Attributes:
        sizes: The number of unknowns in each.
        pivots: The number of pivots in each.
        dofs: Their unknowns, one front after another.
        in_parent: For each of `dofs`, its index in the parent. It means nothing for a pivot.
        in_leaf: For each pair of a leaf and an unknown, its index in the leaf's front.
    """

    sizes: Ints
    pivots: Ints
    dofs: Ints
    in_parent: Ints
    in_leaf: Ints


def starts(sizes: Ints) -> Ints:
    """Where pieces of these sizes start, if laid end to end."""
    return np.cumsum(sizes) - sizes


def dissect(leaves: Ints, dofs: Ints, coordinates: Floats, size: int) -> Tree:
    """Recursive coordinate bisection, where `leaves[i]` holds `dofs[i]` of `size` unknowns."""
    count = len(coordinates)
    ranks = coordinates.T.argsort(kind="stable").argsort()
    ends = np.array([_outermost(rank, leaves, dofs, size) for rank in ranks])
    # Successive unknowns with the same ends, such as a facet's, are cut as one group.
    firsts = np.flatnonzero(np.diff(ends, prepend=-1).any(axis=(0, 1)))
    group_sizes = np.diff(firsts, append=size)
    ends = ends[..., firsts]
    holders = ends[0, 0]
    uncut = np.flatnonzero(holders != ends[0, 1])

    def shares(groups: Ints) -> Floats:
        """How much of these groups each leaf holds."""
        held = ends[..., groups]
        return np.bincount(held.ravel(), np.resize(group_sizes[groups], held.size), count)

    weights = 1.0 + shares(uncut)
    root = 2 * count - 2
    children = np.full((root + 1, 2), -1)
    levels = []
    pivot_fronts = np.full(len(firsts), -1)
    front_of = np.full(count, root)
    while True:
        fronts, subdomain, members = np.unique(front_of, return_inverse=True, return_counts=True)
        if len(fronts) == count:
            break
        # Along each axis, line up the leaves of one subdomain after another.
        lineups = (subdomain * count + ranks).argsort()
        positions = np.array([_inverse(lineup) for lineup in lineups])
        spans = np.array([row[end[:, uncut]] for row, end in zip(positions, ends, strict=True)])
        separators = _separators(spans, group_sizes[uncut], count)
        axes, cuts = _best_cuts(separators, weights[lineups], members)
        is_right = positions[axes[subdomain], np.arange(count)] >= cuts[subdomain]

        owner = subdomain[holders[uncut]]
        lowest, highest = spans[axes[owner], :, np.arange(len(uncut))].T
        is_cut = (lowest < cuts[owner]) & (cuts[owner] <= highest)
        pivot_fronts[uncut[is_cut]] = fronts[owner[is_cut]]
        weights += _BOUNDARY_WEIGHT * shares(uncut[is_cut])
        uncut = uncut[~is_cut]

        # A subtree of n leaves has 2n − 1 fronts.
        on_the_right = np.cumsum(members) - cuts
        halves = np.column_stack([fronts - 2 * on_the_right, fronts - 1])
        is_join = members > 1
        levels.append(fronts[is_join])
        children[levels[-1]] = halves[is_join]
        front_of = np.where(is_join[subdomain], halves[subdomain, is_right.astype(int)], front_of)

    parents = np.arange(len(children))
    depths = np.zeros(len(children), dtype=int)
    for depth, joins in enumerate(levels):
        parents[children[joins]] = joins[:, None]
        depths[children[joins]] = depth + 1
    pivot_fronts = np.where(pivot_fronts < 0, front_of[holders], pivot_fronts)
    return Tree(
        children=children,
        parents=parents,
        depths=depths,
        levels=levels,
        leaf_fronts=front_of,
        pivot_fronts=pivot_fronts.repeat(group_sizes),
    )


def _outermost(rank: Ints, leaves: Ints, dofs: Ints, size: int) -> Ints:
    """Of the leaves that hold each unknown, those of lowest and of highest rank: (2, size)."""
    highest = np.zeros(size, dtype=int)
    np.maximum.at(highest, dofs, rank[leaves])
    lowest = highest.copy()
    np.minimum.at(lowest, dofs, rank[leaves])
    return rank.argsort()[np.array([lowest, highest])]


def _separators(spans: Ints, sizes: Ints, count: int) -> Floats:
    """The unknowns that a cut before each position would sever: (axes, count).

    `spans` has the first and the last position of groups of these sizes: (axes, 2, groups).
    """
    changes = [
        np.bincount(first + 1, sizes, count + 1) - np.bincount(last + 1, sizes, count + 1)
        for first, last in spans
    ]
    return np.cumsum(changes, axis=1)[:, :count]


def _best_cuts(separators: Floats, weights: Floats, members: Ints) -> tuple[Ints, Ints]:
    """For subdomains of so many leaves, the axis to cut and the first position beyond the cut.

    It is the ratio cut: the smallest separator over the product of the halves' weights.
    """
    subdomain = np.repeat(np.arange(len(members)), members)
    firsts = starts(members)
    before = np.cumsum(weights, axis=1) - weights
    left = before - before[:, firsts[subdomain]]
    right = np.add.reduceat(weights, firsts, axis=1)[:, subdomain] - left
    # Each half gets an eighth of the leaves or more, which bounds the depth.
    share = (np.arange(len(subdomain)) - firsts[subdomain]) / members[subdomain]
    merits = np.where(abs(share - 1 / 2) <= 3 / 8, left * right / (separators + 1), 0)
    cuts = np.lexsort((-merits.max(axis=0), subdomain))[firsts]
    return merits.argmax(axis=0)[cuts], cuts


def find_fronts(tree: Tree, leaves: Ints, dofs: Ints) -> Fronts:
    """The symbolic factorisation, for the pairs of `dissect`.

    A leaf keeps the order of its pivots and of its other unknowns, so that leaves of one pattern
    have one matrix. Other fronts are in the order of elimination, so that a child's lower triangle
    lies in its parent's.
    """
    count = len(tree.children)
    size = len(tree.pivot_fronts)
    # An entry is an unknown in a front. The leaves' entries are listed in the order of elimination.
    turns = _inverse(tree.pivot_fronts.argsort(kind="stable"))
    keys = turns[dofs] * count + leaves
    _, firsts, distinct = np.unique(keys, return_index=True, return_inverse=True)
    held = dofs[firsts]
    fronts = tree.leaf_fronts[leaves[firsts]]
    is_passed = tree.pivot_fronts[held] != fronts
    sizes = np.bincount(fronts, minlength=count)
    order = ((2 * fronts + is_passed) * len(dofs) + firsts).argsort()
    indices = _inverse(order) - starts(sizes)[fronts]

    def pass_up(counters: Ints, front_dofs: Ints | int, parent_entries: Ints | int) -> None:
        kernel(
            "pass_up",
            count=len(held),
            entries=np.column_stack([counters[fronts] + indices, fronts, held]),
            parents=tree.parents,
            pivot_fronts=tree.pivot_fronts,
            latest_dofs=np.full(count, -1),
            next=counters,
            dofs=front_dofs,
            parent_entries=parent_entries,
        )

    # The first pass counts the other fronts' entries, and the second lists them.
    pass_up(sizes, front_dofs=0, parent_entries=0)
    front_dofs = np.empty(sizes.sum(), dtype=int)
    front_dofs[starts(sizes)[fronts] + indices] = held
    parent_entries = np.zeros_like(front_dofs)
    pass_up(starts(sizes), front_dofs, parent_entries)
    is_held = np.bincount(held, minlength=size) > 0
    return Fronts(
        sizes=sizes,
        pivots=np.bincount(tree.pivot_fronts[is_held], minlength=count),
        dofs=front_dofs,
        in_parent=parent_entries - np.repeat(starts(sizes)[tree.parents], sizes),
        in_leaf=indices[distinct],
    )


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
