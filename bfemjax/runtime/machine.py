"""This process's share of the machine: its memory, its cores, and the threads that use them.

Containers, systemd and SLURM can each set a limit below what the machine has.
"""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil
from threadpoolctl import ThreadpoolController

from bfemjax.core.backend import default_device, usable_cores

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# The limit, the use, and the line of memory.stat that counts file pages, in cgroup v2 and v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)

Result = TypeVar("Result")

_first_process: list[int] = []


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
    counts = [usable_cores(), _slurm("CPUS_PER_TASK") or usable_cores()]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                counts += [math.ceil(quota / period)] if quota > 0 else []
    return min(counts)


# Reading the limits takes a millisecond, so each `Runtime` does it once for all its work.
recent_cores = functools.cache(cores)


def refuse_tracing() -> None:
    """Refuse to work inside a JAX transformation. JAX tells of one by refusing to set a mesh."""
    try:
        with jax.set_mesh(None):
            pass
    except ValueError:
        raise ValueError(
            "fit and select cannot run under jax.jit, vmap or grad, because their search looks at "
            "the values. Use bfemjax.core.run_grid there, or core.converge for a gradient."
        ) from None


@contextmanager
def jax_settings(device: Any = None) -> Iterator[None]:
    """Run this thread under the settings that the programs are written for, whatever the user's.

    Without "highest", a GPU or TPU multiplies float32 in fewer bits, which moves the bound.
    """
    _first_process[:] = _first_process or [os.getpid()]
    if _first_process != [os.getpid()]:
        raise RuntimeError(
            "This process was forked from one that had already run bfemjax, and JAX would hang in "
            'it. Start workers with spawn: multiprocessing.get_context("spawn").'
        )
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.set_mesh(None),
        jax.default_device(device or default_device()),
    ):
        yield


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside, then restores it.

    XLA's threads do the large products. LAPACK sees only small matrices, and its idle threads
    would spin on the cores that XLA needs.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depth = 0
        self.limits = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.depth:
                self._limit()
            self.depth += 1

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Give BLAS its threads back for some large matrices, unless another caller is at work."""
        with self.lock:
            if self.depth == 1:
                self.limits.close()
                pools = _libraries().select(user_api="blas").info()
                self._limit(min([recent_cores(), *(pool["num_threads"] for pool in pools)]))
        try:
            yield
        finally:
            with self.lock:
                if self.depth:
                    self._limit()

    def _limit(self, count: int = 1) -> None:
        limiter = _libraries().limit(limits=count, user_api="blas")
        self.limits.callback(limiter.restore_original_limits)
        self._let_go()

    def _let_go(self) -> None:
        """Let any thread set the limits next, since the last caller out may not be the first in.

        threadpoolctl 3.8 heeds only the thread that last set them, until it leaves a `with`.
        """
        with _libraries().limit():
            pass

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.depth -= 1
            if not self.depth:
                self.limits.close()
                self._let_go()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Find the BLAS libraries: NumPy's, and SciPy's, whose LAPACK jaxlib calls."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


serial_blas = _SerialBlas()


class Workers(ThreadPoolExecutor):
    """Threads that run programs under `jax_settings`, on the caller's default device."""

    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        device = default_device()

        def work() -> Any:
            with jax_settings(device):
                return function(*arguments, **options)

        return super().submit(work)

    def __exit__(self, *error: Any) -> None:
        # Not waiting lets Ctrl-C return at once.
        self.shutdown(wait=False, cancel_futures=True)


def in_parallel(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """Yield `function` of each item in order, working a few items ahead on every core."""
    items = list(items)
    if len(items) < 2 or (count := recent_cores()) < 2:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with Workers(count) as workers:
        for item in items:
            pending.append(workers.submit(function, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
