"""The versions that a result was made with."""

import platform
from importlib.metadata import version

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy


def versions() -> dict[str, str]:
    return {
        "lrnn-fenics": version("lrnn-fenics"),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": "{} {}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
