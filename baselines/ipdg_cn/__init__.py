"""The baseline: symmetric interior-penalty DG in space, and Crank–Nicolson in time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import lrnn_fenics

if TYPE_CHECKING:
    from ipdg_cn.solver import load_case, solve, solve_shots

__all__ = ["load_case", "solve", "solve_shots"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ipdg_cn' has no attribute {name!r}")
    lrnn_fenics.require_dolfinx()
    return getattr(import_module("ipdg_cn.solver"), name)
