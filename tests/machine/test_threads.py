"""How many threads run, and what BLAS may do in each."""

import os
import subprocess
import sys
import threading

import pytest
from problems import LINE
from threadpoolctl import threadpool_info

from lrnn_fenics.machine import cgroups, cores, openmp, threads


@pytest.fixture
def machine(monkeypatch):
    """Sixteen cores for one rank."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "_quota", lambda: None)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_THREAD_LIMIT", raising=False)
    openmp._parse.cache_clear()
    return monkeypatch


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("asked", "limit", "count"),
    [
        ("4,2", "", 4),
        (" 3 ", "", 3),
        ("\t5 , 1\n", "", 5),
        ("", "", 16),
        ("8", "2", 2),
        ("", " 6", 6),
    ],
)
def test_openmps_variables_are_read_as_it_defines_them(machine, asked, limit, count):
    machine.setenv("OMP_NUM_THREADS", asked)
    machine.setenv("OMP_THREAD_LIMIT", limit)
    assert cores.thread_count() == count


@pytest.mark.parametrize("text", ["0", "-2", "two", "2.5", "4,", "4,0", "4 2", "²"])
def test_an_invalid_count_is_named_and_ignored(machine, text):
    machine.setenv("OMP_NUM_THREADS", text)
    with pytest.warns(UserWarning, match="OMP_NUM_THREADS=.* is ignored"):
        assert cores.thread_count() == 16


@pytest.mark.slow
@pytest.mark.parametrize(("text", "warnings"), [("2,1", 0), ("two", 1)])
def test_the_libraries_of_a_run_bear_with_such_values(case_file, tmp_path, text, warnings):
    command = [sys.executable, "-m", "lrnn_fenics", "run", case_file(LINE), "--out", tmp_path]
    variables = os.environ | {"OMP_NUM_THREADS": text}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("OMP_NUM_THREADS") == warnings


@pytest.mark.parametrize(
    ("quota", "ranks", "count"), [(2.0, 1, 2), (2.5, 1, 3), (0.2, 1, 1), (6.0, 2, 3), (64.0, 2, 16)]
)
def test_even_pinned_ranks_share_a_quota(machine, quota, ranks, count):
    machine.setattr(cores, "_quota", lambda: quota)
    machine.setattr(cores, "ranks_on_this_machine", lambda: ranks)
    assert cores.thread_count() == count


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50000}


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, [1.5]),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, [3]),
        ("0::/a", {"other/cpu.max": "1000 100000", "a/cpu.max": ""}, []),
        ("3:cpu,cpuacct:/docker/id", version_1("cpu,cpuacct", 100000), [2]),
        ("3:cpu:/a/b\n2:cpuset:/c", version_1("cpu/a", 25000) | version_1("cpu/a/b", -1), [0.5]),
    ],
)
def test_quotas_are_found_at_any_level(tmp_path, membership, files, quotas):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(cgroups.cpu_quotas(tmp_path / "cgroup", tmp_path)) == quotas


def test_blas_has_one_thread_in_every_helper(monkeypatch):
    """OpenMP builds of OpenBLAS, such as conda's, keep a limit for each thread."""
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    all_at_once = threading.Barrier(3)

    def limits(_=None):
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def in_a_thread_of_its_own(_):
        all_at_once.wait(timeout=60)
        return threads.threaded(limits, range(2))

    before = limits()
    found = threads.threaded(in_a_thread_of_its_own, range(3))
    assert found == [[[1] * len(before)] * 2] * 3
    assert limits() == before


@pytest.mark.slow
def test_a_library_that_is_imported_later_is_limited_too():
    script = """if True:
        from threadpoolctl import threadpool_info
        from lrnn_fenics.machine.threads import blas_threads
        with blas_threads(1):
            import scipy.linalg
        with blas_threads(1):
            print({each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"})
    """
    variables = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables) == b"{1}\n"
