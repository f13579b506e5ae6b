"""Cutting and corrupting files, to see that their readers fail in order."""

import resource
import warnings
from contextlib import contextmanager

import numpy as np
import psutil

from lrnn_fenics import AccuracyWarning, InputError

_TOKENS = (b"-1", b"0", b"99999999999", b"1e308", b"nan", b"", b"\n", b"\xff\xff\xff\x7f", b"$")


@contextmanager
def memory_cap(extra=2**29):
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + extra, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def refusals(path, read, versions):
    """How many versions of a file are refused. Any other failure, or a lack of memory, raises."""
    count = 0
    with memory_cap(), warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", AccuracyWarning)
        for data in versions:
            path.write_bytes(data)
            try:
                read(path)
            except InputError as error:
                assert not isinstance(error.__cause__, MemoryError), error
                count += 1
    return count


def cut(data, count=25, spare=1):
    """Beginnings of a file that lack at least its last `spare` bytes."""
    return [data[:end] for end in np.linspace(0, len(data) - spare, count).astype(int)]


def corrupted(data, count=60, seed=0):
    """The file with a few bytes overwritten, or replaced by a troublesome word."""
    rng = np.random.default_rng(seed)
    for start in rng.integers(len(data), size=count):
        patch = rng.bytes(rng.integers(1, 5)) if start % 2 else _TOKENS[rng.integers(len(_TOKENS))]
        yield data[:start] + patch + data[start + rng.choice([1, len(patch)]) :]
