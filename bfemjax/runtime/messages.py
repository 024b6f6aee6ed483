"""What a user sees during a call: warnings, errors about options, and the progress bar."""

import math
import sys
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from types import FrameType
from typing import Any

Names = tuple[str, ...] | None


def column_label(names: Names, column: int) -> str:
    """Name a column in a message."""
    return repr(names[column]) if names else str(column)


def name_of(option: Any) -> str:
    """Name an option that is a function or a class, or else write it as it is."""
    return str(getattr(option, "__name__", option))


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """List the first few items in a message."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + more


def paragraphs(sentences: Iterable[str]) -> list[str]:
    """Wrap sentences for a terminal."""
    return [textwrap.fill(text, 100, break_on_hyphens=False) for text in sentences]


def warn(message: str) -> None:
    """Warn from the first line of code that is outside this package."""
    package = str(Path(__file__).parents[1])
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(choices)}.")


def whole(name: str, value: Any, lowest: int) -> int:
    """Return a checked whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")
    return int(value)


def real(name: str, value: Any, below: float = math.inf, positive: bool = False) -> float:
    """Return a checked number in [0, below), or in (0, below) if `positive`."""
    if not isinstance(value, Real) or not 0 <= float(value) < below or (positive and not value):
        limit = "finite" if below == math.inf else f"below {below:g}"
        sign = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be a number, {sign} and {limit}, not {value!r}.")
    return float(value)


def several(name: str, value: Any) -> tuple[Any, ...]:
    """Return one value or many as a tuple without repeats."""
    many = isinstance(value, Iterable) and not isinstance(value, str)
    values = tuple(dict.fromkeys(value)) if many else (value,)
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return values


def progress_bar(progress: bool | None, description: str) -> Any:
    """Return a bar. By default it shows only on a terminal or in a notebook, after a second."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with warnings.catch_warnings():
        # Without ipywidgets, a notebook gets a text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(
        total=0,
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else 1,
        leave=False,
        # So that each stage is named, however soon it follows the last.
        miniters=0,
        mininterval=0,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
