"""Saved solutions: one HDF5 file of plain arrays. docs/outputs.md describes the format."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from importlib import import_module
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import h5py
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from lrnn_fenics.errors import InputError
from lrnn_fenics.features.bubbles import Bubbles
from lrnn_fenics.features.element import Element
from lrnn_fenics.features.enriched import EnrichedSpace
from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.features.green import GreenPatch
from lrnn_fenics.features.harmonic_field import HarmonicField, Singularity, SplitCell, on_pieces
from lrnn_fenics.features.networks import ACTIVATIONS
from lrnn_fenics.features.polynomials import Polynomials
from lrnn_fenics.features.spaces import Basis, LocalSpaces
from lrnn_fenics.features.waves import PlaneWaves
from lrnn_fenics.formats.text import require_file
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import distribute
from lrnn_fenics.geometry.nodal_field import NodalField
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.machine.atomic import atomic_file
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.solution import Report, Solution, Traces, internals

FORMAT = 3
"""Format 2 added harmonic fields and each trace's estimate, and format 3 their elements."""
_KIND = "lrnn-fenics solution"
_FEATURES: dict[str, Any] = {
    **ACTIVATIONS,
    Polynomials.kind: Polynomials,
    PlaneWaves.kind: PlaneWaves,
}

type _Tree = dict[str, Any]


def save_solution(solution: Solution, path: str | PathLike[str]) -> None:
    """Write a solution with all that it kept. A failure spares the old file. Collective."""
    geometry, field = internals(solution)
    comm = geometry.comm
    mesh = solution.mesh
    order = np.argsort(np.concatenate(comm.allgather(geometry.original_index[: geometry.owned])))

    def whole(values: np.ndarray) -> np.ndarray | None:
        """One row for each cell, in the mesh's original order, on the first rank."""
        parts = comm.gather(values[: geometry.owned])
        if parts is None:
            return None
        shape = np.max([part.shape for part in parts], axis=0)
        padded = []
        for part in parts:
            missing = shape - part.shape
            padded.append(np.pad(part, [(0, 0)] + [(0, count) for count in missing[1:]]))
        return np.concatenate(padded)[order]

    cmap = mesh.geometry.cmaps[0]
    node_numbers = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
    tree: _Tree = {
        "kind": _KIND,
        "format": FORMAT,
        "end": solution.end,
        "report": json.dumps(asdict(solution.report), default=lambda scalar: scalar.item()),
        "traces": solution.traces and vars(solution.traces),
        "mesh": {
            "cell_type": mesh.topology.cell_name(),
            "degree": cmap.degree,
            "variant": basix.LagrangeVariant(cmap.variant).name,
            "cells": whole(node_numbers),
            "nodes": whole(geometry.nodes),
        },
    }
    if isinstance(field, NodalField):
        weights = {str(step): whole(values) for step, values in field.states.items()}
        tree["nodal"] = {
            "degree": field.degree,
            "step": field.step,
            "steps": field.steps,
            "states": weights,
        }
    elif isinstance(field, HarmonicField):
        tree["harmonic"] = _harmonic_tree(field, whole)
    else:
        assert isinstance(field, NetworkField)
        tree["networks"] = {
            "slabs": field.slabs,
            "weights": {str(slab): whole(weights) for slab, weights in field.weights.items()},
            "near_fields": [
                vars(near) | {"patch": whole(near.patch)} for near in field.near_fields
            ],
            "spaces": [
                {
                    "basis_of_cell": whole(spaces.basis_of_cell),
                    "origins": whole(spaces.origins),
                    "frames": whole(spaces.frames),
                    "duration": spaces.duration,
                    "bases": [_basis_tree(basis) for basis in spaces.bases],
                }
                for spaces in field.spaces
            ],
        }
    with collective(comm):
        if comm.rank == 0:
            with atomic_file(Path(path)) as draft, h5py.File(draft, "w") as file:
                _write(file, tree)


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
    geometry = Geometry(_mesh(tree["mesh"], comm))
    cells = geometry.original_index
    field: NodalField | NetworkField | HarmonicField
    if "nodal" in tree:
        states = {int(step): values[cells] for step, values in tree["nodal"].pop("states").items()}
        field = NodalField(geometry, **tree["nodal"], states=states)
    elif "harmonic" in tree:
        field = _harmonic_field(tree["harmonic"], geometry)
    else:
        field = _network_field(tree["networks"], cells)
    traces = Traces(**tree["traces"]) if "traces" in tree else None
    return Solution(geometry, tree["end"], field, traces, Report(**json.loads(tree["report"])))


