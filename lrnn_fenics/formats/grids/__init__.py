"""Values on a regular grid, in the formats that velocity models come in."""

from lrnn_fenics.formats.grids.layout import Hints
from lrnn_fenics.formats.grids.reader import FORMATS, GridFile, read_grid

__all__ = ["FORMATS", "GridFile", "Hints", "read_grid"]
