"""Rows whose gaps hide what separates the clusters."""

from dataclasses import replace

import numpy as np

from bfemjax.engine.schedule import Engine
from bfemjax.engine.threads import in_parallel
from bfemjax.model.inference import infer
from bfemjax.model.prediction import blocks_of, responsibilities
from bfemjax.model.results import Fit
from bfemjax.preparing.table import Table

_SAMPLE_ROWS = 1024
# A row is in the dark if its gaps hide more than this share of what separates the clusters.
_DARK = 0.5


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
    fitted = fit.parts or fit
    dark = infer(fitted, sample.rows.values).hidden > _DARK
    lit = np.bincount(labels, sample.rows.weights * ~dark, fit.n_clusters)
    if not (2 * lit < np.bincount(labels, sample.rows.weights, fit.n_clusters)).any():
        return None
    # Too few rows would be left to define the clusters.
    if np.count_nonzero(~dark) < max(len(dark) / 4, 5 * fit.n_clusters):
        return None
    blocks = blocks_of(fit, len(rows.weights))
    hidden = np.concatenate(
        list(in_parallel(lambda b: infer(fitted, rows.values[b]).hidden, blocks))
    )
    weights = np.where(hidden > _DARK, 0, table.fitted.weights)
    return replace(table, fitted=replace(table.fitted, weights=weights))
