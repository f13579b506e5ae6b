"""Solves a few problems on all ranks, for test_parallel.py: on_ranks.py FOLDER."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from meshes import box, side_tags
from problems import manufactured, shot, smooth, two_rocks

import ipdg_cn
import lrnn_fenics as lrnn

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
mesh = box("triangle", 6, comm=world)
sides = {3: lrnn.Dirichlet(), (1, 2): lrnn.Absorbing(layer=0.15), 4: lrnn.Robin(1.0)}
# The source and the receivers are on vertices, where the partition may well be cut.
receivers = [[i / 6, j / 6] for i in (1, 3, 5) for j in (1, 5)]
uniform = shot(
    mesh,
    (1.0, 1.0, 0.002),
    [0.5, 1 / 3],
    receivers,
    1.6,
    2.0,
    boundaries=sides,
    facet_tags=side_tags(mesh),
)
layered = replace(uniform, material=two_rocks((1.0, 1, 0), (1.5, 3, 0.01), 1 / 3, 1))
forced = manufactured(box("quadrilateral", 5, comm=world), smooth(2))
tiny = manufactured(box("interval", 2, comm=world), smooth(1))
standing = lrnn.Problem(
    box("quadrilateral", 12, comm=world),
    2.0,
    material=lrnn.Material(1.0),
    initial_u=lambda x: np.exp(np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1])),
)
tight = {"petsc_options": {"pc_type": "bjacobi", "ksp_rtol": 1e-11}}

solution = lrnn.solve(uniform, lrnn.Causal())
gridded = lrnn.Material(lrnn.Grid(np.random.default_rng(0).uniform(1, 1.2, (7, 7)), 1 / 6), 1.0)
harmonic = lrnn.solve(replace(uniform, material=gridded), lrnn.Harmonic(tolerance=3e-2))
lrnn.save_solution(harmonic, folder / "harmonic.h5")
driven = replace(tiny, initial_u=0.0, initial_velocity=0.0, exact=None, boundaries=None)
started = replace(forced, exact=None)
lrnn.save_solution(solution, folder / "shot.h5")
speed = fem.Function(fem.functionspace(mesh, ("DG", 0)))
speed.x.array[: mesh.topology.index_map(2).size_local] = 1.2  # Its ghosts are left at 0.
unscattered = replace(uniform, material=lrnn.Material(speed))
block = lrnn.Material(lambda x: 1 + (np.abs(x[:2] - 0.5) < 1 / 6).all(axis=0) + (x[1] > 5 / 6) / 2)
lit = replace(uniform, material=block, sources=(), boundaries=lrnn.Absorbing())
entry = lrnn.Absorbing(lambda t, x: lrnn.Ricker(2.0)(t) * np.sin(np.pi * x[0]) ** 2)
incoming = [
    replace(lit, plane_wave=lrnn.PlaneWave(lrnn.Ricker(2.0), angle=20.0)),
    replace(lit, boundaries={3: entry, (1, 2): lrnn.Absorbing()}),
    replace(lit, boundaries={(3, 4): entry}),
]
rough = lrnn.Harmonic(tolerance=3e-2)
values = {
    "shot": solution.traces.values,
    "harmonic": harmonic.traces.values,
    "harmonic field": harmonic.evaluate([0.9, 1.5], receivers),
    "harmonic forced": lrnn.solve(driven, lrnn.Harmonic()).evaluate([0.2, 0.6], [[0.1], [0.5]]),
    "harmonic started": lrnn.solve(started, lrnn.Harmonic()).evaluate([0.0, 0.6], receivers),
    "harmonic incoming": np.array([lrnn.solve(p, rough, keep=[]).traces.values for p in incoming]),
    "unscattered": lrnn.solve(unscattered, lrnn.Causal(tolerance=3e-2)).traces.values,
    "delta": lrnn.solve(layered, lrnn.Causal(tolerance=3e-2)).traces.values,
    "forced": lrnn.solve(forced, lrnn.Causal(width=120, slabs=2)).evaluate([0.2, 0.6], receivers),
    "tiny": lrnn.solve(tiny).evaluate([0.2, 0.6], [[0.1], [0.5]]),
    "standing": lrnn.solve(standing).evaluate([1.0, 1.5, 2.0], receivers),
    "baseline shot": ipdg_cn.solve(layered, steps=30).traces.values,
    "baseline forced": ipdg_cn.solve(forced, steps=4, **tight).evaluate([0.2, 0.6], receivers),
}
if world.rank == 0:
    (folder / "values.json").write_text(json.dumps({k: v.tolist() for k, v in values.items()}))
