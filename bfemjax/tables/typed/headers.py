"""Telling a header, or a row of units, from a row of data."""

import re

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.tables.typed.numbers import is_missing, is_number

_DASHES = re.compile(r"[\[(]?[-–—_=]+[\])]?")
# Wavelengths may repeat or overlap where two detectors meet, but most steps go one way.
_STEADY = 0.75


def is_header(top: list[str], numeric: list[bool], body: list[list[str]], line: int | None) -> bool:
    """Tell whether `top` names the columns. With `line`, a doubtful case is an error."""
    above = [cell for cell, is_numeric in zip(top, numeric, strict=False) if is_numeric]
    words = [cell for cell in above if not is_number(cell) and not is_missing(cell)]
    if not above or 2 * len(words) >= len(above):
        return True
    doubt = f"mixes numbers with text such as {words[0]!r}" if words else ""
    first = _numbers(above)
    rows = np.array(
        [_numbers([c for c, n in zip(cells, numeric, strict=True) if n]) for cells in body[:50]]
    )
    if len(rows) and np.isfinite(first).sum() >= 3:
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        apart = (
            (np.maximum(low - first, first - high) > high - low).mean() if len(rows) >= 10 else 0
        )
        if _is_scale(first, rows) or (apart > 0.5 and _steadiness(first) >= _STEADY):
            return True
        if apart > 0.8 and len(set(above)) == len(above) and not doubt:
            # Nothing names the first column where the rows below have names.
            if not numeric[0] and not top[0].strip():
                return True
            doubt = "has numbers far from those in every other line"
    if doubt and line is not None:
        raise ValueError(
            f"Line {line} {doubt}. Pass --header if it holds the column names, or --no-header if "
            "it is data."
        )
    return False


def is_units(cells: list[str], numeric: list[bool]) -> bool:
    """Tell whether the row under the header gives units, or only rules a line."""
    above = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric]
    if any(map(is_number, cells)):
        return False
    ruled = all(_DASHES.fullmatch(cell.strip()) for cell in cells if cell.strip())
    return ruled or not all(map(is_missing, above))


def _numbers(cells: list[str]) -> Floats:
    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", ".")) if is_number(cell) else np.nan
        except ValueError:
            return np.nan

    return np.array([number(cell) for cell in cells])


def _steadiness(values: Floats) -> float:
    """Return the share of steps that go the usual way."""
    steps = np.diff(values[np.isfinite(values)])
    return float(max((steps > 0).mean(), (steps < 0).mean())) if len(steps) else 0.0


def _is_scale(first: Floats, rows: Floats) -> bool:
    """Wavelengths or positions as names run steadily one way, as no row of data does."""

    def strict(values: Floats) -> bool:
        steps = np.diff(values[np.isfinite(values)])
        return (
            _steadiness(values) == 1
            and len(steps) > 1
            and (len(steps) >= 7 or np.allclose(steps, steps[0]))
        )

    if strict(first):
        return not any(map(strict, rows[:20]))
    steady = _steadiness(first)
    return len(first) >= 12 and steady >= 0.85 and max(map(_steadiness, rows)) < steady - 0.15
