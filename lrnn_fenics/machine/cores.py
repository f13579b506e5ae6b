"""How many threads a rank may run: by OpenMP's variables, its cores and any quota."""

import math
import os
import re
import warnings
from functools import cache

from lrnn_fenics.machine.cgroups import cpu_quotas
from lrnn_fenics.machine.parallel import ranks_on_these_cores, ranks_on_this_machine

_POSITIVE = r"\s*\+?0*[1-9][0-9]{0,8}\s*"
# OMP_NUM_THREADS has a number for each level of nesting, and ours is the outermost.
_SYNTAX = {"OMP_NUM_THREADS": rf"{_POSITIVE}(,{_POSITIVE})*", "OMP_THREAD_LIMIT": _POSITIVE}


def thread_count() -> int:
    """Threads for this rank: OMP_NUM_THREADS or its share of the cores, up to OMP_THREAD_LIMIT."""
    count = _openmp_setting("OMP_NUM_THREADS") or _share_of_cores()
    return min(count, _openmp_setting("OMP_THREAD_LIMIT") or count)


def _openmp_setting(name: str) -> int | None:
    return _parse(name, os.environ.get(name, ""))


@cache
def _parse(name: str, text: str) -> int | None:
    if re.fullmatch(_SYNTAX[name], text):
        return int(text.split(",")[0])
    if text.strip():
        warnings.warn(f"{name}={text!r} is ignored; give a whole number from 1 up", stacklevel=2)
    return None


def _share_of_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = (cores or 1) // ranks_on_these_cores()
    if (quota := _quota()) is not None:
        # Pinned or not, all ranks on the machine draw on it.
        share = min(share, math.ceil(quota) // ranks_on_this_machine())
    return max(1, share)


@cache
def _quota() -> float | None:
    return min(cpu_quotas(), default=None)


# SciPy's FFT fails on anything but one number in OMP_NUM_THREADS, unless this overrides it.
if not re.fullmatch("[0-9]{1,9}", os.environ.get("OMP_NUM_THREADS", "1")):
    os.environ.setdefault("DUCC0_NUM_THREADS", str(thread_count()))
