"""Wording and showing messages."""

import sys
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

Names = tuple[str, ...] | None


def column_label(names: Names, column: int) -> str:
    """Name a column in a message."""
    return repr(names[column]) if names else str(column)


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """List the first few items in a message."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + more


def paragraphs(sentences: Iterable[str]) -> list[str]:
    """Wrap sentences for a terminal."""
    return [textwrap.fill(text, 100, break_on_hyphens=False) for text in sentences]


def warn(message: str) -> None:
    """Warn from the first line of code that is outside this package."""
    package, level = str(Path(__file__).parents[1]), 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
