"""Sharing the CPU's cores between programs that run at once."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_MAX_WORKERS = 8


def cores() -> int:
    """Return how many programs are worth running at once."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MAX_WORKERS)


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside, then restores it.

    XLA's threads do the large products. LAPACK sees only small matrices, and its idle threads
    would spin on the cores that XLA needs.
    """

    def __init__(self) -> None:
        self.lock, self.depth = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        # jaxlib takes LAPACK from SciPy, which must be loaded before it can be limited.
        import scipy.linalg  # noqa: F401

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.depth:
                self.limiter = self.controller.limit(limits=1, user_api="blas")
            self.depth += 1

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.depth -= 1
            if not self.depth:
                self.limiter.restore_original_limits()


serial_blas = _SerialBlas()


class Workers(ThreadPoolExecutor):
    """Threads that run programs in 64-bit mode on the caller's default device."""

    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def work() -> Any:
            with jax.enable_x64(True), jax.default_device(device):
                return function(*arguments, **options)

        return super().submit(work)

    def __exit__(self, *error: Any) -> None:
        # Not waiting lets Ctrl-C return at once.
        self.shutdown(wait=False, cancel_futures=True)
