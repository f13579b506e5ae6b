"""A case file, as the baseline reads it."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ipdg_cn import sizing
from ipdg_cn.method import Baseline
from lrnn_fenics.case.boxes import read_corners
from lrnn_fenics.case.document import read_document
from lrnn_fenics.case.load import BASELINE_KEYS, Case, build_case, in_file
from lrnn_fenics.case.meshes import MESH_KEYS
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.machine.parallel import collective


def load_case(
    path: str | PathLike[str], overrides: Iterable[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Case, dict[str, Any]]:
    """A case with its box cut into simplices, and its keywords for `solve`. Collective."""
    try:
        with collective(comm):
            document = read_document(Path(path), overrides)
            section = document.section("baseline", BASELINE_KEYS)
            settings = {key: value for key, value in section.table.items() if key != "cells"}
            with section.blame():
                Baseline(**settings)
            settings = _free_degree(document, section) | settings
        case = build_case(
            document,
            Path(path).stem,
            comm,
            solver=lambda tolerance: Baseline(**settings, tolerance=tolerance),
            cells=section if "cells" in section else None,
        )
    except InputError as error:
        raise in_file(path, error) from error
    return case, settings | {"tolerance": case.method.tolerance}


def _free_degree(document: Section, baseline: Section) -> dict[str, int]:
    """A case that leaves the mesh and the elements open gets the degree that suits it."""
    mesh = document.section("mesh", MESH_KEYS)
    if "box" not in mesh or "cells" in mesh or {"cells", "penalty"} & baseline.table.keys():
        return {}
    method = document.table.get("method")
    tolerance = method.get("tolerance") if isinstance(method, dict) else None
    # A tolerance that is not valid is refused when the method is read.
    tolerance = tolerance if isinstance(tolerance, float) and 0 < tolerance < 1 else 1e-3
    return {"degree": sizing.free_degree(tolerance, read_corners(mesh).shape[1])}
