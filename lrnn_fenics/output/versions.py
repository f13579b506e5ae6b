"""The versions that a result was made with."""

import platform
from importlib.metadata import version

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy


def versions() -> dict[str, str]:
    vendor, (major, minor, *_) = MPI.get_vendor()
    return {
        "lrnn-fenics": version("lrnn-fenics"),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {major}.{minor}",
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
