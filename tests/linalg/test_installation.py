"""Which kernel is loaded, and which BLAS can be called."""

import ctypes
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from problems import LINE
from scipy import sparse
from test_frontal import COEFFICIENTS, random_system
from threadpoolctl import threadpool_info

from lrnn_fenics.cli import commands
from lrnn_fenics.linalg import frontal, kernel, native


@pytest.fixture
def clone(tmp_path):
    """The kernel's sources in a clone where nothing was built."""
    folder = tmp_path / "lrnn_fenics" / "linalg"
    folder.mkdir(parents=True)
    (tmp_path / "setup.py").touch()
    for name in ("frontal.c", "tiles.h"):
        shutil.copy(Path(kernel.__file__).with_name(name), folder)
    return folder


@pytest.mark.parametrize("edited", ["frontal.c", "tiles.h"])
def test_a_clone_uses_the_installed_kernel_only_with_the_same_sources(clone, edited):
    installed = Path(kernel.load_kernel()._name)
    assert kernel.find_kernel(clone, [installed.parent]) == installed
    with (clone / edited).open("a") as file:
        file.write("\n")
    with pytest.raises(ImportError, match=r"built from other sources.*pip install --editable"):
        kernel.find_kernel(clone, [installed.parent])


def test_a_missing_kernel_is_one_line(clone, case_file, tmp_path, monkeypatch, capsys):
    find_kernel = kernel.find_kernel
    monkeypatch.setattr(kernel, "find_kernel", lambda *_: find_kernel(clone, []))
    kernel.load_kernel.cache_clear()
    options = ["--out", str(tmp_path / "out"), "--set", "method.name=harmonic"]
    assert commands.main(["run", str(case_file(LINE)), *options]) == 1
    assert re.fullmatch("error: .* kernel is not in .*--editable .\n", capsys.readouterr().err)


def test_the_kernel_does_not_call_the_slow_complex_product():
    assert b"__muldc3" not in Path(kernel.load_kernel()._name).read_bytes()


@pytest.fixture
def scipy_with(monkeypatch):
    """Makes SciPy seem to have other integers, and perhaps other routines."""
    export = native._export

    def change(integer, address=None):
        def changed(routine):
            signature, own = export(routine)
            return signature.replace("int *", f"{integer} *"), address(routine) if address else own

        monkeypatch.setattr(native, "_export", changed)
        native._integer.cache_clear()
        native._routine.cache_clear()

    yield change
    native._integer.cache_clear()
    native._routine.cache_clear()


def test_unknown_integers_are_refused(scipy_with):
    scipy_with("short")
    with pytest.raises(ImportError, match=r"integers are 'short'.*LP64"):
        native.address("zgemm")


def test_a_blas_with_64_bit_integers_gives_the_same_answers(scipy_with, monkeypatch):
    paths = [each["filepath"] for each in threadpool_info() if "openblas64_" in each["filepath"]]
    if not paths:
        pytest.skip("needs the BLAS of NumPy's wheel")
    library = ctypes.CDLL(paths[0])
    scipy_with(
        "int64_t", lambda name: ctypes.cast(library[f"scipy_{name}_64_"], ctypes.c_void_p).value
    )
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 30))
    matrix = root @ root.T + np.eye(30)
    factor = native.Cholesky(matrix)
    assert factor.backward(factor.forward(matrix)) == pytest.approx(np.eye(30), abs=1e-10)
    assert native.eigh(matrix)[0] == pytest.approx(np.linalg.eigvalsh(matrix))

    backend = np.array([native.address("zgemm"), native.address("zsyrk"), 1])
    monkeypatch.setattr(frontal, "_BACKEND", backend)
    plan, _, dense = random_system(rng, (3, 3), per_vertex=12, inside=30)
    loads = sparse.csr_array(rng.normal(size=(2, len(dense))))
    route = plan.route(loads, np.arange(len(dense)))
    factors = frontal.Factors(plan)
    factors.factorise(COEFFICIENTS, route)
    expected = np.linalg.solve(dense, loads.toarray().T)
    assert factors.solve(route, loads)[route.rows] == pytest.approx(expected, abs=1e-9)
