"""Codes for a missing value, such as 99 or −999: one far value that repeats exactly."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats

# A column may have this many codes at each end, as with 98 for "unsure" and 99 for "refused".
_DEPTH = 3
# Within a column, a code repeats this often. Among counts, two equal extremes are chance.
_REPEATS = 3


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
    low, high = -_ordinary_end(np.sort(-rows, axis=0)), _ordinary_end(np.sort(rows, axis=0))
    far = (rows < low) | (rows > high)
    # A row that is far in most of its cells is wild, or of another group.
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
    counts, places = (~np.isnan(ordered)).sum(0), np.arange(len(ordered) - 1)[:, None]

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
