"""PETSc's options: the baseline's defaults, the user's own, and those meant for other programs."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from lrnn_fenics.errors import InputError

PREFIX = "ipdg_"
# On a symmetric matrix, incomplete LU by blocks is incomplete Cholesky.
_ITERATIVE = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_rtol": 1e-8}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_ON_ONE_RANK = {"pc_factor_mat_ordering_type": "nd"}
_ON_SEVERAL = {"pc_factor_mat_solver_type": "mumps"}
_TAKE_BLOCKS = ("lu", "ilu", "bjacobi", "pbjacobi", "jacobi", "none")


@contextmanager
def own_options(given: Mapping[str, Any], direct: bool, ranks: int) -> Iterator[dict[str, Any]]:
    """Leave only the baseline's options in PETSc's database, and yield them.

    The database is global, and an option such as -mat_type reaches every matrix.
    """
    database = PETSc.Options()
    was_used = {name: database.used(name) for name in database.getAll()}
    found = {name: database.getString(name) or None for name in was_used}
    # What the user put in PETSC_OPTIONS wins.
    chosen = {name.lstrip("-").removeprefix(PREFIX): value for name, value in given.items()}
    chosen |= {n.removeprefix(PREFIX): value for n, value in found.items() if n.startswith(PREFIX)}
    defaults: dict[str, Any] = _ITERATIVE
    preconditioner = chosen.get("pc_type", "lu" if direct else "")
    if preconditioner in ("lu", "cholesky"):
        defaults = _DIRECT | (_ON_ONE_RANK if ranks == 1 else _ON_SEVERAL)
    options = defaults | chosen
    try:
        for name in found:
            del database[name]
        for name, value in options.items():
            database[PREFIX + name] = value
        yield options
    finally:
        for name in options:
            del database[PREFIX + name]
        for name, value in found.items():
            database[name] = value
            if was_used[name] or name.startswith(PREFIX):
                database.hasName(name)  # Asking marks it as used, for PETSc's report at exit.


def warn_of_unused(options: Mapping[str, Any]) -> None:
    """PETSc passes over what it does not know. Call this once a solver is set up."""
    database = PETSc.Options()
    known = _ITERATIVE | _ON_ONE_RANK | _ON_SEVERAL
    if unused := [n for n in options if n not in known and not database.used(PREFIX + n)]:
        warnings.warn(
            f"PETSc made no use of {', '.join(unused)}, with ksp_type = {options['ksp_type']} and "
            f"pc_type = {options['pc_type']}; check the spelling of each option",
            stacklevel=2,
        )


def unprefixed_solver_options() -> list[str]:
    """Options that look as if they were meant for the baseline's solver, but do not reach it."""
    names = PETSc.Options().getAll()
    return [n for n in names if ("ksp_" in n or "pc_" in n) and not n.startswith(PREFIX)]


def create_solver(system: PETSc.Mat, options: Mapping[str, Any]) -> PETSc.KSP:
    """Within `own_options`, which gave `options`. Collective."""
    if any(options.get(pc, "lu") not in _TAKE_BLOCKS for pc in ("pc_type", "sub_pc_type")):
        system = system.convert("aij")
    solver = PETSc.KSP().create(system.comm)
    solver.setOperators(system)
    solver.setOptionsPrefix(PREFIX)
    try:
        solver.setFromOptions()
        solver.setInitialGuessNonzero(solver.getType() != "preonly")
        solver.setUp()
        solver.getPC().setUpOnBlocks()
    except PETSc.Error as error:
        reason = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise InputError(f"petsc_options = {options} failed ({reason}); correct them") from None
    return solver
