"""A case for gradients, and its [inversion] table."""

from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.formula import AXES, Formula
from lrnn_fenics.case.load import Case, in_file, load_case
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.parameters import grid_of, nodes_of, regions
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.fields import ANY_CELL
from lrnn_fenics.problem.problem import Problem

_KEYS = tuple(field.name for field in fields(Inversion))


def load_inversion(
    path: str | Path, overrides: Iterable[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Case, Inversion]:
    """As `load_case`, with the harmonic method unless another is named. Collective."""
    overrides = list(overrides)
    try:
        document, section, settings = _read(path, overrides, comm)
        method = document.table.get("method", {})
        if isinstance(method, dict) and "name" not in method:
            overrides.append("method.name=harmonic")
        case = load_case(path, overrides, comm=comm)
        if "fixed" in section:
            names = [name for name in settings.parameters if name != "wavelet"]
            settings = replace(settings, fixed=_read_fixed(section, case.problem, names))
    except InputError as error:
        raise in_file(path, error) from error
    return case, settings


def read_inversion(path: str | Path, overrides: Iterable[str], comm: MPI.Comm) -> Inversion:
    """The table alone, without `fixed`. Collective."""
    try:
        return _read(path, list(overrides), comm)[2]
    except InputError as error:
        raise in_file(path, error) from error


def _read(
    path: str | Path, overrides: list[str], comm: MPI.Comm
) -> tuple[Section, Section, Inversion]:
    """The document, its table and the settings."""
    with collective(comm):
        document = read_document(Path(path), overrides)
        section = document.section("inversion", _KEYS)
        with section.blame():
            settings = Inversion(**{k: v for k, v in section.table.items() if k != "fixed"})
    return document, section, settings


def _read_fixed(section: Section, problem: Problem, names: list[str]) -> dict[str, Flags]:
    if not isinstance(section.get("fixed"), dict):
        return {name: _flags(section, "fixed", problem, name) for name in names}
    table = section.section("fixed", names)
    return {name: _flags(table, name, problem, name) for name in table.table}


def _flags(section: Section, key: str, problem: Problem, name: str) -> Flags:
    """From a condition on a grid's nodes, or from the numbers of [[material]] entries."""
    given = section.get(key)
    grid = grid_of(problem, name)
    if grid is not None:
        if not isinstance(given, str):
            raise section.error(
                key, f'does not fit the grid of {name}; give a condition, such as "x < 100"'
            )
        condition = Formula(given, section.path(key), AXES[: problem.dim])
        return condition(0.0, nodes_of(grid), np.asarray(ANY_CELL)) != 0
    ranks = [part.rank for part in regions(problem) if name in part.given]
    if not isinstance(given, list) or any(type(n) is not int or n not in ranks for n in given):
        raise section.error(
            key,
            f"does not fit {name}, which has a value in each [[material]]; list some of their "
            f"numbers, {ranks}",
        )
    return np.isin(ranks, given)
