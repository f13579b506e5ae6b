"""Diffusive-viscous waves on DOLFINx meshes, by local randomized networks and space-time DG."""

import sys
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import lrnn_fenics.machine.openmp as _openmp  # noqa: F401  (it must come before NumPy)
from lrnn_fenics.errors import AccuracyWarning, InputError, SolveError
from lrnn_fenics.machine.advice import dolfinx_advice

if TYPE_CHECKING:
    from lrnn_fenics import torch as torch
    from lrnn_fenics.api import *  # noqa: F403

try:
    __version__ = version("lrnn-fenics")
except PackageNotFoundError:
    raise ImportError("lrnn-fenics is not installed; in its clone, run: pip install .") from None

__all__ = [  # noqa: F405
    "C0DG",
    "C1DG",
    "DG",
    "Absorbing",
    "AccuracyWarning",
    "Automatic",
    "Case",
    "Causal",
    "Dirichlet",
    "ExactSolution",
    "Grid",
    "Harmonic",
    "Image",
    "InputError",
    "Inversion",
    "Inverted",
    "Jacobian",
    "Material",
    "Neumann",
    "Observed",
    "PlaneWave",
    "PointSource",
    "Problem",
    "Receivers",
    "Recording",
    "Report",
    "Ricker",
    "Robin",
    "SampledWavelet",
    "Simulation",
    "Solution",
    "SolveError",
    "Traces",
    "below_surface",
    "image",
    "invert",
    "load_case",
    "load_inversion",
    "load_solution",
    "misfit",
    "plot_survey",
    "read_observed",
    "save_solution",
    "shots_at",
    "solve",
    "solve_shots",
    "write_segy",
]


def require_dolfinx() -> None:
    if complaint := _complaint_of_dolfinx():
        raise ImportError(f"lrnn-fenics needs DOLFINx {complaint}. {dolfinx_advice()}")


def _complaint_of_dolfinx() -> str | None:
    if missing := [name for name in ("dolfinx", "mpi4py", "petsc4py") if not find_spec(name)]:
        return f"0.11, and cannot find {', '.join(missing)}"
    # DOLFINx reads the command line, and fails on a path that the locale could not decode.
    arguments = sys.argv
    sys.argv = [word.encode(errors="replace").decode() for word in arguments]
    try:
        import_module("mpi4py.MPI")  # MPI must start before DOLFINx is imported.
        dolfinx = import_module("dolfinx")
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI.
        return f"0.11, but this one does not load ({error})"
    finally:
        sys.argv = arguments
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        return f"0.11, but this is version {dolfinx.__version__}"
    if (scalars := import_module("numpy").dtype(dolfinx.default_scalar_type).name) != "float64":
        return f"on a PETSc with real, double-precision scalars, but this one has {scalars}"
    return None


def __getattr__(name: str) -> Any:
    # Importing on first use lets the command line answer --help, or explain a missing DOLFINx.
    if name == "torch":  # Not in `__all__`, since PyTorch is optional.
        return import_module("lrnn_fenics.torch")
    if name not in __all__:
        raise AttributeError(f"module 'lrnn_fenics' has no attribute {name!r}")
    require_dolfinx()
    return getattr(import_module("lrnn_fenics.api"), name)


def __dir__() -> list[str]:
    return list(__all__)
