"""A time series for ParaView."""

from pathlib import Path

from dolfinx.io import VTKFile

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.solution import Solution

# Cells hold about two wavelengths, which takes this degree to show.
_DEGREE = {1: 16, 2: 8, 3: 4}


def write_series(solution: Solution, times: Floats, folder: Path) -> None:
    """Write folder/u.pvd and its pieces. Collective."""
    degree = solution.report.settings.get("degree", _DEGREE[solution.mesh.topology.dim])
    with VTKFile(solution.mesh.comm, folder / "u.pvd", "w") as file:
        for time in times.tolist():
            file.write_function(solution.to_function(time, degree), time)
