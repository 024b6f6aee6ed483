"""The progress bar."""

import sys
import warnings
from contextlib import nullcontext
from typing import Any


class _Hidden(nullcontext[Any]):
    """Stands for a bar that no one would see, and saves importing one."""

    total, disable = 0, True

    def __enter__(self) -> "_Hidden":
        return self

    def update(self, count: int = 1) -> None:
        """Do nothing."""

    def set_description_str(self, description: str, refresh: bool) -> None:
        """Do nothing."""


def progress_bar(progress: bool | None, description: str) -> Any:
    """Return a bar. By default it shows only on a terminal or in a notebook, after a second."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return _Hidden()
    with warnings.catch_warnings():
        # Without ipywidgets, a notebook gets a text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(
        total=0,
        desc=description,
        delay=0 if progress else 1,
        leave=False,
        # So that each stage is named, however soon it follows the last.
        miniters=0,
        mininterval=0,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
