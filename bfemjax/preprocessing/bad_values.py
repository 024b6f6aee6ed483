"""Bad values, which the model treats as missing.

A code, such as 99 or −999, is one extreme value that repeats exactly. A spike is a value far from
what the rest of its row predicts, in an otherwise ordinary row.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats, column_quantiles, leading_axes

# A column may have this many codes at each end, as with 98 for "unsure" and 99 for "refused".
_DEPTH = 3
# Within a column, a code repeats this often. Among counts, two equal extremes are chance.
_REPEATS = 3

_REFERENCE_ROWS = 256
_AXES = 8
_ROUNDS = 4
# Deviations from which a residual may be a spike, and at which one is clipped while learning.
_FAR = 10.0
_TAME = 3.0
# The 10% and 90% points of a Gaussian are this many deviations apart.
_WIDTH = 2.56
# This many rows with a far cell in one column may be a group, and the column its marker.
_COMPANY = 5
# Past this, rounding would leak into the row's other cells, and the cell is far in any case.
_CEILING = 1e9


@pickled_as("_Codes")
class Codes(NamedTuple):
    """Some values, and for each the columns in which it is a code."""

    values: Floats
    columns: NDArray[np.bool_]

    def marks(self, block: NDArray[Any]) -> NDArray[np.bool_]:
        """Tell which cells hold a code."""
        found = np.zeros(block.shape, bool)
        for value, columns in zip(self.values, self.columns, strict=True):
            found |= (block == value) & columns
        return found


def find_codes(rows: Floats) -> Codes | None:
    """Find the codes in some distinct rows."""
    low = -_ordinary_end(np.sort(-rows, axis=0))
    high = _ordinary_end(np.sort(rows, axis=0))
    far = (rows < low) | (rows > high)
    # A row that is far in most of its cells is outlying, or of another group.
    far &= 2 * far.sum(1, keepdims=True) <= rows.shape[1]
    values, found = np.unique(rows[far], return_counts=True)
    codes = []
    # Zero is what a measure gives when there is nothing to measure.
    for value in values[(found > 1) & (values != 0)]:
        holders = rows == value
        counts = (holders & far).sum(0)
        # A value that makes up most of the table's far cells needs no repeats in any one column.
        repeats = counts.max() >= _REPEATS or 2 * counts.sum() > found.sum()
        # One that is mostly ordinary, such as a limit of detection, is a value like the others.
        if repeats and 2 * counts.sum() > holders.sum():
            codes.append(value)
    if not codes:
        return None
    distances = np.maximum(low - np.c_[codes], np.c_[codes] - high)
    return Codes(np.array(codes), (distances > (high - low) / 2) & (high > low))


def _ordinary_end(ordered: Floats) -> Floats:
    """Return each sorted column's largest value, but for a few that lie far above the rest.

    Far is a step as wide as all the values below it, and over three times the steps among them.
    """
    counts = (~np.isnan(ordered)).sum(0)
    places = np.arange(len(ordered) - 1)[:, None]

    def at(array: NDArray[Any], index: Any) -> NDArray[Any]:
        return np.take_along_axis(array, np.clip(index, 0, len(array) - 1)[None], 0)[0]

    with np.errstate(over="ignore"):
        steps = np.diff(ordered, axis=0)
        # From the tenth part on, since the other end may have codes of its own.
        widths = ordered[:-1] - at(ordered, counts // 10)
    ranks = np.cumsum(steps > 0, axis=0)
    n_below = ranks - 1 - at(ranks - (steps > 0), counts // 10)
    breaks = (steps >= widths) & (steps / 3 * n_below > widths)
    # Two values say nothing of the usual step, unless they stand for no and yes.
    breaks &= (n_below > 1) | (widths == 1)
    breaks &= (2 * places >= counts) & (ranks[-1] - ranks < _DEPTH)
    # A column that is mostly zero holds counts, and those have far values by nature.
    breaks &= 2 * (ordered == 0).sum(0) < counts
    return np.asarray(at(ordered, np.where(breaks.any(0), breaks.argmax(0), counts - 1)))


@pickled_as("_Spikes")
class Spikes(NamedTuple):
    """The axes along which standardised columns vary together, and the spread about those.

    A residual over `limit` spreads is a spike, in the columns that are `watched`.
    """

    center: Floats
    unit: Floats
    axes: Floats
    spread: Floats
    watched: NDArray[np.bool_]
    limit: Floats

    def marks(self, block: NDArray[Any]) -> NDArray[np.bool_]:
        """Tell which cells are spikes."""
        heights = self.heights(block, float(self.limit))
        return np.asarray((heights > self.limit) & self.watched)

    def standardize(self, block: NDArray[Any]) -> Floats:
        """Return rows in each column's own units, with missing values at zero."""
        with np.errstate(over="ignore"):
            z = ((block - self.center) / self.unit).clip(-_CEILING, _CEILING)
        z[np.isnan(z)] = 0
        return np.asarray(z)

    def heights(self, block: NDArray[Any], least: float) -> Floats:
        """Return the residuals over `least` that stand alone in their rows, and zeros elsewhere.

        The largest is taken out in turn, with all that it leaks into the others along the axes.
        """
        z = self.standardize(block)
        heights = np.zeros(block.shape)
        residuals = z - z @ self.axes @ self.axes.T
        scales = ~np.isnan(block) / self.spread
        rows = np.arange(len(z))
        kept = np.maximum(1 - np.square(self.axes).sum(1), 1e-9)
        for _ in range(min(1 + block.shape[1] // 20, 3)):
            sizes = np.abs(residuals[rows]) * scales[rows]
            going = sizes.max(1) > least
            rows = rows[going]
            sizes = sizes[going]
            # A spike leaks into quiet columns, but is largest in its own on this scale.
            columns = ((sizes > least) * np.abs(residuals[rows]) / kept**0.5).argmax(1)
            heights[rows, columns] = sizes[np.arange(len(rows)), columns]
            leaks = -self.axes[columns] @ self.axes.T
            leaks[np.arange(len(rows)), columns] += 1
            residuals[rows] -= (residuals[rows, columns] / kept[columns])[:, None] * leaks
        rest = (np.abs(residuals[rows]) * scales[rows]).max(1)
        heights[rows[rest > max(least, _FAR)]] = 0
        return heights


def find_spikes(rows: Floats) -> Spikes | None:
    """Learn from some distinct rows what a spike is, if they have any."""
    rule = _learn(rows[:: -(-len(rows) // _REFERENCE_ROWS)])
    heights = rule.heights(rows, _FAR / 2)
    # Spikes fall anywhere. A column with more than its share marks a group, or has a long tail.
    counts = (heights > _FAR).sum(0)
    usual = np.median(counts[rule.watched]) if rule.watched.any() else 0
    watched = rule.watched & (counts < _COMPANY + 2 * usual)
    sizes = heights[:, watched]
    sizes = sizes[sizes > 0]
    limit = _FAR
    while beyond := np.count_nonzero(sizes > limit):
        # A tail has more cells just under any limit than over it.
        if 2 * np.count_nonzero((sizes > limit / 2) & (sizes <= limit)) < beyond:
            return rule._replace(watched=watched, limit=np.array(limit))
        limit *= 2**0.5
    return None


def _learn(rows: Floats) -> Spikes:
    """Fit a few principal axes, with each cell held to within a few spreads of its prediction."""
    center, unit = _location_and_spread(rows)
    # A column of counts, or of mostly one value, has far cells by nature.
    watched = (unit > 0) & ((rows == 0).mean(0) < 0.1)
    unit = np.where(unit > 0, unit, np.inf)
    rule = Spikes(center, unit, np.zeros((len(unit), 0)), unit, watched, np.array(_FAR))
    z = rule.standardize(rows)
    missing = np.isnan(rows)
    tame = z.clip(-_TAME, _TAME)
    count = min(_AXES, int(watched.sum()) // 4, len(rows) // 16)
    for _ in range(_ROUNDS):
        axes = leading_axes(tame, count)
        scores = tame @ axes
        # An axis whose variance comes from a few rows has followed their spikes.
        shared = _location_and_spread(scores)[1] > 0.6 * scores.std(0)
        axes = axes[:, shared]
        fitted = scores[:, shared] @ axes.T
        _, spread = _location_and_spread(np.where(missing, np.nan, z - fitted))
        tame = fitted + (z - fitted).clip(-_TAME * spread, _TAME * spread)
    # A column that the others give exactly, such as their sum, is off by its rounding alone.
    spread = np.where(np.isfinite(unit), np.maximum(spread, 0.01), np.inf)
    return rule._replace(axes=axes, spread=spread)


def _location_and_spread(rows: Floats) -> tuple[Floats, Floats]:
    """Return each column's median and a deviation that a tenth of far cells cannot stretch."""
    low, center, high = np.nan_to_num(column_quantiles(rows, [0.1, 0.5, 0.9]))
    return center, (high - low) / _WIDTH
