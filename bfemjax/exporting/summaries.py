"""Each cluster's mean and spread in each column, and its count in each sample."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.clustered import Clustered
from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.model.categories import level_names

QUANTILES = (0.1, 0.9)
# Past this many cells, a cluster's quantiles are those of evenly spaced rows.
_ENTRIES = 2**24


def groups(
    n_clusters: int, labels: NDArray[np.int64], paths: NDArray[np.str_]
) -> dict[str, NDArray[np.int64]]:
    """Return the rows of each cluster, and after it those of each of its sub-clusters."""
    found = {}
    for k in range(n_clusters):
        found[str(k)] = rows = np.flatnonzero(labels == k)
        for path in sorted(set(paths[rows].tolist()), key=lambda path: (len(path), path)):
            found[path] = rows[paths[rows] == path]
    return found


def means(table: Clustered, names: list[str]) -> Iterator[list[Any]]:
    """Yield a cluster, a column, its mean and its quantiles. A level has only its share."""
    found = groups(table.fit.n_clusters, table.labels, table.fit.paths)
    for path, members in found.items():
        rows = members[table.weights[members] > 0]
        for name, own in zip(names, _describe(table, rows).T.tolist(), strict=True):
            yield [path, name, *("" if np.isnan(value) else value for value in own)]
        if table.levels is not None and len(rows):
            shares = table.levels.take(rows).shares(table.weights[rows])
            for name, share in zip(level_names(table.fit.categories), shares.tolist(), strict=True):
                yield [path, name, share, "", ""]


def _describe(table: Clustered, rows: NDArray[np.int64]) -> Floats:
    """Return each column's mean and quantiles in some rows, passing over gaps."""
    n_columns = table.values.shape[1]
    if not len(rows):
        return np.full((1 + len(QUANTILES), n_columns), np.nan)
    sums, counts = np.zeros((2, n_columns))
    for block in row_blocks(len(rows), n_columns):
        values, weights = table.values[rows[block]], table.weights[rows[block]]
        present = ~np.isnan(values)
        sums += weights @ np.where(present, values, 0)
        counts += weights @ present
    rows = rows[:: len(rows) * n_columns // _ENTRIES + 1]
    columns, spread = table.values[rows].T, np.empty((len(QUANTILES), n_columns))
    # Sorting takes several copies, so it gets a few columns at a time.
    for block in row_blocks(*columns.shape):
        own = np.ascontiguousarray(columns[block], float)
        spread[:, block] = list(_quantiles(own, table.weights[rows]))
    return np.vstack([sums / np.where(counts > 0, counts, np.nan), spread])


def _quantiles(columns: Floats, weights: Floats) -> Iterator[Floats]:
    """Yield NumPy's quantiles of each column, as if each value had its weight in copies."""
    order, each = np.argsort(columns, axis=1), np.arange(len(columns))
    ordered, copies = columns[each[:, None], order], weights / min(weights.min(), 1)
    ends = np.cumsum(copies[order] * ~np.isnan(ordered), axis=1)
    last = np.maximum((~np.isnan(ordered)).sum(1) - 1, 0)
    for share in QUANTILES:
        place = share * (ends[:, -1:] - 1)
        below, above = ((ends <= np.floor(place) + step).sum(1).clip(0, last) for step in (0, 1))
        low, high = ordered[each, below], ordered[each, above]
        yield low + (high - low) * (place[:, 0] % 1)


class Counts(NamedTuple):
    """The rows of each of the `clusters`, and of any sub-clusters, in each of the `samples`."""

    column: str
    clusters: list[str]
    samples: list[str]
    counts: NDArray[np.int64]


def count(
    column: str, cells: list[str], samples: list[str], rows: dict[str, NDArray[np.int64]]
) -> Counts:
    """Count some groups' rows by their cells. `samples` go first, even if they have no rows."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys([*samples, *cells]))}
    codes = np.fromiter(map(places.__getitem__, cells), int, len(cells))
    counts = np.array([np.bincount(codes[own], minlength=len(places)) for own in rows.values()])
    return Counts(column, list(rows), [cell or "(empty)" for cell in places], counts)
