"""How many threads a rank may run: by OpenMP's variables, its cores and any quota."""

import math
import os
from functools import cache

from lrnn_fenics.machine.cgroups import cpu_quotas
from lrnn_fenics.machine.openmp import openmp_setting
from lrnn_fenics.machine.parallel import ranks_on_these_cores, ranks_on_this_machine


def thread_count() -> int:
    """Threads for this rank: OMP_NUM_THREADS or its share of the cores, up to OMP_THREAD_LIMIT."""
    count = openmp_setting("OMP_NUM_THREADS") or _share_of_cores()
    return min(count, openmp_setting("OMP_THREAD_LIMIT") or count)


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
