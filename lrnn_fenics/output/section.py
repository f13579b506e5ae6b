"""A migrated image as SEG-Y."""

from pathlib import Path

import numpy as np

from lrnn_fenics.inversion.parameters import nodes_of
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.solution import Traces
from lrnn_fenics.output.segy import write_segy
from lrnn_fenics.problem.grid import Grid

# The interval's field holds up to 32,767.
_DIGITS = np.log10(2**15 - 1)


def write_section(values: Floats, grid: Grid, upward: bool, path: Path) -> None:
    """A trace down from each node at the top of the grid.

    The sample interval is the vertical step in thousandths, if its field can hold that. The text
    header has the step itself.
    """
    step = float(grid.steps[-1])
    down = slice(None, None, -1 if upward else 1)
    columns = values[..., down].reshape(-1, values.shape[-1])
    tops = nodes_of(grid)[..., down, :][..., 0, :].reshape(len(columns), -1)
    fits = 1 <= 1e3 * step < 10**_DIGITS
    interval = round(step * (1e3 if fits else 10 ** np.floor(_DIGITS - np.log10(step))))
    section = Traces(
        times=1e-6 * interval * np.arange(columns.shape[1]),
        positions=tops,
        values=columns.T,
        quantity=f"change of speed, downwards in steps of {step:g}",
    )
    write_segy(section, path, upward=upward)
