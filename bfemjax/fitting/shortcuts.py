"""Notes on clusters that one simple thing gives away: a column's values, or the rows' size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import column_label, listing
from bfemjax.basics.partitions import contingency
from bfemjax.model.results import Fit
from bfemjax.preparing.table import Table
from bfemjax.search.recording import MOST_CODES

_CHECKED_ENTRIES = 2**19
# The share of a blind guess's errors that may be left: by a column's value, and by a row's size.
_MISSES = 0.02
_SIZE_MISSES = 0.2
# With fewer columns, a row's level or length is mostly its place, and not a nuisance.
_LEAST_COLUMNS = 8


def on_shortcuts(fit: Fit, table: Table) -> tuple[str, ...]:
    """Say if the clusters only repeat a column, or follow the rows' level or length."""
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
    levels = values.mean(1)
    if _nearly_gives(levels, labels):
        measure = "overall level"
        kind = "mean" if (levels > np.abs(values).mean(1) / 2).all() else "snv"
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
