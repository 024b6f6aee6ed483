"""`missing="model"`: the search runs on filled rows, and labels integrate over the gaps."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.engine.placement import blank_like
from bfemjax.engine.schedule import Engine
from bfemjax.engine.threads import in_parallel
from bfemjax.preparing import gaps
from bfemjax.preparing.table import Table

_SAMPLE_ROWS = 1024
_DONORS = 5
# A row's weight is its share of values to this power, so that filled cells shape the fit less.
_TRUST = 3


def fill(table: Table, engine: Engine, scale: bool, seed: int) -> Table:
    """Model the gaps, and fill those of the rows to fit. Rows with fewer values weigh less."""
    rows = table.fitted
    seen, sums, n_gaps = np.empty(len(rows.weights)), np.zeros((2, rows.values.shape[1])), 0
    for block in row_blocks(*rows.values.shape):
        values, own = rows.values[block], rows.weights[block]
        missing = np.isnan(values)
        seen[block] = 1 - missing.mean(1)
        sums += own @ ~missing, own @ np.where(missing, 0, values)
        n_gaps += int(np.count_nonzero(missing))
    counts, totals = engine.total(sums)
    if rows.levels is not None:
        # The categories that a row has count among its values.
        n_numbers, n_categories = len(counts), len(rows.levels.columns)
        seen = (seen * n_numbers + rows.levels.indicators.sum(1)) / (n_numbers + n_categories)
    elif np.count_nonzero(counts) < 2:
        raise ValueError("Y has values in fewer than two columns. There is nothing to cluster.")
    rows = replace(rows, weights=rows.weights * (seen > 0))
    sample = engine.draw(replace(rows, known=None), _SAMPLE_ROWS, seed)
    means = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    model = gaps.estimate(sample.rows.values, sample.rows.weights, means)
    if not engine.total(n_gaps):
        return replace(table, gaps=model)

    donors = _Donors(model, sample.rows.values, scale)
    places = np.full(len(seen), -1)
    places[sample.index] = np.arange(len(sample.rows.weights))[sample.mine]
    filled = blank_like(rows.values, np.result_type(rows.values.dtype, np.float32))

    def visit(block: slice) -> None:
        filled[block] = donors.fill(rows.values[block], places[block])

    list(in_parallel(visit, row_blocks(len(seen), max(len(means), _SAMPLE_ROWS))))
    weights = rows.weights * seen**_TRUST
    weights *= np.divide(*engine.total([rows.weights.sum(), weights.sum()]))
    fitted = replace(rows, values=filled, weights=weights)
    return replace(table, fitted=fitted, gapped=rows, gaps=model)


class _Donors:
    """Fills a row's gaps about the mean of its nearest rows, since one Gaussian blurs clusters."""

    def __init__(self, model: gaps.Gaps, values: NDArray[Any], scale: bool) -> None:
        spreads = np.sqrt(model.noise + np.square(model.loadings).sum(1))
        self.model, self.offsets = model, model.fill(values) - model.mean
        self.units = np.where(scale & (spreads > 0), spreads, spreads.max() or 1)
        self.points = (self.offsets / self.units).astype(np.float32)
        self.squares = np.square(self.points)
        # Filled cells lack their noise. Rows with many would seem near to all, and offer little.
        self.penalties = 2 * np.isnan(values) @ (model.noise / self.units**2)

    def fill(self, values: NDArray[Any], places: NDArray[np.int64]) -> Floats:
        """Fill some rows. `places` says which donor each one is, or −1."""
        filled = np.array(values, float)
        gapped = np.flatnonzero(np.isnan(filled).any(1))
        rows, places, seen = filled[gapped], places[gapped], ~np.isnan(filled[gapped])
        z = np.where(seen, (rows - self.model.mean) / self.units, 0).clip(-1e9, 1e9).astype("f4")
        distances = seen @ self.squares.T - 2 * z @ self.points.T + self.penalties
        distances[places >= 0, places[places >= 0]] = np.inf
        count = max(min(_DONORS, len(self.points) // _DONORS), 1)
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        local = sum(self.offsets[column] for column in nearest.T) / count
        filled[gapped] = np.where(seen, rows, self.model.fill(rows - local) + local)
        return filled
