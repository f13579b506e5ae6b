"""A lock on a file, which the system releases when its process dies."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lrnn_fenics.machine.atomic import temporary


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yield whether there is a lock, as some file systems have none. The file goes afterwards.

    Raises:
        BlockingIOError: Another process holds it.
    """
    with ExitStack() as stack:
        try:
            stack.callback(os.close, _acquire(path))
            is_held = True
        except BlockingIOError:
            raise
        except OSError:
            is_held = False
        with temporary(path):
            yield is_held


def _acquire(path: Path) -> int:
    while True:
        with ExitStack() as stack:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only for writers.
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since it was opened here.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    stack.pop_all()
                    return descriptor
