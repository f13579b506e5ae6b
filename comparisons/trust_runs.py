"""Solving a scenario as a user would: from a case file, or in Python on a mesh of their own."""

import json
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import sympy
from dolfinx import mesh as dmesh

import ipdg_cn
import lrnn_fenics as lrnn
from comparisons.trust_scenario import AXES, Bump, Drive, Scenario, Signal, Source
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.registry import METHODS

_ROCK_KEYS = ("speed", "gamma", "eta", "density")


def solve(scenario: Scenario, folder: Path) -> lrnn.Solution:
    """The case file goes into `folder`."""
    path = write_case(scenario, folder)
    if scenario.method == "ipdg-cn":
        case, settings = ipdg_cn.load_case(path, comm=MPI.COMM_SELF)
        return ipdg_cn.solve(case.problem, keep=[], **settings)
    if scenario.cell_size is None:
        case = lrnn.load_case(path, comm=MPI.COMM_SELF)
        return lrnn.solve(case.problem, case.method, keep=[])
    kind = METHODS[scenario.method] if scenario.method else Automatic
    return lrnn.solve(in_python(scenario), kind(tolerance=scenario.tolerance), keep=[])


def write_case(scenario: Scenario, folder: Path) -> Path:
    document: dict[str, Any] = {
        "field": scenario.field,
        "mesh": {"box": [[0.0] * scenario.dim, scenario.size.tolist()]},
        "time": {"end": scenario.end},
        "method": {"tolerance": scenario.tolerance},
        "material": [dict(zip(_ROCK_KEYS, rock, strict=False)) for rock in scenario.rocks],
        "boundary": [],
        "receivers": {"positions": scenario.receivers.tolist(), "interval": scenario.interval},
    }
    if scenario.method in METHODS:
        document["method"]["name"] = scenario.method
    for entry, depth in zip(document["material"][1:], scenario.interfaces, strict=True):
        entry["where"] = f"{AXES[scenario.dim - 1]} > {depth}"
    for axis, sides in zip(AXES, scenario.sides, strict=False):
        for end, side in zip(("min", "max"), sides, strict=True):
            kappa = {"kappa": scenario.kappa} if side == "robin" else {}
            layer = {"layer": scenario.layer} if side == "absorbing" and scenario.layer else {}
            document["boundary"].append({"on": axis + end, "type": side} | kappa | layer)
    for role, formula in _formulas(scenario).items():
        if role == "value":
            document["boundary"][-2]["value"] = formula
        else:
            (document if role == "forcing" else document.setdefault("initial", {}))[role] = formula
    for index, source in enumerate(d for d in scenario.data if isinstance(d, Source)):
        entry = {"position": source.position.tolist(), "amplitude": source.amplitude}
        if source.signal.width is None:
            entry |= {"frequency": source.signal.frequency, "delay": source.signal.delay}
        else:
            entry["wavelet"] = f"wavelet{index}.csv"
            np.savetxt(folder / entry["wavelet"], np.c_[_sampled(source.signal)], delimiter=",")
        document.setdefault("source", []).append(entry)
    text = "".join(f"{key} = {_toml(value)}\n" for key, value in document.items())
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return folder / "case.toml"


def in_python(scenario: Scenario) -> lrnn.Problem:
    mesh = _mesh(scenario)
    dim = scenario.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    depths = dmesh.compute_midpoints(mesh, dim, cells)[:, dim - 1]
    places = dmesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim] / scenario.size
    sides = np.abs(places[..., None] - [0, 1]).reshape(len(facets), -1).argmin(axis=1)
    data = {role: _function(formula) for role, formula in _formulas(scenario).items()}
    boundaries: dict[Any, Any] = {}
    for tag, side in enumerate(np.ravel(scenario.sides)):
        value = data.get("value", 0.0) if tag == 2 * dim - 2 else 0.0
        kappa = (scenario.kappa,) if side == "robin" else ()
        boundaries[tag] = getattr(lrnn, side.capitalize())(*kappa, value)
    layers = np.searchsorted(scenario.interfaces, depths)
    initial: dict[str, Any] = {
        f"initial_{role}": lambda x, role=role: data[role](0.0, x)
        for role in data.keys() & {"u", "velocity"}
    }
    return lrnn.Problem(
        mesh,
        scenario.end,
        material={
            tag: lrnn.Material(**dict(zip(_ROCK_KEYS, rock, strict=False)))
            for tag, rock in enumerate(scenario.rocks)
        },
        boundaries=boundaries,
        cell_tags=dmesh.meshtags(mesh, dim, cells, layers.astype(np.int32)),
        facet_tags=dmesh.meshtags(mesh, dim - 1, facets, sides.astype(np.int32)),
        sources=[_point_source(d) for d in scenario.data if isinstance(d, Source)],
        receivers=lrnn.Receivers(scenario.receivers, scenario.interval),
        forcing=data.get("forcing", 0.0),
        field=scenario.field,
        **initial,
    )


def _mesh(scenario: Scenario) -> dmesh.Mesh:
    """A box of DOLFINx's, stretched so that it has faces on the interfaces."""
    assert scenario.cell_size
    lines = []
    for axis, size in enumerate(scenario.size):
        edges = [0, *(scenario.interfaces if axis == scenario.dim - 1 else ()), size]
        parts = (
            np.linspace(low, high, int(np.ceil((high - low) / scenario.cell_size)) + 1)[1:]
            for low, high in pairwise(edges)
        )
        lines.append(np.concatenate([[0], *parts]))
    counts = [len(line) - 1 for line in lines]
    if scenario.dim == 1:
        mesh = dmesh.create_unit_interval(MPI.COMM_SELF, *counts)
    elif scenario.dim == 2:
        cell = dmesh.CellType.triangle if scenario.simplices else dmesh.CellType.quadrilateral
        mesh = dmesh.create_unit_square(MPI.COMM_SELF, *counts, cell)
    else:
        mesh = dmesh.create_unit_cube(MPI.COMM_SELF, *counts, dmesh.CellType.hexahedron)
    for x, line, count in zip(mesh.geometry.x.T, lines, counts, strict=False):
        x[:] = line[np.rint(x * count).astype(int)]
    return mesh


def _formulas(scenario: Scenario) -> dict[str, str]:
    terms: dict[str, list[str]] = {}
    for datum in scenario.data:
        if isinstance(datum, Bump | Drive):
            terms.setdefault(getattr(datum, "role", "value"), []).append(datum.formula())
    return {role: " + ".join(parts) for role, parts in terms.items()}


def _function(formula: str) -> Callable[[Any, Floats], Floats]:
    function = sympy.lambdify(sympy.symbols(["t", *AXES]), sympy.sympify(formula), "numpy")
    return lambda t, x: function(t, *x)


def _sampled(signal: Signal) -> tuple[Floats, Floats]:
    times = np.arange(0, 2 * signal.delay, 0.06 / signal.highest)
    return times, _function(signal.formula())(times, np.zeros(3))


def _point_source(source: Source) -> lrnn.PointSource:
    signal = source.signal
    if signal.width is None:
        wavelet: Any = lrnn.Ricker(signal.frequency, signal.delay)
    else:
        wavelet = lrnn.SampledWavelet(*_sampled(signal))
    return lrnn.PointSource(source.position, wavelet, source.amplitude)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list) and isinstance(value[0], dict):
        return "[\n" + "".join(f"  {_toml(item)},\n" for item in value) + "]"
    return json.dumps(value)
