"""The progress bar."""

import sys
import warnings
from typing import Any


def progress_bar(progress: bool | None, description: str) -> Any:
    """Return a bar. By default it shows only on a terminal or in a notebook, after a second."""
    with warnings.catch_warnings():
        # Without ipywidgets, a notebook gets a text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=0,
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else 1,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