def _mesh(tree: _Tree, comm: MPI.Comm) -> dolfinx_mesh.Mesh:
    _, first, cells = np.unique(tree["cells"], return_index=True, return_inverse=True)
    points = tree["nodes"].reshape(-1, tree["nodes"].shape[-1])[first]
    variant = basix.LagrangeVariant[tree["variant"]]
    return distribute(comm, points, cells, tree["cell_type"], tree["degree"], variant)


def _basis_tree(basis: Basis) -> _Tree:
    return vars(replace(basis)) | {
        "kind": basis.features.kind,
        "features": basis.features.to_arrays(),
    }


def _basis(saved: _Tree) -> Basis:
    kind = _FEATURES.get(saved["kind"]) or import_module("lrnn_fenics.features.pytorch").DeepNetwork
    return Basis(kind.from_arrays(saved["features"]), saved.get("combination"), saved.get("offset"))


def _harmonic_tree(field: HarmonicField, whole: Callable[[np.ndarray], np.ndarray | None]) -> _Tree:
    """Collective."""
    comm = field.geometry.comm
    cells = range(len(field.spaces))
    size = max(comm.allgather(max((space.size for space in field.spaces), default=0)))

    def stacked(blocks: list[np.ndarray], columns: int) -> np.ndarray | None:
        padded = [np.pad(block, ((0, size - len(block)), (0, 0))) for block in blocks]
        return whole(np.reshape(padded, (len(blocks), size, columns)))

    tree: _Tree = {"exponents": field.exponents, "instants": field.instants}
    if not comm.allreduce(field.weights.size):
        return tree
    tree |= _spaces_tree(field, whole)
    with blas_threads(1):
        weights = [field.cell_weights(cell) for cell in cells]
    tree["weights"] = stacked(weights, field.weights.shape[1])
    tree["singularities"] = []
    for each in field.singularities:
        smooth = [each.smooth.get(cell, np.zeros((0, len(each.rates)))) for cell in cells]
        tree["singularities"].append(vars(each) | {"smooth": stacked(smooth, len(each.rates))})
    return tree


def _spaces_tree(field: HarmonicField, whole: Callable[[np.ndarray], np.ndarray | None]) -> _Tree:
    """The distinct elements, and the one on each piece of each cell. Collective."""
    comm = field.geometry.comm
    rows = [space.elements if isinstance(space, SplitCell) else [space] for space in field.spaces]
    distinct = {each: index for index, each in enumerate(dict.fromkeys(chain(*rows)))}
    with collective(comm):
        mine = list(map(_space_tree, distinct))
    first = comm.scan(len(mine)) - len(mine)
    pieces = max(comm.allgather(max(map(len, rows), default=1)))
    index = np.array([distinct[each] for each in chain(*rows)], dtype=int).reshape(-1, pieces)
    return {
        "elements": [each for part in comm.allgather(mine) for each in part],
        "element_of_piece": whole(first + index),
    }


def _space_tree(space: Element | EnrichedSpace) -> _Tree:
    if isinstance(space, Element):
        return {"degrees": np.array(space.degrees), "bubbles": list(map(asdict, space.bubbles))}
    return {
        "network": _basis_tree(space.network),
        "enrichment": space.enrichment,
        "pieces": np.array(space.pieces),
    }


