"""What the core asks of the machine outside a trace: its device, its cores and XLA's options."""

import functools
import os
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import jax

# Each of these cuts XLA's compile time on CPU by about a third.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
_MAX_THREADS = 8


class Effort(Enum):
    """How hard XLA optimises a program on a CPU. Less effort compiles sooner and runs slower."""

    LEAST = auto()
    SOME = auto()
    FULL = auto()

    @classmethod
    def for_table(cls, large: bool) -> "Effort":
        """Return the effort for chains on a table. A small one is fitted sooner than compiled."""
        return cls.FULL if large else cls.SOME


_OPTIONS_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: {"xla_backend_optimization_level": 0},
    Effort.SOME: {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
    Effort.FULL: {},
}


@functools.cache
def _known(name: str, value: Any) -> bool:
    def probe() -> None:
        pass

    try:
        jax.jit(probe).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit(function: Callable[..., Any], effort: Effort = Effort.SOME, **options: Any) -> Any:
    """Return `jax.jit` with the CPU options that this XLA knows and `XLA_FLAGS` leaves open."""
    wanted = _CPU_OPTIONS | _OPTIONS_BY_EFFORT[effort]
    if default_device().platform != "cpu":
        wanted = {}
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: value for name, value in wanted.items() if f"--{name}" not in flags}
    known = {name: value for name, value in wanted.items() if _known(name, value)}
    return jax.jit(function, compiler_options=known, **options)


def default_device() -> Any:
    """Return the device on which this thread's work runs."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=device)[0]
        if device is None or isinstance(device, str)
        else device
    )


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MAX_THREADS)
