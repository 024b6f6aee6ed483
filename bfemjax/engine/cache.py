"""Compiled programs on disk, in a folder private to the user.

An entry is code that will be run. So a folder that others can write to is not used, and an entry
is opened only if it is whole. Every failure here means no more than compiling again.
"""

import functools
import hashlib
import os
import platform
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib
from platformdirs import user_cache_path

from bfemjax.basics import source
from bfemjax.basics.files import replacing

VARIABLE = "BFEMJAX_CACHE_DIR"
OFF = "off"

_MAX_BYTES = 2**29
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size
# A draft this old belongs to a process that was killed.
_DRAFT_SECONDS = 3600
_CPU_FIELDS = ("vendor_id", "cpu", "model", "flags", "Features", "CPU part", "CPU implementer")


def folder() -> Path | None:
    """Return the cache's folder, made if need be, or None if there is no safe one."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.strip().lower() in (OFF, "0", ""):
        return None
    shared = jax.config.values["jax_compilation_cache_dir"]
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
        f"{VARIABLE} to a private folder, or to {OFF}.",
        stacklevel=1,
    )
    return None


def _is_private(info: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (info.st_uid == os.getuid() and not info.st_mode & 0o022)


def entry(module: str, signature: str) -> Path | None:
    """Return where the program with this signature, from a function in `module`, belongs."""
    place = folder()
    if place is None:
        return None
    code = _source(module.split(".")[1])
    # After an edit, the files that were digested may not be the code that runs.
    if not source.unchanged():
        return None
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    versions = sys.version, jax.__version__, jaxlib.__version__
    parts = code, versions, flags, _processor(), signature
    return place / (hashlib.sha256(repr(parts).encode()).hexdigest()[:40] + _SUFFIX)


@functools.cache
def _source(package: str) -> str:
    """Digest the code that a program can hold: the core's, the engine's and its own package's."""
    digest = hashlib.sha256()
    for name in sorted({"core", "engine", package}):
        for path in sorted((source.ROOT / name).glob("*.py")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """Describe the CPU, or failing that the host, since machines may share a home folder."""
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8") as file:
            first = file.read(2**14).split("\n\n")[0].splitlines()
    except OSError:
        first = []
    lines = [line for line in first if line.startswith(_CPU_FIELDS) and "MHz" not in line]
    return repr((sys.platform, platform.machine(), lines or platform.node()))


def read(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is absent, damaged or not the user's own."""
    try:
        with path.open("rb") as file:
            private, stored = _is_private(os.fstat(file.fileno())), file.read()
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    if not private or stored[:_DIGEST_BYTES] != _seal(path, content):
        return None
    with suppress(OSError):
        path.touch()
    return content


def write(path: Path, content: bytes) -> None:
    """Store an entry, then drop those least recently used until the folder is within its bound."""
    with suppress(OSError):
        with replacing(path, mode=0o600) as file:
            file.write(_seal(path, content) + content)
        for draft in path.parent.glob(f".*{_SUFFIX}.*.tmp"):
            if time.time() - draft.stat().st_mtime > _DRAFT_SECONDS:
                draft.unlink()
        entries = [(other.stat(), other) for other in path.parent.glob(f"*{_SUFFIX}")]
        total = 0
        for info, other in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
            total += info.st_size
            if total > _MAX_BYTES:
                other.unlink(missing_ok=True)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
