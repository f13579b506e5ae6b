"""SciPy's BLAS and LAPACK, called without holding Python's lock."""

import ctypes
import sys
from functools import cache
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


# By the names that Cython gives them in a routine's signature.
_INTEGERS: dict[str, Any] = {
    "int": ctypes.c_int,
    "long": ctypes.c_long,
    "long long": ctypes.c_longlong,
    "PY_LONG_LONG": ctypes.c_longlong,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "npy_int64": ctypes.c_int64,
}


def _export(routine: str) -> tuple[str, int]:
    """Its signature in C, and its address."""
    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[routine]
    signature = _name_of(capsule)
    return signature.decode(), int(_pointer_of(capsule, signature))


@cache
def _integer(routine: str) -> Any:
    """The type of its integers. In every routine used here, one follows the letters."""
    signature = _export(routine)[0]
    arguments = [each.strip(" *)") for each in signature.partition("(")[2].split(",")]
    name = next(each for each in arguments if each != "char")
    if name.endswith("blas_int") and hasattr(cython_blas, "_blas_int_size"):  # SciPy's own type.
        name = f"int{8 * cython_blas._blas_int_size()}_t"
    integer = _INTEGERS.get(name)
    # frontal.c can pass 64 bits only where the low bytes come first.
    if integer is None or (ctypes.sizeof(integer) > 4 and sys.byteorder == "big"):
        raise ImportError(
            f"lrnn-fenics cannot call this SciPy's BLAS, whose integers are '{name}'; install a "
            "SciPy with 32-bit BLAS integers (LP64), such as PyPI's or conda-forge's"
        )
    return integer


def address(routine: str) -> int:
    """That of a routine whose integers can be passed."""
    _integer(routine)
    return _export(routine)[1]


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
        kind = _integer(name) if isinstance(value, int) else ctypes.c_double
        return ctypes.byref(kind(value))

    _routine(name, len(arguments))(*map(by_reference, arguments))


class Cholesky:
    """A = L Lᵀ. It raises `LinAlgError` unless A is positive definite."""

    def __init__(self, matrix: Floats, shift: Floats | float = 0.0) -> None:
        """Each diagonal entry is raised by the part `shift` of itself."""
        self._factor = np.array(matrix, order="C")
        self._size = len(matrix)
        self._factor.flat[:: self._size + 1] *= 1 + shift
        failed = np.zeros(1, dtype=_integer("dpotrf"))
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


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """As NumPy's, which holds Python's lock for a single matrix."""
    size = len(matrix)
    vectors = np.array(matrix, order="C")
    failed = np.zeros(1, dtype=_integer("dsyevd"))
    values = np.empty(size)
    work = np.empty(1 + 6 * size + 2 * size**2)
    iwork = np.empty(3 + 5 * size, dtype=_integer("dsyevd"))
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
