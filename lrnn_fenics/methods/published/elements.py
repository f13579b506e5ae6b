"""The space-time cells of a global system."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from lrnn_fenics.geometry.locate import search
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.problem.sources import PointSource


class Elements:
    """The space-time cells, numbered slab by slab. What is equal among them is computed once.

    Args:
        samplers: One for all slabs, or one for each.
    """

    def __init__(self, samplers: Sequence[Sampler], kinds: CellKinds, slabs: int) -> None:
        self._samplers = samplers
        self.kinds = kinds
        self.slabs = slabs
        self.problem = samplers[0].problem
        self.geometry = samplers[0].geometry
        self._results: dict[Hashable, Any] = {}

    def index(self, slab: int, cell: int) -> int:
        return slab * self.geometry.owned + int(cell)

    def sampler(self, slab: int) -> Sampler:
        return self._samplers[slab % len(self._samplers)]

    def slabs_by_draw(self) -> Ints:
        """Rows of slabs that have the same features."""
        return np.arange(self.slabs).reshape(len(self._samplers), -1)

    def once[T](self, kind: Hashable, function: Callable[..., T], slab: int, *arguments: Any) -> T:
        """function(slab, *arguments), or what it gave for the same kind of cell and draw."""
        key = (function.__name__, kind, slab % len(self._samplers))
        if key not in self._results:
            self._results[key] = function(slab, *arguments)
        return self._results[key]

    def facet_holding(self, source: PointSource) -> tuple[int, ...]:
        """In 1-D, the two cells between which a source lies, in order; or else none."""
        cells = search(self.geometry, source.position[None]).cells
        if self.geometry.dim == 1 and len(cells) == 2:
            return tuple(sorted(cells.tolist()))
        return ()
