"""The limits that Docker, Slurm and systemd set through Linux's control groups."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def memory_limits(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[int]:
    """In bytes."""
    for group in _groups("memory", membership, mount):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((group / name).read_text())


def cpu_quotas(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[float]:
    """In cores, as `docker --cpus` gives them."""
    for group in _groups("cpu", membership, mount):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No such file, or "max".
                words = [word for name in names for word in (group / name).read_text().split()]
                quota, period = map(int, words)
                if quota > 0 and period > 0:  # Version 1 has -1 for none.
                    yield quota / period


def _groups(controller: str, membership: Path, mount: Path) -> Iterator[Path]:
    """The folders of a process's control group and of all above it, in versions 1 and 2.

    A container has its limit at the root, but Slurm and systemd set theirs part of the way down.
    """
    # Version 2 has one tree, with no name. Version 1 may join controllers, as in "cpu,cpuacct".
    trees = {"": "/", controller: "/"}
    with suppress(OSError, ValueError):
        for names, path in re.findall(r"(?m)^\d+:([^:]*):(.*)$", membership.read_text()):
            if not names:
                trees[""] = path
            elif controller in names.split(","):
                trees[names] = path
                trees[controller] = path
    for tree, path in trees.items():
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield mount / tree / folder
