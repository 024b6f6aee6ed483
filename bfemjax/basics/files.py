"""Writing a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO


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
