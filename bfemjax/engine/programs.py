"""Functions compiled once for each shape of their arguments, and kept between processes."""

import functools
import os
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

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

_lock = threading.Lock()
_loading: set[int] = set()


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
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

    def __init__(self, function: Callable[..., Any], large: bool, donated: tuple[int, ...]) -> None:
        self.function, self.large, self.donated = function, large, donated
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
                path = self._entry(*key)
                executable = _load(path, key[2]) or self._compile(path, arguments)
            self.compiled[key] = executable
            for stale in list(self.compiled)[:-_MAX_LOADED]:
                self.compiled.pop(stale, None)
        return executable

    def _entry(self, structure: Any, shapes: Any, device: Any) -> Path | None:
        # The key cannot see inside a user's function, such as an F-step.
        if _holds_function(structure):
            return None
        target = device.id, device.device_kind, device.client.platform_version
        signature = self.function.__qualname__, self.large, self.donated, structure, shapes, target
        return cache.entry(self.function.__module__, repr(signature))

    def _compile(self, path: Path | None, arguments: tuple[Any, ...]) -> Any:
        def traced(*arguments: Any) -> Any:
            return self.function(*arguments)

        # An executable that came from JAX's own cache serialises without its code. A name that
        # was never used keeps it from coming from there.
        traced.__name__ = self.function.__name__ + (f"_{secrets.token_hex(4)}" if path else "")
        compiled = jit(traced, self.large, donate_argnums=self.donated).lower(*arguments).compile()
        if path:
            with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                cache.write(path, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled


@functools.cache
def program(
    function: Callable[..., Any], large: bool = False, donated: tuple[int, ...] = ()
) -> Program:
    """Return the program of one of this package's functions. `large` asks for faster code."""
    return Program(function, large, donated)


def _holds_function(structure: Any) -> bool:
    # A function can itself be a pytree, and flattening one would hide it.
    static = jax.tree.leaves((structure.node_data() or (None, None))[1], is_leaf=callable)
    return any(map(callable, static)) or any(map(_holds_function, structure.children()))


def _load(path: Path | None, device: Any) -> Any:
    content = path and cache.read(path)
    if not content:
        return None
    try:
        from jaxlib.lapack import prepare_lapack_call

        with _quiet():
            payload, inputs, outputs = pickle.loads(content)
            loaded = serialize_executable.deserialize_and_load(
                payload, inputs, outputs, backend=device.client, execution_devices=[device]
            )
        # Lowering sets up LAPACK's kernels. A program that skips it would crash the process
        # (jax-ml/jax#28908).
        prepare_lapack_call("gesdd_ffi", np.dtype(float))
        return loaded
    except Exception:
        # Whatever the cause, compiling again replaces the entry.
        return None


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back XLA's log: on some CPUs it takes tuning hints for features that are missing."""
    from jaxlib import utils

    set_level = getattr(utils, "absl_set_min_log_level", lambda _: None)
    # JAX sets the variable to 1 unless the user has, and a level that the user chose stays.
    usual = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"
    usual &= jax.config.values.get("jax_logging_level") in (None, "NOTSET")
    with _lock:
        _loading.add(threading.get_ident())
        if usual:
            set_level(3)
    try:
        yield
    finally:
        with _lock:
            _loading.remove(threading.get_ident())
            if usual and not _loading:
                set_level(1)
