"""The commands, and the way from a case to an output folder."""

from lrnn_fenics.cli.commands import main

__all__ = ["main"]
