"""Saved solutions: one HDF5 file of plain arrays. docs/outputs.md describes the format."""

import io
import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.features.base import Features
from lrnn_fenics.formats.text import require_file
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.packing import Tree, pack, unpack
from lrnn_fenics.methods.solution import Report, Solution, Traces, internals

FORMAT = 3
"""Format 2 added harmonic fields and each trace's estimate, and format 3 their elements."""
_KIND = "lrnn-fenics solution"


def save_solution(solution: Solution, path: str | PathLike[str]) -> None:
    """Write a solution with all that it kept. A failure spares the old file. Collective."""
    comm = solution.mesh.comm
    tree: Tree = {
        "kind": _KIND,
        "format": FORMAT,
        "end": solution.end,
        "report": json.dumps(asdict(solution.report), default=lambda scalar: scalar.item()),
        "traces": solution.traces and vars(solution.traces),
        **pack(*internals(solution)),
    }
    with collective(comm):
        if comm.rank == 0:
            # HDF5 crashes if a write fails, so it never sees the disk.
            image = io.BytesIO()
            with h5py.File(image, "w") as file:
                _write(file, tree)
            with atomic_file(Path(path)) as draft:
                draft.write_bytes(image.getbuffer())


def load_solution(path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read a saved solution, on any number of ranks. Collective over `comm`."""
    with collective(comm):
        require_file(Path(path))
        try:
            with h5py.File(path, "r") as file:
                tree = _read(file) if file.attrs.get("kind") == _KIND else None
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{path} is damaged or is not HDF5 ({error}); restore it") from error
        if tree is None:
            raise InputError(f"{path} is not a saved solution; give a file from save_solution")
        if tree["format"] > FORMAT:
            raise InputError(
                f"{path} has format {tree['format']}, and this version reads up to {FORMAT}; "
                "upgrade lrnn-fenics"
            )
    geometry, field = unpack(tree, comm)
    traces = Traces(**tree["traces"]) if "traces" in tree else None
    return Solution(geometry, tree["end"], field, traces, Report(**json.loads(tree["report"])))


def _write(group: h5py.Group, tree: Tree) -> None:
    """Tables become groups, arrays become datasets, and the rest attributes."""
    for name, value in tree.items():
        if isinstance(value, Features):
            value = value.to_arrays()
        if isinstance(value, dict):
            _write(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=bool(value.ndim and value.size))
        elif value is not None:
            group.attrs[name] = value


def _read(group: h5py.Group) -> Tree:
    tree = {name: np.asarray(value).item() for name, value in group.attrs.items()}
    for name, item in group.items():
        tree[name] = _read(item) if isinstance(item, h5py.Group) else item[()]
    return tree
