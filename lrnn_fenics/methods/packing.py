"""A mesh and its wave field as a tree of arrays, for saved and for pickled solutions."""

from collections.abc import Callable
from dataclasses import asdict, replace
from importlib import import_module
from itertools import chain
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from lrnn_fenics.features.base import Features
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
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import distribute
from lrnn_fenics.geometry.nodal_field import NodalField
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.projection import WaveField

_FEATURES: dict[str, Any] = {
    **ACTIVATIONS,
    Polynomials.kind: Polynomials,
    PlaneWaves.kind: PlaneWaves,
}

type Tree = dict[str, Any]


def pack(geometry: Geometry, field: WaveField) -> Tree:
    """Tables of arrays, numbers, text and `Features`, whole on the first rank. Collective."""
    comm = geometry.comm
    mesh = geometry.mesh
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
    tree: Tree = {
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
    return _tables_only(tree)


def unpack(tree: Tree, comm: MPI.Comm) -> tuple[Geometry, WaveField]:
    """On a new mesh. Collective, with the whole tree on every rank."""
    geometry = Geometry(_mesh(tree["mesh"], comm))
    cells = geometry.original_index
    field: NodalField | NetworkField | HarmonicField
    if "nodal" in tree:
        states = {int(step): values[cells] for step, values in tree["nodal"]["states"].items()}
        field = NodalField(geometry, **(tree["nodal"] | {"states": states}))
    elif "harmonic" in tree:
        field = _harmonic_field(tree["harmonic"], geometry)
    else:
        field = _network_field(tree["networks"], cells)
    return geometry, field


def _tables_only(value: Any) -> Any:
    """As a file gives it back: lists become tables by index, and None is left out."""
    if isinstance(value, list):
        value = {str(index): item for index, item in enumerate(value)}
    if isinstance(value, dict):
        return {name: _tables_only(item) for name, item in value.items() if item is not None}
    return value


def _mesh(tree: Tree, comm: MPI.Comm) -> dolfinx_mesh.Mesh:
    _, first, cells = np.unique(tree["cells"], return_index=True, return_inverse=True)
    points = tree["nodes"].reshape(-1, tree["nodes"].shape[-1])[first]
    variant = basix.LagrangeVariant[tree["variant"]]
    return distribute(comm, points, cells, tree["cell_type"], tree["degree"], variant)


def _basis_tree(basis: Basis) -> Tree:
    return vars(replace(basis)) | {"kind": basis.features.kind}


def _basis(saved: Tree) -> Basis:
    features = saved["features"]
    if not isinstance(features, Features):  # A file has their arrays.
        kind = _FEATURES.get(saved["kind"])
        kind = kind or import_module("lrnn_fenics.features.pytorch").DeepNetwork
        features = kind.from_arrays(features)
    return Basis(features, saved.get("combination"), saved.get("offset"))


def _harmonic_tree(field: HarmonicField, whole: Callable[[np.ndarray], np.ndarray | None]) -> Tree:
    """Collective."""
    comm = field.geometry.comm
    cells = range(len(field.spaces))
    size = max(comm.allgather(max((space.size for space in field.spaces), default=0)))

    def stacked(blocks: list[np.ndarray], columns: int) -> np.ndarray | None:
        padded = [np.pad(block, ((0, size - len(block)), (0, 0))) for block in blocks]
        return whole(np.reshape(padded, (len(blocks), size, columns)))

    tree: Tree = {"exponents": field.exponents, "instants": field.instants}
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


def _spaces_tree(field: HarmonicField, whole: Callable[[np.ndarray], np.ndarray | None]) -> Tree:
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


def _space_tree(space: Element | EnrichedSpace) -> Tree:
    if isinstance(space, Element):
        return {"degrees": np.array(space.degrees), "bubbles": list(map(asdict, space.bubbles))}
    return {
        "network": _basis_tree(space.network),
        "enrichment": space.enrichment,
        "pieces": np.array(space.pieces),
    }


def _space(saved: Tree, reference: ReferenceCell) -> Element | EnrichedSpace:
    if "bubbles" in saved:
        bubbles = tuple(Bubbles(**each) for each in _items(saved["bubbles"]))
        return Element(reference.cell_type, bubbles, tuple(saved["degrees"].tolist()))
    return EnrichedSpace(
        reference=reference,
        network=_basis(saved["network"]),
        pieces=tuple(saved["pieces"].tolist()),
        enrichment=int(saved["enrichment"]),
    )


def _spaces_of_format_2(tree: Tree) -> tuple[list[Tree], Ints]:
    """Each cell had a row of its network's degree, its enrichment and its pieces."""
    rows, index = np.unique(tree["spaces"], axis=0, return_inverse=True)
    saved = [
        {"network": tree["networks"][str(row[0])], "enrichment": row[1], "pieces": row[2:]}
        for row in rows
    ]
    return saved, index[:, None]


def _harmonic_field(tree: Tree, geometry: Geometry) -> HarmonicField:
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


def _network_field(tree: Tree, cells: Ints) -> NetworkField:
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


def _items(tree: Tree) -> list[Any]:
    return [tree[str(index)] for index in range(len(tree))]
