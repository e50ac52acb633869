"""The memory and the cores that this process may use.

Slurm and Docker limit both through Linux control groups (cgroups), which the system's own totals
ignore. A limit on any ancestor of our group binds us too. What cannot be read sets no limit.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _TREE = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# For cgroup v2 and v1: the files of the limit and the usage, and the prefix of the statistics
# that include a group's descendants.
_MEMORY_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def free_memory() -> int:
    """Return the bytes that can still be allocated. Page cache gives way, so it counts as free."""
    free = psutil.virtual_memory().available
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit = _number(_read(group / limit_file))
            if limit and limit < 2**62:  # v1 writes "no limit" as about 2**63
                usage = _number(_read(group / usage_file))
                used = max(0, usage - _page_cache(group, prefix))
                free = min(free, max(0, limit - used))
    return free


def usable_cores() -> int:
    """Return the number of cores that we may run on, or our CPU quota rounded up if it is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


@cache  # reading them takes as long as a small run
def _cpu_quotas() -> list[int]:
    """Return the quotas of our group and its ancestors, in whole cores."""
    quotas = []
    for group in _groups("cpu"):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        if not quota:
            quota, period = _read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")
        if _number(quota) and _number(period):
            quotas.append(math.ceil(_number(quota) / _number(period)))
    return quotas


def _page_cache(group: Path, prefix: str) -> int:
    """Return the bytes that a group can reclaim. Unlike "cache", these leave out shared memory."""
    size = 0
    for line in _read(group / "memory.stat").splitlines():
        name, _, value = line.partition(" ")
        if name in (f"{prefix}active_file", f"{prefix}inactive_file"):
            size += _number(value)
    return size


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of our group and of its ancestors, in cgroup v1 and v2."""
    for listed, path in re.findall(r"^\d+:([\w,]*):/(.*)", _read(_MEMBERSHIP), re.M):
        names, parts = set(listed.split(",")), PurePosixPath(path).parts
        if ".." in parts:  # our group lies outside what is mounted
            continue
        if not listed:
            yield from _folders(_TREE, parts)
        elif controller in names:
            # A v1 mount is named for its controllers, in any order, or for just one of them.
            for mount in _TREE.glob(f"*{controller}*"):
                if names.issuperset(mount.name.split(",")):
                    yield from _folders(mount, parts)


def _folders(mount: Path, parts: tuple[str, ...]) -> list[Path]:
    """A container mounts its own group as the root, so the path's first parts may be missing."""
    while parts and not os.path.isdir(mount / parts[0]):
        parts = parts[1:]
    return [mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1)]


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except (OSError, ValueError):
        return ""


def _number(text: str) -> int:
    """Return a count, or 0 for anything else, such as the "max" and "-1" that mean no limit."""
    return int(text) if text.isdecimal() and len(text) <= 20 else 0
