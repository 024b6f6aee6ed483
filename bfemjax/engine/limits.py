"""The memory and cores that this process may use, under containers, systemd and SLURM."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_MAX_WORKERS = 8
# The limit, the use, and the line of memory.stat that counts file pages, in cgroup v2 and v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def _groups(controller: str) -> Iterator[Path]:
    """Yield this process's control groups and all above them, since any may hold the limit."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, place in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            path = Path(place.lstrip("/"))
            yield from (_GROUPS / controllers / part for part in (path, *path.parents))


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def available_bytes() -> int:
    """Return the memory that can still be taken. Pages of files count as free."""
    available = [int(psutil.virtual_memory().available)]
    for group in _groups("memory"):
        for limit, usage, reclaimable in _MEMORY_FILES:
            free = None
            with suppress(OSError, ValueError):
                free = int((group / limit).read_text())
                free -= int((group / usage).read_text())
                stat = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                free += sum(int(stat.get(name, 0)) for name in reclaimable)
            available += [] if free is None else [free]
    # Without control groups, SLURM polls a job's use and kills it.
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        memory = psutil.Process().memory_info()
        available.append(megabytes * 2**20 - memory.rss + getattr(memory, "shared", 0))
    return max(min(available), 0)


def device_bytes(device: Any) -> float:
    """Return the free memory of a device that has its own, such as a GPU, or else infinity."""
    use = device.memory_stats() or {}
    return float(use.get("bytes_limit", math.inf) - use.get("bytes_in_use", 0))


def cores() -> int:
    """Return how many programs are worth running at once."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [usable or 1, _slurm("CPUS_PER_TASK") or _MAX_WORKERS, _MAX_WORKERS]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                counts += [math.ceil(quota / period)] if quota > 0 else []
    return min(counts)
