"""Writing a file atomically, and telling whether the package's own files have changed."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

PACKAGE_ROOT = Path(__file__).parents[1]


@contextmanager
def replacing(path: Path, mode: int | None = None) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is complete.

    Unless `mode` is given, an earlier file keeps its permissions, and a link stays a link.
    """
    target = path.resolve() if mode is None else path
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if mode is None and target.exists():
        mode = stat.S_IMODE(target.stat().st_mode)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    # Made with its final permissions, so that no one else can open it meanwhile.
    opener = partial(os.open, mode=0o666 if mode is None else mode)
    try:
        with naming(path), open(draft, "xb", opener=opener) as file:
            if mode is not None:
                with suppress(OSError):
                    draft.chmod(mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        with naming(path):
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a failure to write name the user's own path, and not a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, str(path)) from None


def _stamps() -> set[tuple[Path, int, int, int]]:
    try:
        files = {path: path.stat() for path in PACKAGE_ROOT.glob("*/*.py")}
    except OSError:
        return set()
    return {(path, f.st_size, f.st_mtime_ns, f.st_ctime_ns) for path, f in files.items()}


_AT_IMPORT = _stamps()


def source_is_unchanged() -> bool:
    """Tell whether no file has changed since the package was imported."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT
