"""Compiled programs: one for each shape of a function's arguments, kept on disk between processes.

The cache is a folder private to the user. A program has two entries there: its export, which spares
a new process the tracing, and its executable, which JAX's persistent cache keeps. Both are code
that will be run, so a folder that others can write to is not used. Any failure of the cache only
means compiling again.
"""

import functools
import hashlib
import math
import os
import pickle
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from bfemjax.core.backend import Effort, default_device, jit
from bfemjax.runtime.files import PACKAGE_ROOT, replacing, source_is_unchanged

# Each executable takes hundreds of the 65,530 memory maps that Linux allows a process.
_MAX_LOADED = 32

CACHE_VARIABLE = "BFEMJAX_CACHE_DIR"
OFF = "off"

_MAX_BYTES = 2**29
_EXECUTABLE_BYTES = 2**22
_DIGEST_BYTES = hashlib.sha256().digest_size
# JAX names its entry after the function, with this prefix. The folder may hold a user's own files.
_OURS = "jit_bfemjax_"

# Levels of XLA's own log. JAX starts it at the first.
_WARNING = 1
_FATAL = 3

_lock = threading.Lock()
# For each thread that is compiling, the settings to put back when the last has finished.
_borrowed: list[dict[str, Any]] = []


class Program:
    """A function of arrays, for one device. Call it under `threads.jax_settings`."""

    def __init__(self, function: Callable[..., Any], effort: Effort) -> None:
        self.function = function
        self.effort = effort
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
        signature = self.function.__qualname__, self.effort, structure, shapes, device.platform
        return cache_entry(self.function.__module__, repr(signature))

    def _compile(self, path: Path | None, arguments: tuple[Any, ...]) -> Any:
        if path is None:
            return jit(lambda *own: self.function(*own), self.effort).lower(*arguments).compile()
        stored = read_export(path)
        if stored is None:
            stored = _export(self.function, arguments)
            write_export(path, stored)
        serialized, results = pickle.loads(stored)
        exported = jax.export.deserialize(serialized)

        def call(*arguments: Any) -> Any:
            return jax.tree.unflatten(results, exported.call(*jax.tree.leaves(arguments)))

        call.__name__ = path.stem.removeprefix("jit_")
        return compile_cached(jit(call, self.effort).lower(*arguments), path)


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
def program(function: Callable[..., Any], effort: Effort = Effort.SOME) -> Program:
    """Return the program of one of this package's functions."""
    return Program(function, effort)


def _holds_function(structure: Any) -> bool:
    # A function can itself be a pytree, and flattening one would hide it.
    static = jax.tree.leaves((structure.node_data() or (None, None))[1], is_leaf=callable)
    return any(map(callable, static)) or any(map(_holds_function, structure.children()))


