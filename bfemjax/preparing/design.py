"""Covariates as the user gives them, and as columns of a regression."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import listing
from bfemjax.preparing.containers import as_frame, column_names
from bfemjax.preparing.inputs import match_names
from bfemjax.preparing.kinds import MAX_LEVELS, as_levels, is_text, respelled, typed

# Whole numbers are categories if they have this few values, or count up from 0 or 1.
_FEW_VALUES = 10
_ROWS_PER_LEVEL = 2

# Each covariate's name, or position, and its cells: numbers, or text for categories.
Cells = dict[str, NDArray[Any]]


class Covariate(NamedTuple):
    """A number with its mean and deviation, or a category with its levels and their shares."""

    name: str
    levels: tuple[str, ...]
    center: tuple[float, ...]
    deviation: float = 1.0

    def encode(self, cells: NDArray[Any]) -> Floats:
        """Return centred columns. A level that is not known stands at the average."""
        if not self.levels:
            if is_text(cells):
                raise ValueError(f"Covariate {self.name!r} was a number in the fit, and is text.")
            return np.asarray((cells.astype(float)[:, None] - self.center) / self.deviation)
        members = as_levels(cells)[:, None] == np.array(self.levels)
        return np.asarray(members - members.any(1, keepdims=True) * np.array(self.center))


def read_covariates(covariates: Any, n_rows: int) -> Cells:
    """Check an array, a series, a data frame or a dictionary of columns."""
    cells = {name: _checked(name, column) for name, column in _columns(covariates).items()}
    if not cells:
        raise ValueError("covariates has no columns. Leave it out, or give at least one.")
    for name, column in cells.items():
        if len(column) != n_rows:
            raise ValueError(
                f"Covariate {name!r} has {len(column):,} values, but Y has {n_rows:,} rows."
            )
    return cells


def _columns(covariates: Any) -> dict[str, Any]:
    if isinstance(covariates, Mapping):
        return {str(name): column for name, column in covariates.items()}
    if (frame := as_frame(covariates)) is not None:
        names = column_names(covariates) or map(str, range(frame.shape[1]))
        return {name: frame[:, j].to_native() for j, name in enumerate(names)}
    if hasattr(covariates, "to_pylist") or np.ndim(covariates) == 1:
        return {str(getattr(covariates, "name", None) or 0): covariates}
    if np.ndim(covariates) != 2:
        raise ValueError("covariates must be one value for each row, or a table of such columns.")
    table = covariates if isinstance(covariates, np.ndarray) else np.array(covariates, object)
    return {str(j): column for j, column in enumerate(table.T)}


def _checked(name: str, column: Any) -> NDArray[Any]:
    """Return a column as numbers or as text."""
    if getattr(column, "ndim", 1) != 1 or isinstance(column, str) or not hasattr(column, "__len__"):
        raise ValueError(f"Covariate {name!r} must be one column, not of shape {np.shape(column)}.")
    kind, cells, gaps = typed(column)
    if kind == "date":
        raise ValueError(f"Covariate {name!r} holds dates. Convert it to numbers, or to text.")
    if gaps.any():
        raise ValueError(
            f"Covariate {name!r} is missing or infinite in {gaps.sum():,} of the rows, first in "
            f"row {gaps.argmax()} (counting from 0). Fill it in, or drop those rows."
        )
    return cells


def describe(name: str, cells: NDArray[Any]) -> Covariate:
    """Tell whether a covariate is a number or a category, from the rows that are fitted."""
    values = np.unique(cells)
    roomy = _ROWS_PER_LEVEL * len(values) <= len(cells) and len(values) <= MAX_LEVELS
    if not is_text(cells):
        counting = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if (values % 1).any() or not (roomy and (counting or len(values) <= _FEW_VALUES)):
            numbers = cells.astype(float)
            return Covariate(name, (), (float(numbers.mean()),), float(numbers.std()) or 1.0)
    elif not roomy:
        raise ValueError(
            f"Covariate {name!r} has {len(values):,} categories in {len(cells):,} rows, too many "
            "to tell its effect from the clusters. If it holds numbers, pass it as numbers."
        )
    levels, counts = np.unique(as_levels(cells), return_counts=True)
    return Covariate(name, tuple(levels.tolist()), tuple((counts / counts.sum()).tolist()))


def matched(covariates: Sequence[Covariate], cells: Cells) -> list[NDArray[Any]]:
    """Return the cells of a fit's covariates: by name, or by position if either has no names."""
    wanted, given, columns = [c.name for c in covariates], list(cells), list(cells.values())
    unnamed = any(names == list(map(str, range(len(names)))) for names in (wanted, given))
    by_position = unnamed and len(wanted) == len(given)
    places = range(len(given)) if by_position else match_names(wanted, given)
    if absent := [repr(name) for name, j in zip(wanted, places, strict=True) if j < 0]:
        raise ValueError(f"covariates lacks {listing(absent)}, which the fit was adjusted for.")
    return [_as_fitted(c, columns[j]) for c, j in zip(covariates, places, strict=True)]


def _as_fitted(covariate: Covariate, cells: NDArray[Any]) -> NDArray[Any]:
    """Return a category's cells in the fit's spelling, and a number's as they are."""
    if not covariate.levels:
        return cells
    levels, inverse = np.unique(as_levels(cells), return_inverse=True)
    return np.array(respelled(levels, covariate.levels))[inverse]


class Design:
    """The regression's columns, made for some rows at a time.

    `owners` says which covariate each column belongs to.
    """

    def __init__(self, covariates: Sequence[Covariate], columns: Sequence[NDArray[Any]]) -> None:
        self.covariates, self.columns = tuple(covariates), columns
        self.owners = np.repeat(range(len(covariates)), [len(c.center) for c in covariates])

    def __getitem__(self, rows: Any) -> Floats:
        pairs = zip(self.covariates, self.columns, strict=True)
        return np.hstack([covariate.encode(cells[rows]) for covariate, cells in pairs])
