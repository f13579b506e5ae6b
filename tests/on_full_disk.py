"""Writes each output under limits on a file's size, for test_full_disk.py: on_full_disk.py CASE."""

import errno
import pickle
import resource
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import lrnn_fenics as lrnn
from lrnn_fenics.cli.results import write_results
from lrnn_fenics.output.paraview import write_series
from lrnn_fenics.output.tables import write_array

world = MPI.COMM_WORLD
path = Path(sys.argv[1])
folder = path.parent


def fails(write, size, rank=0):
    """The disk is full on that rank alone."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if world.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    with pytest.raises(OSError) as caught:
        write()
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG


def main():
    case = lrnn.load_case(path, ["output.segy=true"])
    solution = lrnn.solve(case.problem, case.method)
    last = world.size - 1

    lrnn.save_solution(solution, folder / "a.h5")
    for size in (0, 5000, (folder / "a.h5").stat().st_size - 1):
        fails(lambda: lrnn.save_solution(solution, folder / "a.h5"), size)
    fails(lambda: write_series(solution, np.array([0.5]), folder / "series"), 500, last)
    write_results(case, {None: solution}, folder / "out", world)
    for size in (100, 20_000):  # The traces, and the picture.
        fails(lambda: write_results(case, {None: solution}, folder / "out", world), size)
    if world.rank == 0:
        fails(lambda: write_array(np.zeros(20), folder / "a.npy"), 200)
        fails(lambda: lrnn.write_segy(solution.traces, folder / "a.segy"), 4000)

    # Each rank has a shot of its own.
    alone = lrnn.load_case(path, comm=MPI.COMM_SELF)
    survey = replace(
        alone, shots=dict.fromkeys(range(world.size), alone.shots[None]), from_points=True
    )
    mine = {world.rank: lrnn.solve(alone.problem, keep=[])}
    fails(lambda: write_results(survey, mine, folder / "survey", world), 100, last)
    fails(lambda: write_results(survey, mine, folder / "survey", world), 20_000)

    if world.rank == 1:
        with pytest.raises(pickle.PicklingError, match="save_solution"):
            pickle.dumps(solution)


try:
    main()
except BaseException:
    sys.excepthook(*sys.exc_info())
    world.Abort(1)
