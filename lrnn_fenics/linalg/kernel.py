"""Finding the compiled frontal.c, and calling it without holding Python's lock."""

import ctypes
import hashlib
import sys
from collections.abc import Sequence
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np

_HERE = Path(__file__).parent


def kernel(name: str, /, **arguments: np.ndarray | int) -> None:
    """Call a function of frontal.c, with contiguous arrays and whole numbers in its own order."""
    function = getattr(load_kernel(), name)
    function.restype = None
    converted = [
        ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, np.ndarray)
        else ctypes.c_int64(value)
        for value in arguments.values()
    ]
    function(*converted)


@cache
def load_kernel() -> ctypes.CDLL:
    """Python started in a clone imports the clone, but pip has put the kernel elsewhere."""
    installed = [Path(entry, "lrnn_fenics", "linalg").absolute() for entry in sys.path]
    path = find_kernel(_HERE, installed)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise ImportError(
            f"the compiled kernel does not load ({error}); {_remedy(_HERE)}"
        ) from error


def find_kernel(sources: Path, elsewhere: Sequence[Path]) -> Path:
    """One that was built from these very sources. Another could read its arguments wrongly."""
    text = (sources / "frontal.c").read_bytes() + (sources / "tiles.h").read_bytes()
    digest = hashlib.sha256(text).hexdigest().encode()
    stale = []
    for folder in (sources, *elsewhere):
        for suffix in EXTENSION_SUFFIXES:
            path = folder / f"_frontal{suffix}"
            try:
                if digest in path.read_bytes():
                    return path
            except OSError:
                continue
            stale.append(path)
    if stale:
        cause = f"the compiled kernel {stale[0]} was built from other sources than {sources} has"
    else:
        cause = f"the harmonic method's compiled kernel is not in {sources}"
    raise ImportError(f"{cause}; {_remedy(sources)}")


def _remedy(sources: Path) -> str:
    root = sources.parents[1]
    if (root / "setup.py").exists():
        return f"Python imports the clone {root}, so run there: pip install --editable ."
    return "install lrnn-fenics again, with pip's options --force-reinstall --no-deps"
