"""`missing="model"`: the search runs on rows whose gaps are filled, and labels integrate over them."""

from dataclasses import replace

import numpy as np

from bfemjax import gaps
from bfemjax.engine.placement import blank_like
from bfemjax.engine.schedule import Engine
from bfemjax.engine.threads import in_parallel
from bfemjax.fitting.problem import Table
from bfemjax.inputs import row_blocks
from bfemjax.prediction import blocks_of, infer, responsibilities
from bfemjax.results import Fit

_SAMPLE_ROWS = 1024
# A row is in the dark if its gaps hide more than this share of what separates the clusters.
_DARK = 0.5


def fill(table: Table, engine: Engine, seed: int) -> Table:
    """Model the gaps, and fill those of the rows to fit. A row with no values loses its weight."""
    rows, blocks = table.fitted, list(row_blocks(*table.fitted.values.shape))
    weights, sums, n_gaps = rows.weights.copy(), np.zeros((2, rows.values.shape[1])), 0
    for block in blocks:
        values = rows.values[block]
        missing = np.isnan(values)
        weights[block] *= ~missing.all(1)
        sums += weights[block] @ ~missing, weights[block] @ np.where(missing, 0, values)
        n_gaps += np.count_nonzero(missing)
    counts, totals = engine.total(sums)
    if np.count_nonzero(counts) < 2:
        raise ValueError("Y has values in fewer than two columns. There is nothing to cluster.")
    rows = replace(rows, weights=weights)
    sample = engine.draw(replace(rows, known=None), _SAMPLE_ROWS, seed).rows
    means = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    model = gaps.estimate(sample.values, sample.weights, means)
    if not engine.total(n_gaps):
        return replace(table, gaps=model)

    filled = blank_like(rows.values, np.result_type(rows.values.dtype, np.float32))

    def visit(block: slice) -> None:
        filled[block] = model.fill(rows.values[block])

    list(in_parallel(visit, row_blocks(len(weights), max(len(means), model.rank**2))))
    return replace(table, fitted=replace(rows, values=filled), gapped=rows, gaps=model)


def without_dark_rows(table: Table, fit: Fit, engine: Engine, seed: int) -> Table | None:
    """Return the table with no weight on rows in the dark, if they make up most of some cluster.

    Such rows are all filled towards one place between the clusters, and can pass for another.
    """
    rows = table.gapped
    if rows is None or fit.n_clusters == 1:
        return None
    sample = engine.draw(replace(rows, known=None), _SAMPLE_ROWS, seed)
    filled = sample.pick(table.fitted.values)
    labels = responsibilities(fit, filled).argmax(1)
    dark = infer(fit, sample.rows.values).hidden > _DARK
    lit = np.bincount(labels, sample.rows.weights * ~dark, fit.n_clusters)
    if not (2 * lit < np.bincount(labels, sample.rows.weights, fit.n_clusters)).any():
        return None
    # Too few rows would be left to define the clusters.
    if np.count_nonzero(~dark) < max(len(dark) / 4, 5 * fit.n_clusters):
        return None
    blocks = blocks_of(fit, len(rows.weights))
    hidden = np.concatenate(list(in_parallel(lambda b: infer(fit, rows.values[b]).hidden, blocks)))
    weights = np.where(hidden > _DARK, 0, rows.weights)
    return replace(table, fitted=replace(table.fitted, weights=weights))
