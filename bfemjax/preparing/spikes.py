"""Spikes: a cell that is far from what the rest of its row predicts, in an ordinary row."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, column_quantiles, leading_axes

_REFERENCE_ROWS = 256
_AXES = 8
_ROUNDS = 4
# Deviations from which a residual may be a spike, and at which one is clipped while learning.
_FAR, _TAME = 10.0, 3.0
# The 10% and 90% points of a Gaussian are this many deviations apart.
_WIDTH = 2.56
# This many rows with a far cell in one column may be a group, and the column its marker.
_COMPANY = 5
# Past this, rounding would leak into the row's other cells, and the cell is far in any case.
_CEILING = 1e9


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
        """Return rows in each column's own units, with gaps at zero."""
        with np.errstate(over="ignore"):
            z = ((block - self.center) / self.unit).clip(-_CEILING, _CEILING)
        z[np.isnan(z)] = 0
        return np.asarray(z)

    def heights(self, block: NDArray[Any], least: float) -> Floats:
        """Return the residuals over `least` that stand alone in their rows, and zeros elsewhere.

        The largest is taken out in turn, with all that it leaks into the others along the axes.
        """
        z, heights = self.standardize(block), np.zeros(block.shape)
        residuals, scales = z - z @ self.axes @ self.axes.T, ~np.isnan(block) / self.spread
        rows, kept = np.arange(len(z)), np.maximum(1 - np.square(self.axes).sum(1), 1e-9)
        for _ in range(min(1 + block.shape[1] // 20, 3)):
            sizes = np.abs(residuals[rows]) * scales[rows]
            going = sizes.max(1) > least
            rows, sizes = rows[going], sizes[going]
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
    sizes, limit = sizes[sizes > 0], _FAR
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
    z, gaps = rule.standardize(rows), np.isnan(rows)
    tame, count = z.clip(-_TAME, _TAME), min(_AXES, int(watched.sum()) // 4, len(rows) // 16)
    for _ in range(_ROUNDS):
        axes = leading_axes(tame, count)
        scores = tame @ axes
        # An axis whose variance comes from a few rows has followed their spikes.
        shared = _location_and_spread(scores)[1] > 0.6 * scores.std(0)
        axes = axes[:, shared]
        fitted = scores[:, shared] @ axes.T
        _, spread = _location_and_spread(np.where(gaps, np.nan, z - fitted))
        tame = fitted + (z - fitted).clip(-_TAME * spread, _TAME * spread)
    # A column that the others give exactly, such as their sum, is off by its rounding alone.
    spread = np.where(np.isfinite(unit), np.maximum(spread, 0.01), np.inf)
    return rule._replace(axes=axes, spread=spread)


def _location_and_spread(rows: Floats) -> tuple[Floats, Floats]:
    """Return each column's median and a deviation that a tenth of far cells cannot stretch."""
    low, center, high = np.nan_to_num(column_quantiles(rows, [0.1, 0.5, 0.9]))
    return center, (high - low) / _WIDTH
