"""How to get the right DOLFINx, without breaking the environment that Python runs in."""

import platform
import sys
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

_CONDA_PACKAGES = '-c conda-forge fenics-dolfinx=0.11 "petsc=*=real*"'
_NEW_CONDA = f"conda create -n lrnn {_CONDA_PACKAGES}"
_WHEEL = "pip install dolfinx-solver-real==0.11.0.post0"


def dolfinx_advice() -> str:
    """The wheel brings its own MPI and PETSc, so it must not join those of another installer."""
    spec = find_spec("dolfinx")
    origin = Path(spec.origin) if spec and spec.origin else None
    homes = [Path(sys.prefix), *(origin.parents if origin else ())]
    if any((home / "conda-meta").is_dir() for home in homes):
        return f"In this conda environment, run: conda install {_CONDA_PACKAGES}"
    if origin and str(origin).startswith("/usr/local/dolfinx"):
        return (
            "Use DOLFINx's Docker image dolfinx/dolfinx:v0.11.0, and in it run: "
            "source dolfinx-real-mode"
        )
    if any(distributions(name="dolfinx-solver-complex")):
        return f"Run: pip uninstall dolfinx-solver-complex, and then: {_WHEEL}"
    if spec and not any(distributions(name="dolfinx-solver-real")):
        return (
            "Get version 0.11 with real scalars where this one came from (the system's packages, "
            f"a module or Spack), or make a separate environment: {_NEW_CONDA}"
        )
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return f"Make an environment that has it: {_NEW_CONDA}"
    if sys.prefix == sys.base_prefix:
        return f"Make a virtual environment (python -m venv), and in it run: {_WHEEL}"
    return f"Run: {_WHEEL} (the [dolfinx] extra)"
