"""Transforms of a table's values: the logarithm, asinh, and normalising each row."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats, column_quantiles, row_blocks
from bfemjax.preprocessing.containers import Changed, SparseRows, mapped, settled
from bfemjax.runtime.messages import listing

TRANSFORMS = ("log", "asinh")

_MIN_COUNTED_COLUMNS = 50
# A long tail is this many times as wide as the other. Gaussian groups seldom reach three.
_LONG = 8
# From about here, log(1 + x) is a logarithm.
_LARGE = 5

# For each kind, what is done to a row, and what a row is like if that cannot be done.
_KINDS = {
    "length": ("unit length", "all zero"),
    "mean": ("a mean of one", "of a mean that is not positive"),
    "snv": ("a mean of zero and unit deviation", "constant"),
}
NORMALIZATIONS = tuple(_KINDS)
_ROUNDS = 4


def are_counts(rows: NDArray[Any]) -> bool:
    """Tell whether some rows hold only whole numbers that are not negative."""
    rows = np.nan_to_num(rows)
    return bool((rows >= 0).all() and (rows == np.round(rows)).all())


def row_totals(values: Any) -> Floats:
    """Return each row's sum, without its missing values."""
    return np.concatenate([np.nansum(values[rows], 1, float) for rows in row_blocks(*values.shape)])


def take_log(values: Any, total: float) -> Any:
    """Return log(1 + x), after scaling each row to sum to `total` unless that is 0."""
    if not isinstance(values, SparseRows):
        return mapped(values, partial(_log, total=total))
    matrix = values.matrix.astype(float)
    if total:
        matrix.data *= _factors(row_totals(values), total).repeat(np.diff(matrix.indptr))
    matrix.data = _log(matrix.data, 0)
    return SparseRows(matrix)


def _log(block: NDArray[Any], total: float) -> Floats:
    if (block < 0).any():
        raise ValueError(
            "The table has negative values, so its logarithm cannot be taken. Fit it with "
            'transform="asinh", or --asinh.'
        )
    block = np.array(block, float)
    if total:
        block *= _factors(np.nansum(block, 1), total)[:, None]
    return np.asarray(np.log1p(block, out=block))


def _factors(sums: Floats, total: float) -> Floats:
    return total / np.where(sums > 0, sums, 1)


def find_cofactors(rows: NDArray[Any]) -> Floats:
    """Return, for each column, the size below which asinh(x / c) stays straight.

    Negative values are noise, which must not be split at zero, so c is twice their deviation.
    Without them it is the lower quartile of the values that are not zero.
    """
    sizes = np.abs(np.nan_to_num(rows, nan=0.0))
    noise = 3 * _quantile_of_positive(np.where(rows < 0, sizes, 0), 0.5)
    low = _quantile_of_positive(sizes, 0.25)
    cofactors = np.where(np.count_nonzero(rows < 0, axis=0) >= 5, noise, low)
    return np.where(cofactors > 0, cofactors, np.median(cofactors[cofactors > 0].tolist() or 1.0))


def _quantile_of_positive(sizes: NDArray[Any], share: float) -> Floats:
    counts = np.count_nonzero(sizes, axis=0)
    places = np.minimum(len(sizes) - counts + (share * counts).astype(int), len(sizes) - 1)
    return np.take_along_axis(np.sort(sizes, axis=0), places[None], 0)[0].astype(float)


def take_asinh(values: Any, cofactors: Floats) -> Any:
    """Return asinh(x / c), which keeps a sparse table sparse."""
    if not isinstance(values, SparseRows):
        return mapped(values, lambda block: np.arcsinh(block / cofactors))
    matrix = values.matrix.astype(float)
    matrix.data = np.arcsinh(matrix.data / cofactors[matrix.indices])
    return SparseRows(matrix)


def transform_advice(rows: NDArray[Any]) -> str | None:
    """Name the transform that some of a table's rows seem to need, if any."""
    if _are_raw_counts(rows):
        return (
            "These look like raw counts, so the rows' totals and a few large columns will decide "
            'the clusters. Pass transform="log", or --log, to normalise them.'
        )
    if not _are_skewed(rows):
        return None
    name = "log" if np.nanmin(rows) >= 0 and np.nanmedian(rows) >= _LARGE else "asinh"
    return (
        "Many columns are strongly skewed, so their long tails will decide the clusters. "
        f'Pass transform="{name}", or --{name}.'
    )


def advice_after_log(rows: NDArray[Any]) -> str | None:
    """Say so if rows are still skewed after log(1 + x), as small values such as shares are."""
    if not _are_skewed(rows):
        return None
    return (
        "Many columns are still strongly skewed, since log(1 + x) hardly changes small values. "
        'Pass transform="asinh", or --asinh, in its place.'
    )


def _are_raw_counts(rows: NDArray[Any]) -> bool:
    """Pixels and scores are whole numbers too, but counts have a long tail."""
    if rows.shape[1] < _MIN_COUNTED_COLUMNS or not are_counts(rows):
        return False
    positive = rows[rows > 0]
    return bool(len(positive) and positive.max() >= 8 * float(np.median(positive)))