def _space(saved: _Tree, reference: ReferenceCell) -> Element | EnrichedSpace:
    if "bubbles" in saved:
        bubbles = tuple(Bubbles(**each) for each in _items(saved["bubbles"]))
        return Element(reference.cell_type, bubbles, tuple(saved["degrees"].tolist()))
    return EnrichedSpace(
        reference=reference,
        network=_basis(saved["network"]),
        pieces=tuple(saved["pieces"].tolist()),
        enrichment=int(saved["enrichment"]),
    )


def _spaces_of_format_2(tree: _Tree) -> tuple[list[_Tree], Ints]:
    """Each cell had a row of its network's degree, its enrichment and its pieces."""
    rows, index = np.unique(tree["spaces"], axis=0, return_inverse=True)
    saved = [
        {"network": tree["networks"][str(row[0])], "enrichment": row[1], "pieces": row[2:]}
        for row in rows
    ]
    return saved, index[:, None]


def _harmonic_field(tree: _Tree, geometry: Geometry) -> HarmonicField:
    if "weights" not in tree:
        return HarmonicField(
            geometry=geometry,
            spaces=[],
            bases=[],
            dofs=[],
            weights=np.zeros((0, 0)),
            exponents=tree["exponents"],
            instants=tree.get("instants"),
        )
    cells = geometry.original_index[: geometry.owned]
    if "elements" in tree:
        saved = _items(tree["elements"])
        index = tree["element_of_piece"]
    else:
        saved, index = _spaces_of_format_2(tree)
    made: list[Any] = [_space(each, geometry.reference) for each in saved]
    splits = round(index.shape[1] ** (1 / geometry.dim))
    pieces = Subdivision(geometry.reference, (splits,) * geometry.dim)
    spaces = [on_pieces(pieces, [made[number] for number in row]) for row in index[cells]]
    weights = tree["weights"][cells]
    dofs = [cell * weights.shape[1] + np.arange(space.size) for cell, space in enumerate(spaces)]
    singularities = []
    for each in _items(tree["singularities"]):
        blocks = enumerate(each["smooth"][cells])
        smooth = {cell: block[: spaces[cell].size] for cell, block in blocks if block.any()}
        singularities.append(Singularity(**(each | {"smooth": smooth})))
    return HarmonicField(
        geometry=geometry,
        spaces=spaces,
        bases=[None] * len(spaces),
        dofs=dofs,
        weights=weights.reshape(-1, weights.shape[2]),
        exponents=tree["exponents"],
        instants=tree.get("instants"),
        singularities=singularities,
    )


def _network_field(tree: _Tree, cells: Ints) -> NetworkField:
    spaces = [
        LocalSpaces(
            bases=[_basis(saved) for saved in _items(space["bases"])],
            basis_of_cell=space["basis_of_cell"][cells],
            origins=space["origins"][cells],
            frames=space["frames"][cells],
            duration=space["duration"],
        )
        for space in _items(tree["spaces"])
    ]
    weights = {int(slab): values[cells] for slab, values in tree["weights"].items()}
    near_fields = [
        GreenPatch(**(saved | {"patch": saved["patch"][cells]}))
        for saved in _items(tree["near_fields"])
    ]
    return NetworkField(tree["slabs"], spaces, weights, near_fields)


def _items(tree: _Tree) -> list[Any]:
    return [tree[str(index)] for index in range(len(tree))]


def _write(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Tables and lists become groups, arrays become datasets, and the rest attributes."""
    for name, value in tree.items():
        if isinstance(value, list):
            value = {str(index): item for index, item in enumerate(value)}
        if isinstance(value, Mapping):
            _write(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=bool(value.ndim and value.size))
        elif value is not None:
            group.attrs[name] = value


def _read(group: h5py.Group) -> _Tree:
    tree = {name: np.asarray(value).item() for name, value in group.attrs.items()}
    for name, item in group.items():
        tree[name] = _read(item) if isinstance(item, h5py.Group) else item[()]
    return tree
