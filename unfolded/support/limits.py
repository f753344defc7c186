"""How many cores and how much memory this process may use. Containers and Slurm allow less than the machine has."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfolded.support.errors import InputError

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def core_limit() -> float:
    """Infinite if nothing keeps this process from using the whole machine."""
    limits = [math.inf]
    if hasattr(os, "sched_getaffinity") and (allowed := len(os.sched_getaffinity(0))) < (os.cpu_count() or 0):
        limits.append(allowed)
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def memory_limit() -> float:
    """In bytes, for this process together with any that it starts."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


def own_memory_limit() -> float:
    """In bytes, for this process alone, which `ulimit` may hold to less."""
    if sys.platform == "win32":
        return memory_limit()
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([memory_limit(), *(limit for limit in limits if limit > 0)])


@contextmanager
def naming_sizes(advice: str) -> Iterator[None]:
    """Turns an allocator's failure into a short error, which gives the `advice`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        failures = "can't allocate memory|not enough memory|out of memory|bad_alloc|size calculation overflowed"
        if isinstance(error, RuntimeError) and not re.search(failures, str(error)):
            raise
        raise InputError(f"The memory ran out. {advice}") from None


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Of this process's control group and those above it, since the limit of any of them holds."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree and names no controller. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            tree, own = _CGROUPS / controller if controllers else _CGROUPS, Path(group.lstrip("/"))
            yield from (tree / part for part in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """None at all if a file says "max", which means no limit."""
    words = [word for path in paths for word in _text(path).split()]
    return [int(word) for word in words] if all(word.lstrip("-").isdigit() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