def _are_skewed(rows: NDArray[Any]) -> bool:
    """Tell whether a third of the columns thin out steadily upwards.

    A far group makes only one long step. A cytometer's scatter channels are never skewed, and can
    outnumber its markers. Zeros often say that nothing was measured, so they are left out.
    """
    rows = np.where(rows == 0, np.nan, rows)
    with np.errstate(over="ignore"):
        steps = np.diff(column_quantiles(rows, [0.01, 0.05, 0.15, 0.5, 0.85, 0.95, 0.99]), axis=0)
    lower = steps[:3]
    upper = steps[:2:-1]
    long = (upper[:2] / _LONG > lower[:2]).all(0) & (upper.sum(0) / 3 > lower.sum(0))
    # A column that is mostly at its floor says nothing of its shape.
    return bool(3 * np.count_nonzero(long & (lower[2] > 0)) >= rows.shape[1])


class Unscalable(ValueError):
    """Some `rows` cannot be normalised."""

    def __init__(self, kind: str, rows: NDArray[np.int64]) -> None:
        self.kind = kind
        self.rows = rows
        super().__init__(self.naming([f"row {row}" for row in rows], " (counting from 0)"))

    def naming(self, names: list[str], counted: str = "") -> str:
        """Return the message, with these names for the rows."""
        goal, fault = _KINDS[self.kind]
        return (
            f"A row that is {fault} cannot be scaled to {goal}: {listing(names)}{counted}. "
            "Remove such rows, or normalise in another way."
        )


@pickled_as("_Normalization")
class Normalization(NamedTuple):
    """A way to scale rows, with each column's mean and mean square once that is done.

    Those say how much of a row its missing values hide: a spectrum without its peak is not a faint
    one. `offset` and `factor` are those of a typical row.
    """

    kind: str
    means: Floats
    squares: Floats
    offset: float = 0.0
    factor: float = 1.0

    @property
    def note(self) -> str:
        """What it does, in a sentence."""
        return f"Scaled each row to {_KINDS[self.kind][0]}."

    def measure(self, block: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return each row's offset and factor. The factor is not positive if there is none."""
        seen = ~np.isnan(block)
        x = np.nan_to_num(block).astype(float)
        counts = seen.sum(1)
        offsets = np.zeros(len(x))
        # So that the squares neither overflow nor vanish.
        unit = np.abs(x).max(1)
        with np.errstate(all="ignore"):
            x /= unit[:, None]
            if self.kind == "length":
                factors = np.sqrt(np.square(x).sum(1) / (seen @ self.squares))
            elif self.kind == "mean":
                factors = x.sum(1) / (seen @ self.means)
            else:
                means = x.sum(1) / counts
                usual = seen @ self.means / counts
                variances = np.square((x - means[:, None]) * seen).sum(1) / counts
                factors = np.sqrt(variances / (seen @ self.squares / counts - usual**2))
                offsets = means - factors * usual
        return offsets * unit, np.where(np.isfinite(factors) & (factors > 1e-12), factors * unit, 0)

    def of_block(self, block: NDArray[Any]) -> Floats:
        """Return rows scaled, with missing values for those that cannot be."""
        offsets, factors = self.measure(block)
        return np.asarray(
            (block - offsets[:, None]) / np.where(factors > 0, factors, np.nan)[:, None]
        )

    def apply(self, values: Any) -> Any:
        """Return a table scaled. A row with too few values to scale becomes all missing."""
        offsets, factors = np.empty((2, len(values), 1))
        refused = np.zeros(len(values), bool)
        for rows in row_blocks(*values.shape):
            block = values[rows]
            offsets[rows, 0], factors[rows, 0] = self.measure(block)
            refused[rows] = (factors[rows, 0] == 0) & ((~np.isnan(block)).sum(1) > self._too_few)
        if refused.any():
            raise Unscalable(self.kind, np.flatnonzero(refused))
        factors[factors == 0] = np.nan

        def from_rows(block: NDArray[Any], rows: Any) -> Floats:
            return np.asarray((block - offsets[rows]) / factors[rows])

        def from_columns(block: NDArray[Any], _: slice) -> Floats:
            return from_rows(block, slice(None))

        return settled(Changed(values, from_rows, values.shape, from_columns))

    @property
    def _too_few(self) -> int:
        """A row needs more values than this to be scaled at all."""
        return int(self.kind == "snv")


def learn_normalization(kind: str, rows: Floats) -> Normalization:
    """Learn a normalised row's usual shape from some rows. Missing values take a few rounds."""
    n_columns = rows.shape[1]
    if n_columns < 2:
        raise ValueError("normalize needs at least two columns of numbers, or nothing is left.")
    flat = np.full(n_columns, 1.0)
    found = _settled(kind, flat * (kind != "snv"), flat)
    for _ in range(_ROUNDS):
        scaled = found.of_block(rows)
        counts = (~np.isnan(scaled)).sum(0)
        means, squares = (
            np.where(counts > 0, np.nansum(powers, 0) / np.maximum(counts, 1), last)
            for powers, last in ((scaled, found.means), (scaled**2, found.squares))
        )
        found = _settled(kind, means, squares)
    offset, factor = np.median(found.measure(rows), axis=1)
    return found._replace(offset=offset, factor=factor or 1.0)


def _settled(kind: str, means: Floats, squares: Floats) -> Normalization:
    """Return moments that hold exactly for a row without missing values."""
    if kind == "length":
        return Normalization(kind, means, squares / squares.sum())
    if kind == "mean":
        return Normalization(kind, means / means.mean(), squares)
    return Normalization(kind, means - means.mean(), squares / squares.mean())