def cache_folder() -> Path | None:
    """Return the cache's folder, made if need be, or None if there is no safe one."""
    chosen = os.environ.get(CACHE_VARIABLE)
    if chosen is not None and chosen.strip().lower() in (OFF, "0", ""):
        return None
    with _lock:
        shared = (_borrowed[0] if _borrowed else jax.config.values)["jax_compilation_cache_dir"]
    try:
        if chosen:
            path = Path(chosen).expanduser()
        elif shared and "://" not in shared:
            path = Path(shared) / "bfemjax"
        else:
            path = user_cache_path("bfemjax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = path.stat()
    except (OSError, RuntimeError):
        return None
    if _is_private(info):
        return path
    warnings.warn(
        f"Compiled programs are not kept in {path}, because others can write to it. Set "
        f"{CACHE_VARIABLE} to a private folder, or to {OFF}.",
        stacklevel=1,
    )
    return None


def _is_private(info: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (info.st_uid == os.getuid() and not info.st_mode & 0o022)


def cache_entry(module: str, signature: str) -> Path | None:
    """Return where the export with this signature, of a function in `module`, belongs."""
    place = cache_folder()
    if place is None:
        return None
    code = _source(module.split(".")[1])
    # After an edit, the files that were digested may not be the code that runs.
    if not source_is_unchanged():
        return None
    parts = code, jax.__version__, jaxlib.__version__, signature
    return place / f"{_OURS}{hashlib.sha256(repr(parts).encode()).hexdigest()[:40]}.export"


@functools.cache
def _source(package: str) -> str:
    """Digest the code that a program can hold: the core's, the runtime's and its own package's."""
    digest = hashlib.sha256()
    for name in sorted({"core", "runtime", package}):
        for path in sorted((PACKAGE_ROOT / name).glob("*.py")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def read_export(path: Path) -> bytes | None:
    """Return an export, or None if it is absent or damaged. Mark the program as just used."""
    with suppress(OSError):
        for own in _entries(path):
            if _is_private(own.stat()):
                own.touch()
            else:
                own.unlink()
    try:
        stored = path.read_bytes() if _is_private(path.stat()) else b""
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    return content if stored[:_DIGEST_BYTES] == hashlib.sha256(content).digest() else None


def write_export(path: Path, content: bytes) -> None:
    """Store an export, then drop what was least recently used until the folder is small enough."""
    with suppress(OSError):
        with replacing(path, mode=0o600) as file:
            file.write(hashlib.sha256(content).digest() + content)
        entries = [(other.stat(), other) for other in path.parent.glob(f"*{_OURS}*")]
        total = 0
        for info, other in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
            total += info.st_size
            if total > _MAX_BYTES:
                other.unlink(missing_ok=True)


def compile_cached(lowered: Any, path: Path) -> Any:
    """Compile the export at `path`, or load what an earlier process made of it."""
    for _ in range(2 if path.exists() else 0):
        try:
            with _jax_cache_in(path.parent):
                compiled = lowered.compile()
            with suppress(OSError):
                for own in _entries(path):
                    own.chmod(0o600)
            return compiled
        except Exception:
            # JAX never replaces a damaged entry, and its reader can raise any error.
            with suppress(OSError):
                for own in set(_entries(path)) - {path}:
                    own.unlink()
    return lowered.compile()


def _has_room(place: Path) -> bool:
    """Tell whether an executable can be written. If JAX fails to, it discards what it compiled."""
    try:
        with tempfile.TemporaryFile(dir=place) as file:
            file.write(bytes(_EXECUTABLE_BYTES))
    except OSError:
        return False
    return True


def _entries(path: Path) -> list[Path]:
    return list(path.parent.glob(f"{path.stem}*"))


@contextmanager
def _jax_cache_in(place: Path) -> Iterator[None]:
    """Point JAX's cache at our folder. The settings are global, so they are put back afterwards."""
    wanted = {
        "jax_compilation_cache_dir": str(place),
        "jax_persistent_cache_min_compile_time_secs": 0.0 if _has_room(place) else math.inf,
        "jax_raise_persistent_cache_errors": True,
    }
    with _lock:
        if not _borrowed:
            _set_xla_log_level(_FATAL)
        _borrowed.append(_borrowed[0] if _borrowed else _swap(wanted))
    try:
        yield
    finally:
        with _lock:
            earlier = _borrowed.pop()
            if not _borrowed:
                _swap(earlier)
                _set_xla_log_level(_WARNING)


def _set_xla_log_level(level: int) -> None:
    """Set the level of XLA's own log, unless the user has. Python's loggers are not touched.

    As it loads an executable, XLA logs its tuning hints as errors about missing CPU features.
    """
    is_unset = jax.config.values["jax_logging_level"] in (None, "NOTSET")
    if is_unset and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == str(_WARNING):
        with suppress(ImportError):
            from jaxlib.utils import absl_set_min_log_level

            absl_set_min_log_level(level)


def _swap(settings: dict[str, Any]) -> dict[str, Any]:
    """Change JAX's settings, and return what they were."""
    earlier = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    return earlier
