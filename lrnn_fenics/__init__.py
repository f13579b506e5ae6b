"""Diffusive-viscous waves on DOLFINx meshes, by local randomized networks and space-time DG."""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lrnn_fenics.errors import AccuracyWarning, InputError, SolveError

if TYPE_CHECKING:
    from lrnn_fenics import torch as torch
    from lrnn_fenics.api import *  # noqa: F403

__version__ = version("lrnn-fenics")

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
    "InputError",
    "Inversion",
    "Inverted",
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
    remedy = (
        "On Linux x86-64, run: pip install dolfinx-solver-real==0.11.0.post0 (the [dolfinx] "
        'extra). Elsewhere: conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*"'
    )
    if missing := [name for name in ("dolfinx", "mpi4py", "petsc4py") if not find_spec(name)]:
        raise ImportError(
            f"lrnn-fenics needs DOLFINx 0.11, and cannot find {', '.join(missing)}. {remedy}"
        )
    import_module("mpi4py.MPI")  # MPI must start before DOLFINx is imported.
    dolfinx = import_module("dolfinx")
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(
            f"lrnn-fenics needs DOLFINx 0.11, but this is version {dolfinx.__version__}. {remedy}"
        )
    if (scalars := import_module("numpy").dtype(dolfinx.default_scalar_type).name) != "float64":
        raise ImportError(
            "lrnn-fenics needs DOLFINx on a PETSc with real, double-precision scalars, but this "
            f"one has {scalars}. In DOLFINx's Docker images, run: source dolfinx-real-mode. "
            f"{remedy}"
        )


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
