"""Batch jobs, containers, pinned ranks and other builds of DOLFINx."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest

import lrnn_fenics
from lrnn_fenics.machine import advice, cgroups, memory, parallel

HELD = SimpleNamespace(rss=50, vms=70, data=60)


@pytest.mark.parametrize(
    ("size", "variables", "ranks"),
    [
        (1, {"SLURM_NTASKS_PER_NODE": "128"}, 1),
        (1, {"MPI_LOCALNRANKS": "8"}, 1),
        (4, {"SLURM_NTASKS_PER_NODE": "128"}, 4),
        (8, {"SLURM_NTASKS_PER_NODE": "128", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 2),
        (11, {"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "1"}, 4),
        (11, {"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "2"}, 3),
        (6, {}, 6),
    ],
)
def test_only_the_ranks_of_this_run_share_the_memory(monkeypatch, size, variables, ranks):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(parallel, "MPI", SimpleNamespace(COMM_WORLD=SimpleNamespace(size=size)))
    monkeypatch.setattr(memory, "_machine_memory", lambda: 1000)
    monkeypatch.setattr(memory.psutil.Process, "memory_info", lambda _: HELD)
    assert memory.free_memory() == pytest.approx(900 / ranks - HELD.rss)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5, "slurm/job/step/memory.max": "max"}),
        ("0::/a/b", {"a/memory.max": 9, "a/b/memory.max": 5, "c/memory.max": 1}),
        ("0::/outside/the/container", {"memory.max": 5}),
        ("4:cpu,memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 5}),
    ],
)
def test_the_tightest_limit_above_the_process_counts(tmp_path, membership, files):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroups.memory_limits(tmp_path / "cgroup", tmp_path)) == 5


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores to pin to"
)
@pytest.mark.parametrize(("cores", "sharing"), [("[cores[world.rank]]", "1"), ("cores", "2")])
def test_pinned_ranks_keep_their_cores_to_themselves(cores, sharing):
    script = f"""if True:
        import os
        from mpi4py.MPI import COMM_WORLD as world
        from lrnn_fenics.machine.parallel import ranks_on_these_cores
        cores = {sorted(os.sched_getaffinity(0))}
        os.sched_setaffinity(0, {cores})
        world.Barrier()
        print(*world.gather(ranks_on_these_cores()) or (), end="")
    """
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [launcher, "-n", "2", sys.executable, "-c", script]
    assert subprocess.check_output(command, text=True, timeout=60).split() == [sharing] * 2


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("__version__", "0.9.0", "needs DOLFINx 0.11, but this is version 0.9.0"),
        ("__version__", "0.110.0", "version 0.110.0"),
        ("default_scalar_type", np.complex128, "real, double-precision.*complex128"),
        ("default_scalar_type", np.float32, "float32"),
    ],
)
def test_another_dolfinx_is_named(monkeypatch, name, value, complaint):
    monkeypatch.setattr(dolfinx, name, value)
    with pytest.raises(ImportError, match=complaint):
        lrnn_fenics.require_dolfinx()


@pytest.mark.parametrize(
    ("origin", "wheel", "marker", "remedy"),
    [
        ("venv/dolfinx", None, "venv/conda-meta", "conda install"),
        (None, None, "venv/conda-meta", "conda install"),
        ("base/lib/dolfinx", None, "base/conda-meta", "conda install"),
        ("/usr/local/dolfinx-complex/lib/dolfinx", None, "", "dolfinx-real-mode"),
        ("/usr/lib/python3/dist-packages/dolfinx", None, "", "where this one came from"),
        ("venv/dolfinx", "dolfinx-solver-complex", "", "pip uninstall dolfinx-solver-complex"),
        ("venv/dolfinx", "dolfinx-solver-real", "", "Run: pip install"),
        (None, None, "base/conda-meta", "Run: pip install"),
    ],
)
def test_the_advice_suits_the_environment(tmp_path, monkeypatch, origin, wheel, marker, remedy):
    (tmp_path / marker).mkdir(parents=True, exist_ok=True)
    spec = origin and SimpleNamespace(origin=tmp_path / origin / "__init__.py")
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    monkeypatch.setattr(advice, "find_spec", lambda _: spec)
    monkeypatch.setattr(advice, "distributions", lambda name: [name] * (name == wheel))
    monkeypatch.setattr(advice.platform, "system", lambda: "Linux")
    monkeypatch.setattr(advice.platform, "machine", lambda: "x86_64")
    given = advice.dolfinx_advice()
    assert remedy in given
    assert ("pip install" in given) == ("pip" in remedy)
