"""Writing files so that an interruption leaves the earlier ones whole, and no drafts behind."""

import errno
import os
import re
import shutil
import socket
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

UNINTERRUPTED = threading.RLock()
"""A signal ends the commands only once this is free, and then nobody gets it again."""

_HOST = f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"
_in_use: set[Path] = set()


def draft_path(folder: Path, name: str) -> Path:
    """It names the host and the process, so that a later one can tell if its writer lives."""
    return folder / f".draft-{_HOST}-{os.getpid()}-{name}"


@contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """Remove this file or folder after the block, or in `remove_temporaries`."""
    with UNINTERRUPTED:
        _in_use.add(path)
    try:
        yield path
    finally:
        with UNINTERRUPTED:
            _remove(path)
            _in_use.discard(path)


@contextmanager
def borrowed(path: Path) -> Iterator[Path]:
    """Another rank's `temporary`. If this rank fails and ends that one, it must remove it."""
    with UNINTERRUPTED:
        _in_use.add(path)
    yield path
    with UNINTERRUPTED:
        _in_use.discard(path)


def remove_temporaries() -> None:
    """For a process that ends without leaving its blocks."""
    with UNINTERRUPTED:
        for path in _in_use:
            _remove(path)


def remove_abandoned_drafts(folder: Path, is_locked: bool = False) -> None:
    """Those of killed processes. Another host's count as such only if the folder `is_locked`."""
    for draft in folder.glob(".draft-*"):
        writer = re.match(rf"\.draft-{_HOST}-([0-9]+)-", draft.name)
        is_abandoned = not _is_writing(int(writer[1]), draft) if writer else is_locked
        if is_abandoned:
            _remove(draft)


def _is_writing(process: int, draft: Path) -> bool:
    if process == os.getpid():  # In a container, every run may get the same number.
        return any(path.name == draft.name for path in tuple(_in_use))
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.AccessDenied:
        return True
    except psutil.NoSuchProcess:
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        if not path.is_dir():
            path.unlink()
            return
        # Under another name, no thread or rank can add to it.
        shutil.rmtree(path.rename(path.with_name(f"{path.name}~")), ignore_errors=True)
        return
    shutil.rmtree(path, ignore_errors=True)  # A full disk may refuse even a new name.


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Not every file system can, and not every folder may be read.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a draft beside `path`, which replaces it if the block ends normally."""
    remove_abandoned_drafts(path.parent)
    with temporary(draft_path(path.parent, path.name)) as draft:
        yield draft
        sync(draft)
        draft.replace(path)
    sync(path.parent)
