"""Recorded gathers: SEG-Y, Seismic Unix, SEG-2, or a folder of CSV files as a run writes it."""

from lrnn_fenics.formats.gathers.reader import find_files, read_gathers, read_headers
from lrnn_fenics.formats.gathers.traces import Gathers

__all__ = ["Gathers", "find_files", "read_gathers", "read_headers"]
