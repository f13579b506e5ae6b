"""The baseline among other programs: the cache of compiled forms, and PETSc's options."""

import fcntl
import threading

from mpi4py import MPI
from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem, jit
from meshes import box
from problems import manufactured, smooth

import ipdg_cn
from ipdg_cn.compiler import compile_forms

pytestmark = pytest.mark.filterwarnings("ignore::lrnn_fenics.AccuracyWarning")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    given = jit.get_options
    defaults = {"cache_dir": tmp_path / "cache", "timeout": 1}
    monkeypatch.setattr(jit, "get_options", lambda options=None: given(defaults | (options or {})))
    return tmp_path / "cache" / "ipdg-cn"


def length():
    (form,) = compile_forms([1 * ufl.dx(box("interval", 3, 2.0))], MPI.COMM_SELF)
    return fem.assemble_scalar(form)


@pytest.mark.parametrize("lost", ["*.cached", "*.so", "*.c"])
def test_an_unfinished_compilation_is_done_again(cache, lost):
    length()
    (path,) = cache.glob(lost)
    path.unlink()
    assert length() == pytest.approx(2)


def test_a_run_waits_for_the_one_that_is_compiling(cache):
    cache.mkdir(parents=True)
    (unfinished := cache / "libffcx_forms_other.c").touch()
    seen = []
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        threading.Timer(0.3, lambda: (seen.append(unfinished.exists()), lock.close())).start()
        assert length() == pytest.approx(2)
    assert seen == [True]


def test_a_cache_that_cannot_be_written_is_not_needed(cache):
    cache.parent.touch()
    assert length() == pytest.approx(2)


@pytest.fixture
def database():
    options = PETSc.Options()
    before = options.getAll()
    yield options
    for name in options.getAll().keys() - before.keys():
        del options[name]


def test_other_programs_options_do_nothing_and_survive(database):
    problem = manufactured(box("triangle", 2), smooth(2))
    plain = ipdg_cn.solve(problem).report.errors
    others = {"mat_type": "sbaij", "vec_type": "magic", "pc_type": "none", "title": "two words"}
    for name, value in others.items():
        database[name] = value
    assert ipdg_cn.solve(problem).report.errors == plain
    assert {name: database.getString(name) for name in others} == others
    assert not PETSc.Options("ipdg_").getAll()


def test_misspelt_options_are_named(database):
    database["ipdg_ksp_tpye"] = "gmres"
    options = {"pc_typ": "jacobi", "pc_type": "jacobi", "ksp_max_it": 999}
    with pytest.warns(UserWarning, match="no use of pc_typ, ksp_tpye, with"):
        ipdg_cn.solve(manufactured(box("triangle", 2), smooth(2)), petsc_options=options)
