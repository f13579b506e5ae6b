"""How much memory a rank may still take: the machine's, a control group's, or `ulimit`'s."""

import resource
from functools import cache

import numpy as np
import psutil

from lrnn_fenics.errors import TooLargeError
from lrnn_fenics.machine.cgroups import memory_limits
from lrnn_fenics.machine.parallel import ranks_on_this_machine

# The part of any limit that is left unused, since forecasts are rough.
_MARGIN = 0.1
# Bytes of address space that BLAS and new threads reserve later. OpenBLAS aborts without them.
_RESERVED_LATER = 2e8


def memory_in_use() -> float:
    """The bytes that this process holds."""
    return psutil.Process().memory_info().rss


def free_memory() -> float:
    """The bytes that this rank may take besides those, under the tightest of its limits."""
    ranks = ranks_on_this_machine()
    held = psutil.Process().memory_info()
    rooms = [
        (1 - _MARGIN) * _machine_memory() / ranks - held.rss,
        (1 - _MARGIN) * psutil.virtual_memory().available / ranks,
    ]
    # `ulimit -v` and `ulimit -d` count what is reserved, even if it is never touched.
    reserved = {resource.RLIMIT_AS: held.vms, resource.RLIMIT_DATA: getattr(held, "data", held.rss)}
    for kind, size in reserved.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            rooms.append((1 - _MARGIN) * (limit - size) - min(_RESERVED_LATER, (limit - size) / 2))
    return max(0.0, min(rooms))


def shortage(needed: float, free: float) -> str:
    """The words for both, which follow those for what needs the memory."""
    return f"needs about {gibibytes(needed)} of memory, and this process has {gibibytes(free)} free"


def gibibytes(size: float) -> str:
    count = size / 2**30
    return f"{count:,.{2 if count < 1 else 1}f} GiB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this rank may take, before it allocates them."""
    free = free_memory()
    if needed > free:
        raise TooLargeError(f"{what} {shortage(needed, free)}; {remedy}")


@cache
def reuse_freed_memory() -> None:
    """Stop glibc from returning temporary arrays to the system, only to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, to at most 32 MiB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@cache
def _machine_memory() -> int:
    return min([psutil.virtual_memory().total, *memory_limits()])
