"""OpenMP's variables. Importing this shields other libraries from them, so it precedes NumPy."""

import os
import re
import warnings
from functools import cache

_POSITIVE = r"\s*\+?0*[1-9][0-9]{0,8}\s*"
# OMP_NUM_THREADS has a number for each level of nesting, and ours is the outermost.
_SYNTAX = {"OMP_NUM_THREADS": rf"{_POSITIVE}(,{_POSITIVE})*", "OMP_THREAD_LIMIT": _POSITIVE}
_removed: dict[str, str] = {}


def openmp_setting(name: str) -> int | None:
    """None if it is not set, or, with one warning, if it is not valid."""
    return _parse(name, os.environ.get(name, _removed.get(name, "")))


@cache
def _parse(name: str, text: str) -> int | None:
    if re.fullmatch(_SYNTAX[name], text):
        return int(text.split(",")[0])
    if text.strip():
        warnings.warn(f"{name}={text!r} is ignored; give a whole number from 1 up", stacklevel=2)
    return None


def _shield_libraries() -> None:
    for name, syntax in _SYNTAX.items():
        # LLVM's OpenMP takes a random count for an invalid one, and can use up all memory.
        if name in os.environ and not re.fullmatch(syntax, os.environ[name]):
            _removed[name] = os.environ.pop(name)
    # SciPy's FFT fails on a list, unless this overrides it.
    if "," in os.environ.get("OMP_NUM_THREADS", ""):
        os.environ.setdefault("DUCC0_NUM_THREADS", str(openmp_setting("OMP_NUM_THREADS")))


_shield_libraries()
