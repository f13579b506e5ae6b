"""SciPy's BLAS and LAPACK, and the compiled kernel, called without holding Python's lock."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from lrnn_fenics.linalg.arrays import Floats

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def address(routine: str) -> int:
    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[routine]
    return int(_pointer_of(capsule, _name_of(capsule)))


@cache
def _routine(name: str, count: int) -> Any:
    argument_types = [ctypes.c_void_p] * count
    return ctypes.CFUNCTYPE(None, *argument_types)(address(name))


def _fortran(name: str, *arguments: Any) -> None:
    def by_reference(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        return ctypes.byref(
            ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value)
        )

    _routine(name, len(arguments))(*map(by_reference, arguments))


class Cholesky:
    """A = L Lᵀ. It raises `LinAlgError` unless A is positive definite."""

    def __init__(self, matrix: Floats, shift: Floats | float = 0.0) -> None:
        """Each diagonal entry is raised by the part `shift` of itself."""
        self._factor = np.array(matrix, order="C")
        self._size = len(matrix)
        self._factor.flat[:: self._size + 1] *= 1 + shift
        failed = np.zeros(1, dtype=np.intc)
        _fortran("dpotrf", b"L", self._size, self._factor, self._size, failed)
        if failed[0]:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _solve(self, columns: Floats, transposed: bytes) -> Floats:
        result = np.array(columns, order="C")
        size = self._size
        count = columns.shape[1]
        if count:
            options = (b"R", b"L", transposed, b"N")
            _fortran("dtrsm", *options, count, size, 1.0, self._factor, size, result, count)
        return result

    def forward(self, columns: Floats) -> Floats:
        """L⁻¹ columns."""
        return self._solve(columns, b"T")

    def backward(self, columns: Floats) -> Floats:
        """L⁻ᵀ columns."""
        return self._solve(columns, b"N")


@cache
def _library() -> ctypes.CDLL:
    spec = find_spec("lrnn_fenics.linalg._frontal")
    if spec is None or spec.origin is None:
        raise ImportError(
            "lrnn-fenics was installed without its compiled kernel; install a C compiler, and "
            "run pip install (or make setup) again"
        )
    return ctypes.CDLL(spec.origin)


def kernel(name: str, /, **arguments: np.ndarray | int) -> None:
    """Call a function of frontal.c, with contiguous arrays and whole numbers in its own order."""
    function = getattr(_library(), name)
    function.restype = None
    converted = [
        ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, np.ndarray)
        else ctypes.c_int64(value)
        for value in arguments.values()
    ]
    function(*converted)


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """As NumPy's, which holds Python's lock for a single matrix."""
    size = len(matrix)
    vectors = np.array(matrix, order="C")
    failed = np.zeros(1, dtype=np.intc)
    values = np.empty(size)
    work = np.empty(1 + 6 * size + 2 * size**2)
    iwork = np.empty(3 + 5 * size, dtype=np.intc)
    _fortran(
        "dsyevd",
        b"V",
        b"L",
        size,
        vectors,
        size,
        values,
        work,
        len(work),
        iwork,
        len(iwork),
        failed,
    )
    if failed[0]:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors.T
