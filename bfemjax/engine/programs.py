"""Functions compiled once for each shape of their arguments, and kept between processes."""

import functools
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from bfemjax.engine import cache

# Each of these cuts XLA's compile time on CPU by about a third.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# These also slow long loops, so they are for tables that are quicker to fit than to compile.
_HASTY_OPTIONS = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}

# Each executable takes hundreds of the 65,530 memory maps that Linux allows a process.
_MAX_LOADED = 32


@functools.cache
def _known(name: str, value: Any) -> bool:
    def probe() -> None:
        pass

    try:
        jax.jit(probe).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit(function: Callable[..., Any], large: bool = False, **options: Any) -> Any:
    """Return `jax.jit` with the CPU options that this XLA knows and `XLA_FLAGS` leaves open."""
    wanted = _CPU_OPTIONS if large else _CPU_OPTIONS | _HASTY_OPTIONS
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


class Program:
    """A function of arrays, for one device. Call it under `threads.jax_settings`."""

    def __init__(self, function: Callable[..., Any], large: bool) -> None:
        self.function = function
        self.large = large
        self.compiled: dict[Any, Any] = {}
        self.locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.ready(*arguments)(*arguments)

    def ready(self, *arguments: Any) -> Any:
        """Return the executable for arguments like these: from memory, from disk, or new."""
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), default_device()
        with self.locks.setdefault(key, threading.Lock()):
            executable = self.compiled.pop(key, None)
            if executable is None:
                executable = self._compile(self._entry(*key), arguments)
            self.compiled[key] = executable
            for stale in list(self.compiled)[:-_MAX_LOADED]:
                self.compiled.pop(stale, None)
        return executable

    def _entry(self, structure: Any, shapes: Any, device: Any) -> Path | None:
        # The key cannot see inside a user's function, such as an F-step.
        if _holds_function(structure):
            return None
        signature = self.function.__qualname__, self.large, structure, shapes, device.platform
        return cache.entry(self.function.__module__, repr(signature))

    def _compile(self, path: Path | None, arguments: tuple[Any, ...]) -> Any:
        if path is None:
            return jit(lambda *own: self.function(*own), self.large).lower(*arguments).compile()
        stored = cache.read(path)
        if stored is None:
            stored = _export(self.function, arguments)
            cache.write(path, stored)
        serialized, results = pickle.loads(stored)
        exported = jax.export.deserialize(serialized)

        def call(*arguments: Any) -> Any:
            return jax.tree.unflatten(results, exported.call(*jax.tree.leaves(arguments)))

        call.__name__ = path.stem.removeprefix("jit_")
        return cache.executable(jit(call, self.large).lower(*arguments), path)


def _export(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """Trace a function of flat arrays, since an export cannot name our pytrees."""
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        arrays, own = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(own)
        return arrays

    exported = jax.export.export(jax.jit(flat))(*leaves)
    return pickle.dumps((exported.serialize(), results[0]))


@functools.cache
def program(function: Callable[..., Any], large: bool = False) -> Program:
    """Return the program of one of this package's functions. `large` asks for faster code."""
    return Program(function, large)


def _holds_function(structure: Any) -> bool:
    # A function can itself be a pytree, and flattening one would hide it.
    static = jax.tree.leaves((structure.node_data() or (None, None))[1], is_leaf=callable)
    return any(map(callable, static)) or any(map(_holds_function, structure.children()))
