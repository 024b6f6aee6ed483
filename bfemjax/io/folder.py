"""A result folder, whose files take their places together or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bfemjax.runtime.files import naming

# A draft has this file until it is whole, so that a later run can tell one that was killed.
_UNFINISHED = ".unfinished"


def check_targets(targets: Sequence[Path], overwrite: bool, sources: Sequence[Path]) -> None:
    """Refuse, before any work, to write where that would fail or lose something."""
    inputs = {_identity(source) for source in sources if source.exists()}
    for target in targets:
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not parent.is_dir():
            raise ValueError(f"Cannot write {target}: {parent} is a file, not a folder.")
        if not target.exists():
            continue
        if target.is_dir() or _identity(target) in inputs:
            raise ValueError(
                f"{target} is an input or a folder, and will not be replaced. Write elsewhere."
            )
        if not overwrite:
            raise ValueError(f"{target} already exists. Write elsewhere, or pass --overwrite.")
    with naming(target.parent), tempfile.TemporaryFile(dir=parent):
        pass


def _identity(path: Path) -> tuple[int, int]:
    return (found := path.stat()).st_dev, found.st_ino


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a folder whose files take their places in `folder` together, or not at all."""
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for mark in folder.glob(f"new-results-*/{_UNFINISHED}"):
            shutil.rmtree(mark.parent, ignore_errors=True)
        draft = Path(tempfile.mkdtemp(prefix="new-results-", dir=folder))
        (draft / _UNFINISHED).touch()
    try:
        yield draft
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    _place(draft, folder)
    shutil.rmtree(draft, ignore_errors=True)


def _place(draft: Path, folder: Path) -> None:
    """Move a draft's files into place. If one cannot be, put the earlier ones back."""
    files = sorted(path for path in draft.rglob("*") if path.is_file() and path.name != _UNFINISHED)
    with tempfile.TemporaryDirectory(dir=draft, ignore_cleanup_errors=True) as swap:
        placed: list[Path] = []
        try:
            for file in files:
                target = folder / file.relative_to(draft)
                target.parent.mkdir(parents=True, exist_ok=True)
                if target.exists():
                    _duplicate(target, Path(swap, str(len(placed))))
                _duplicate(file, Path(swap, "next")).replace(target)
                placed.append(target)
        except OSError as error:
            for number, done in enumerate(placed):
                old = Path(swap, str(number))
                old.replace(done) if old.exists() else done.unlink()
            (draft / _UNFINISHED).unlink()
            raise OSError(
                f"Cannot replace {target} ({error.strerror or error}); is it open in "
                "another program? The earlier results are as they were, and the new ones are in "
                f"{draft}."
            ) from error


def _duplicate(file: Path, copy: Path) -> Path:
    try:
        os.link(file, copy)
    except OSError:
        shutil.copy2(file, copy)
    return copy
