"""An error estimate for the published schemes: how far u is from being continuous."""

import numpy as np

from lrnn_fenics.features.base import VALUE
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.integrals import END, START, Region
from lrnn_fenics.methods.published.elements import Elements
from lrnn_fenics.problem.boundaries import Dirichlet


def jump_estimate(elements: Elements, weights: Floats) -> float:
    """The root mean square of u's jumps over that of u, for weights (slabs, cells, width).

    Its misfits to the initial and Dirichlet values count as jumps.
    """
    problem, geometry = elements.problem, elements.geometry
    jumps: list[Floats] = []
    sizes: list[Floats] = []

    def values(slabs: Ints, cell: Ints, region: Region) -> Floats:
        spaces = elements.sampler(slabs[0]).spaces
        (table,) = spaces.tabulate(cell, region.times, region.points, [VALUE])
        return table @ weights[slabs, cell[0]].T

    def mean_square(region: Region, table: Floats) -> Floats:
        return region.load(np.ones((1, *table.shape[1:3], 1)), table**2).ravel() / (
            region.weights.sum() * region.time_weights.sum()
        )

    for cell in np.arange(geometry.owned)[:, None]:
        sampler = elements.sampler(0)
        start, end = (sampler.instant(sampler.volume(cell), time) for time in (START, END))
        after, before = (
            np.concatenate(
                [values(slabs, cell, face) for slabs in elements.slabs_by_draw()], axis=3
            )
            for face in (start, end)
        )
        sizes.append(mean_square(end, before))
        before = np.concatenate([start.steady(problem.data.initial_u), before[..., :-1]], axis=3)
        jumps.append(mean_square(start, after - before))
        for index, label in enumerate(elements.kinds.conditions[cell[0]]):
            facet, normals = sampler.facet(cell, index)
            other, condition = geometry.neighbours[cell, index], problem.conditions[label]
            for slabs in elements.slabs_by_draw():
                if other[0] > cell[0]:
                    beyond = values(slabs, other, facet)
                elif label >= 0 and isinstance(condition, Dirichlet):
                    beyond = facet.sample(condition.value, slabs, normals)
                else:
                    continue
                jumps.append(mean_square(facet, values(slabs, cell, facet) - beyond))
                sizes.append(mean_square(facet, beyond))
    return float(np.sqrt(np.concatenate(jumps).mean() / (np.concatenate(sizes).mean() or 1.0)))
