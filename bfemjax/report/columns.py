"""How columns are shown: as a curve if they have an order, and carried ones as groups or scales."""

import re
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.model.categories import Category
from bfemjax.tables.typed.numbers import is_missing

_MIN_CURVE = 8
# Numbered columns such as V1, V2, … are a curve only if neighbours correlate this strongly.
_SMOOTH = 0.8
_LAGS = 66
_LEVELS = 24
_CLASSES = 250
_BINS = 5
_LENGTH = 60
_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(\D*?)(?:_\d+)?")


def short(text: str) -> str:
    """Cut a name or a cell to what a chart has room for."""
    return text if len(text) <= _LENGTH else text[: _LENGTH - 1] + "…"


def positions(names: list[str], rows: Floats) -> Floats | None:
    """Return the columns' wavelengths or places if they lie along a line, and otherwise None."""
    places = _places_in(names)
    return None if places is None or (are_counted(names) and not _is_smooth(rows)) else places


def are_counted(names: list[str]) -> bool:
    """Tell whether names only count the columns, as V1, V2, … do, and so give no order."""
    places = _places_in(names)
    if places is None or abs(np.median(np.diff(places))) != 1:
        return False
    first: Any = _NUMBERED.fullmatch(names[0])
    return bool(places.min() <= 1 or first[1].strip() not in ("", "X"))


def _places_in(names: list[str]) -> Floats | None:
    matches: list[Any] = [_NUMBERED.fullmatch(name) for name in names]
    if len(names) < _MIN_CURVE or not all(matches) or len({(m[1], m[3]) for m in matches}) > 1:
        return None
    places = np.array([float(m[2].replace(",", ".")) for m in matches])
    steps = np.diff(places)
    step = np.median(steps)
    # Numeric identifiers, even in order, have uneven steps.
    if not step or ((steps / step > 1 / 3) & (steps / step < 3)).mean() < 0.8:
        return None
    return places


def _is_smooth(rows: Floats) -> bool:
    """Tell whether columns are like their neighbours, and less so with every few steps.

    The pixels of an image, or the bands of several, are alike again further on.
    """
    x = np.nan_to_num(rows - np.nan_to_num(rows).mean(0))
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    if x.shape[1] < 2 * _MIN_CURVE:
        return False
    lags = range(1, min(x.shape[1] // 2, _LAGS))
    alike = np.array([np.median((x[:, lag:] * x[:, :-lag]).sum(0)) for lag in lags])
    rebounds = (alike > np.minimum.accumulate(alike) + 1 - _SMOOTH) & (alike > _SMOOTH**2)
    return bool(alike[0] > _SMOOTH and not rebounds.any())


class Grouping(NamedTuple):
    """A carried column as a few groups. One of many numbers is cut into ranges."""

    levels: list[str]
    codes: NDArray[np.int64]
    ordered: bool


def grouping(cells: list[str], are_classes: bool = False) -> Grouping:
    """Group a column's cells: by value, or by quantile, with the rarest values together."""
    counts = Counter(cells)
    most = _CLASSES if are_classes else _LEVELS
    numbers = _numbers(counts)
    if numbers is not None and len(counts) > most:
        values = np.array([numbers[cell] for cell in cells])
        known = np.isfinite(values)
        edges = np.unique(
            np.quantile(values[known], np.linspace(0, 1, _BINS + 1), method="nearest")
        )
        edges = edges if len(edges) > 1 else edges.repeat(2)
        levels = [f"{low} to {high}" for low, high in pairwise(_distinct_labels(edges))]
        codes = np.where(known, np.searchsorted(edges[1:-1], values, "right"), len(levels))
        return Grouping(levels + ["(empty)"] * (not known.all()), codes, True)
    common = [cell for cell, _ in counts.most_common(most)]
    common.sort(key=lambda cell: (np.nan_to_num(numbers[cell], nan=np.inf) if numbers else 0, cell))
    code = {cell: index for index, cell in enumerate(common)}
    levels = [short(cell) or "(empty)" for cell in common]
    levels += [f"({len(counts) - most:,} others)"] * (len(counts) > most)
    return Grouping(levels, np.array([code.get(cell, most) for cell in cells]), False)


def _distinct_labels(numbers: Floats) -> list[str]:
    """Write numbers with enough digits to differ. Whole ones, such as dates, are written whole."""
    least = 16 if not (numbers % 1).any() else 5
    forms = ([f"{number:.{digits}g}" for number in numbers] for digits in range(least, 18))
    return next(labels for labels in forms if len(set(labels)) == len(set(numbers)))


def _numbers(counts: Counter[str]) -> dict[str, float] | None:
    try:
        numbers = {cell: np.nan if is_missing(cell) else float(cell) for cell in counts}
    except ValueError:
        return None
    return numbers if np.isfinite(list(numbers.values())).any() else None


def commonest(category: Category, proportions: Floats) -> dict[str, Any]:
    """Return a category's levels and each one's probabilities, with the rarest together."""
    kept = np.sort(np.argsort(-proportions @ category.probabilities, kind="stable")[:_LEVELS])
    levels, shares = [short(category.levels[j]) for j in kept], category.probabilities[:, kept].T
    if others := len(category.levels) - len(kept):
        levels, shares = [*levels, f"({others:,} others)"], np.vstack([shares, 1 - shares.sum(0)])
    return {"levels": levels, "shares": shares.round(3).tolist()}
