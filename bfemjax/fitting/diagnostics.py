"""Diagnostics for clusters that have a trivial cause.

The causes are one column's values, the rows' overall size, and rows with too many missing values.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.density import infer
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import blocks_of, responsibilities
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.partitions import contingency
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import column_label, listing
from bfemjax.runtime.session import Runtime
from bfemjax.search.subsample import MOST_CODES

_CHECKED_ENTRIES = 2**19
# The share of a blind guess's errors that may be left: by a column's value, and by a row's size.
_MISSES = 0.02
_SIZE_MISSES = 0.2
# With fewer columns, a row's mean or length mostly reflects its cluster, and not a nuisance.
_LEAST_COLUMNS = 8

_SAMPLE_ROWS = 1024
# A row is uninformative if its missing values hide more than this share of what separates the
# clusters.
_MOST_HIDDEN = 0.5


def on_trivial_clusters(fit: Fit, table: PreparedTable) -> tuple[str, ...]:
    """Say if the clusters only repeat a column, or follow the rows' mean or length."""
    rows = table.everything
    if rows.levels is not None:
        return ()
    shown = np.flatnonzero(rows.weights * ~fit.outliers)
    shown = shown[:: len(shown) * len(fit.center) // _CHECKED_ENTRIES + 1]
    values = np.asarray(rows.values[shown])
    labels = fit.labels[shown]
    if names := [column_label(rows.names, j) for j in _deciding_columns(values, labels)]:
        return (
            f"These clusters only repeat the values of column{'s' * (len(names) > 1)} "
            f"{listing(names)}. If that is a code or a flag and not a measure, leave it out.",
        )
    if fit.normalization or fit.log_total or len(fit.center) < _LEAST_COLUMNS:
        return ()
    return _on_size(np.where(np.isnan(values), fit.center, values), labels)


def _on_size(values: Floats, labels: NDArray[np.int64]) -> tuple[str, ...]:
    values = values / (np.abs(values).max() or 1)
    means = values.mean(1)
    if _nearly_gives(means, labels):
        measure = "overall mean"
        kind = "mean" if (means > np.abs(values).mean(1) / 2).all() else "snv"
    elif _nearly_gives(np.linalg.norm(values, axis=1), labels):
        measure = kind = "length"
    else:
        return ()
    return (
        f"The rows' {measure} alone nearly gives these clusters. If it means nothing, as "
        f'brightness often does, pass normalize="{kind}", or --normalize {kind}.',
    )


def _nearly_gives(sizes: Floats, labels: NDArray[np.int64]) -> bool:
    """Tell whether cutting the rows in order of size gives nearly all of them their cluster."""
    clusters, counts = np.unique(labels, return_counts=True)
    order = np.argsort([np.median(sizes[labels == cluster]) for cluster in clusters])
    guesses = np.repeat(clusters[order], counts[order])
    wrong = np.count_nonzero(guesses != labels[np.argsort(sizes)])
    # Rows of one size are ordered by rounding, or by their place in the table.
    return bool(np.ptp(sizes) > 1e-5 and wrong < _SIZE_MISSES * (len(labels) - counts.max()))


def _deciding_columns(values: NDArray[Any], labels: NDArray[np.int64]) -> list[int]:
    """Return the few-valued columns whose value alone gives the cluster of nearly every row."""
    n_values = 1 + (np.diff(np.sort(values.astype(float), axis=0), axis=0) > 0).sum(0)
    deciding = []
    for column in np.flatnonzero(n_values <= min(MOST_CODES, len(values) / 5)):
        seen = ~np.isnan(values[:, column].astype(float))
        if not seen.any():
            continue
        counts = contingency(np.unique(values[seen, column], return_inverse=True)[1], labels[seen])
        # Guessing the largest cluster for every row is the mark to beat.
        wrong = seen.sum() - counts.max(1).sum()
        if wrong < _MISSES * (seen.sum() - counts.sum(0).max()):
            deciding.append(int(column))
    return deciding


def without_uninformative_rows(
    table: PreparedTable, fit: Fit, runtime: Runtime, seed: int
) -> PreparedTable | None:
    """Return the table with no weight on uninformative rows, if they make up most of a cluster.

    Such rows are all filled towards one place between the clusters, and can pass for another
    cluster.
    """
    rows = table.incomplete
    if rows is None or fit.n_clusters == 1:
        return None
    sample = runtime.draw(replace(rows, known=None), _SAMPLE_ROWS, seed)
    filled = sample.pick(table.fitted.values)
    labels = responsibilities(fit, filled).argmax(1)
    fitted = fit.parts or fit
    uninformative = infer(fitted, sample.rows.values).hidden > _MOST_HIDDEN
    informative = np.bincount(labels, sample.rows.weights * ~uninformative, fit.n_clusters)
    if not (2 * informative < np.bincount(labels, sample.rows.weights, fit.n_clusters)).any():
        return None
    # Too few rows would be left to define the clusters.
    if np.count_nonzero(~uninformative) < max(len(uninformative) / 4, 5 * fit.n_clusters):
        return None
    blocks = blocks_of(fit, len(rows.weights))
    hidden = np.concatenate(
        list(in_parallel(lambda b: infer(fitted, rows.values[b]).hidden, blocks))
    )
    weights = np.where(hidden > _MOST_HIDDEN, 0, table.fitted.weights)
    return replace(table, fitted=replace(table.fitted, weights=weights))
