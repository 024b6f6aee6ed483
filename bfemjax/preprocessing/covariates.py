"""Covariates as the columns of a regression, and the removal of their effects from any rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats, softmax, squared_distances
from bfemjax.preprocessing.columns import MAX_LEVELS, as_levels, is_text, respelled, typed
from bfemjax.preprocessing.containers import Changed, as_frame, column_names, settled
from bfemjax.preprocessing.inputs import match_names
from bfemjax.runtime.messages import listing, warn

# Whole numbers are categories if they have this few values, or count up from 0 or 1.
_FEW_VALUES = 10
_ROWS_PER_LEVEL = 2

# Each covariate's name, or position, and its cells: numbers, or text for categories.
Cells = dict[str, NDArray[Any]]

# A new batch's offset comes from up to this many entries of its rows.
_ENTRIES = 2**22
_ITERATIONS = 10
# Nats a row by which a distant offset must beat a near one. A batch of one type fits any cluster.
_MARGIN = 0.2


@pickled_as("_Covariate")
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
    kind, cells, missing = typed(column)
    if kind == "date":
        raise ValueError(f"Covariate {name!r} holds dates. Convert it to numbers, or to text.")
    if missing.any():
        raise ValueError(
            f"Covariate {name!r} is missing or infinite in {missing.sum():,} of the rows, first in "
            f"row {missing.argmax()} (counting from 0). Fill it in, or drop those rows."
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
    wanted = [c.name for c in covariates]
    given = list(cells)
    columns = list(cells.values())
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
        self.covariates = tuple(covariates)
        self.columns = columns
        self.owners = np.repeat(range(len(covariates)), [len(c.center) for c in covariates])

    def __getitem__(self, rows: Any) -> Floats:
        pairs = zip(self.covariates, self.columns, strict=True)
        return np.hstack([covariate.encode(cells[rows]) for covariate, cells in pairs])


@pickled_as("_Effects")
class Effects(NamedTuple):
    """y = `slopes`ᵀ (a row of the design) + one of the `centers` + noise.

    Attributes:
        covariates: What the design's columns stand for.
        proportions: The share of the rows at each centre.
        axes: A map to a few coordinates in which the noise is white.
    """

    covariates: tuple[Covariate, ...]
    slopes: Floats
    centers: Floats
    proportions: Floats
    axes: Floats

    def on(self, values: Any, columns: Sequence[NDArray[Any]]) -> "Shifts":
        """Return the effects on rows with these cells. A new level gets an offset from its rows."""
        effects = self
        for index, (covariate, cells) in enumerate(zip(self.covariates, columns, strict=True)):
            if not covariate.levels:
                continue
            levels = as_levels(cells)
            if new := np.setdiff1d(levels, covariate.levels).tolist():
                warn(
                    f"Covariate {covariate.name!r} has new values, which the fit did not see: "
                    f"{listing(list(map(repr, new)))}. Each one's offset was estimated from its "
                    "own rows, which is reliable only if they are many and of several clusters."
                )
            for level in new:
                rows = np.flatnonzero(levels == level)
                rows = rows[:: len(rows) * values.shape[1] // _ENTRIES + 1]
                rest = values[rows] - Design(effects.covariates, columns)[rows] @ effects.slopes
                effects = effects._with_level(index, level, self._offset(rest))
        return Shifts(Design(effects.covariates, columns), effects.slopes)

    def _with_level(self, index: int, level: str, offset: Floats) -> "Effects":
        covariates = list(self.covariates)
        old = self.covariates[index]
        covariates[index] = old._replace(levels=(*old.levels, level), center=(*old.center, 0.0))
        end = sum(len(covariate.center) for covariate in self.covariates[: index + 1])
        average = np.array(old.center) @ self.slopes[end - len(old.center) : end]
        slopes = np.insert(self.slopes, end, average + offset, axis=0)
        return self._replace(covariates=tuple(covariates), slopes=slopes)

    def _offset(self, rows: Floats) -> Floats:
        """Return the shift that best lays some rows on the centres, in any proportions."""
        middle = self.proportions @ self.centers
        seen = ~np.isnan(rows)
        means = np.nansum(rows - middle, 0) / np.maximum(seen.sum(0), 1)
        z = np.where(seen, rows - middle, means) @ self.axes
        centers = (self.centers - middle) @ self.axes
        (near, tau), (far, other) = (_align(z, centers, start) for start in (0 * z[0], z.mean(0)))
        residuals = rows - (other if far > near + _MARGIN else tau) @ self.centers
        # As if one more row had no offset, so that a lone row is not laid exactly on a centre.
        return np.asarray(np.nansum(residuals, 0) / (seen.sum(0) + 1))


class Shifts(NamedTuple):
    """The effects on one table's rows."""

    design: Design
    slopes: Floats

    def of_rows(self, rows: Any) -> Floats:
        """Return what the covariates add to some rows."""
        return self.design[rows] @ self.slopes

    def remove(self, values: Any) -> Any:
        """Return the table without them."""

        def from_rows(block: NDArray[Any], rows: Any) -> Floats:
            return np.asarray(block - self.of_rows(rows))

        def from_columns(block: NDArray[Any], part: slice) -> Floats:
            return np.asarray(block - self.design[:] @ self.slopes[:, part])

        return settled(Changed(values, from_rows, values.shape, from_columns))


def _align(z: Floats, centers: Floats, shift: Floats) -> tuple[float, Floats]:
    """Run EM on a shift and the proportions. Return the log-likelihood a row, and τ."""
    proportions = np.full(len(centers), 1 / len(centers))
    for _ in range(_ITERATIONS):
        log_joint = np.log(proportions + 1e-12) - squared_distances(z - shift, centers) / 2
        tau = softmax(log_joint)
        shift = (z - tau @ centers).mean(0)
        proportions = tau.mean(0)
    return float(np.logaddexp.reduce(log_joint, 1).mean()), tau
