"""A mesh as the models of cost see it. It need not have been built."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.geometry.sampling import RockSamples
from lrnn_fenics.linalg.arrays import Floats, label_rows
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.problem.scales import DataScales


@dataclass(frozen=True)
class Census:
    """Rows of like cells. The ranks of `comm` share them out.

    Attributes:
        extent: The mesh's length along each axis.
        counts: How many cells each row stands for.
        sides: That of a square or cube about as large as one of them.
        alike: How many cells of the mesh have the same matrices.
        open_facets: How many of them a cell has, on average.
    """

    comm: MPI.Comm
    reference: ReferenceCell
    extent: Floats
    counts: Floats
    centres: Floats
    sides: Floats
    alike: Floats
    open_facets: Floats
    rock: RockSamples
    data: DataScales

    @classmethod
    def of(cls, analysis: Analysis) -> "Census":
        """That of the analysis's own mesh. Collective."""
        owned = slice(analysis.geometry.owned)
        return cls.of_cells(
            geometry=analysis.geometry,
            extent=np.ptp(analysis.box, axis=0),
            open_facets=analysis.open_facets.sum(axis=1),
            rock=analysis.rock[owned],
            data=analysis.data[owned],
        )

    @classmethod
    def of_cells(
        cls,
        geometry: Geometry,
        extent: Floats,
        open_facets: Floats,
        rock: RockSamples,
        data: DataScales,
    ) -> "Census":
        """With a row for each owned cell."""
        owned = slice(geometry.owned)
        kinds = label_rows(geometry.shapes[owned], rock.labels(), data.wavenumber)
        return cls(
            comm=geometry.comm,
            reference=geometry.reference,
            extent=extent,
            counts=np.ones(geometry.owned),
            centres=geometry.centres[owned],
            sides=geometry.sides[owned],
            alike=np.bincount(kinds)[kinds],
            open_facets=open_facets,
            rock=rock,
            data=data,
        )

    @property
    def dim(self) -> int:
        return self.reference.dim

    def total(self, values: Floats | float = 1.0) -> float:
        """The sum over all cells, of a value for each row. Collective."""
        return float(self.comm.allreduce((self.counts * values).sum()))

    def mean(self, values: Floats) -> float:
        """Collective."""
        return self.total(values) / self.total()

    def largest(self, values: Floats) -> float:
        """Collective."""
        return float(self.comm.allreduce(values[self.counts > 0].max(initial=0.0), MPI.MAX))

    def resized(self, sides: Floats) -> "Census":
        """The same ground, covered by cells with these sides."""
        growth = sides / self.sides
        return replace(
            self,
            counts=self.counts / growth**self.dim,
            sides=sides,
            alike=(self.alike / growth**self.dim).clip(1),
            open_facets=self.open_facets * growth,
        )
