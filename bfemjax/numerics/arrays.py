"""Small operations on a table's rows: blocks, duplicates, samples, axes and category columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_BLOCK_ENTRIES = 2**20
# The rows that a group needs to show in a sample, and to hold together in a graph.
GROUP_ROWS = 20


def row_blocks(n_rows: int, width: int, entries: int = _BLOCK_ENTRIES) -> Iterator[slice]:
    """Cut the rows into slices of about that many entries."""
    size = max(entries // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def count_distinct(values: Any, weights: NDArray[np.float64], enough: int) -> int:
    """Count the distinct rows that have weight, stopping at `enough`."""
    seen: set[bytes] = set()
    rows = np.flatnonzero(weights)
    for block in row_blocks(len(rows), max(values.shape[1], _BLOCK_ENTRIES // (enough + 256))):
        seen.update(_identities(values[rows[block]]))
        if len(seen) >= enough:
            return enough
    return len(seen)


def distinct_rows(values: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return where each distinct row first stands, and each row's place among those."""
    seen: dict[bytes, int] = {}
    inverse = np.array([seen.setdefault(row, len(seen)) for row in _identities(values)], int)
    return np.unique(inverse, return_index=True)[1], inverse


def some_of_each(labels: NDArray[Any], size: int, seed: int) -> NDArray[np.int64]:
    """Draw `size` rows, with enough of every group among them. Label −1 is never drawn.

    If the groups' own rows would fill over half of the sample, it is larger.
    """
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labels >= 0))
    by_group = shuffled[np.argsort(labels[shuffled], kind="stable")]
    ranks = np.arange(len(by_group)) - np.searchsorted(labels[by_group], labels[by_group])
    reserved = by_group[ranks < GROUP_ROWS]
    others = shuffled[~np.isin(shuffled, reserved)]
    return np.union1d(reserved, others[: max(size - len(reserved), size // 2)])


def few_of_each(labels: NDArray[Any], weights: Floats, seed: int) -> NDArray[np.bool_]:
    """Mark enough rows of every group, among those with weight, for it to show in a sample."""
    marked = np.zeros(len(labels), bool)
    marked[some_of_each(np.where(weights > 0, labels, -1), 0, seed)] = True
    return marked


def _identities(values: NDArray[Any]) -> Iterator[bytes]:
    for block in row_blocks(*values.shape):
        # Adding zero turns −0.0 into 0.0.
        yield from map(np.ndarray.tobytes, values[block] + 0.0)


def leading_axes(rows: Floats, count: int) -> Floats:
    """Return up to `count` leading right singular vectors, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(len(rows), min(count + 8, *rows.shape)))
    for _ in range(2):
        basis = np.linalg.qr(rows @ (rows.T @ basis))[0]
    projected = basis.T @ rows
    squares, rotation = np.linalg.eigh(projected @ projected.T)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1][:count]
    return np.asarray(projected.T @ (rotation[:, kept] / np.sqrt(squares[kept])))


def softmax(log_joint: Floats) -> Floats:
    """Return each row's probabilities."""
    odds = np.exp(log_joint - log_joint.max(1, keepdims=True))
    return np.asarray(odds / odds.sum(1, keepdims=True))


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Return the squared distance from each row of `a` to each row of `b`."""
    squares = np.einsum("ij,ij->i", a, a)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * a @ b.T
    return np.asarray(np.maximum(squares, 0))


def column_quantiles(rows: NDArray[Any], shares: Sequence[float]) -> Floats:
    """Return each column's values nearest to these quantiles, ignoring missing ones."""
    # Missing values sort last, so the quantiles are taken among the values before them.
    ordered = np.sort(rows, axis=0)
    counts = (~np.isnan(rows)).sum(0)
    places = np.outer(shares, np.maximum(counts - 1, 0)).round().astype(int)
    return np.asarray(np.take_along_axis(ordered, places, 0), float)


def only_rise(rows: Floats) -> NDArray[np.bool_]:
    """Tell which columns never fall from one row to the next, and mostly rise."""
    if len(rows) < GROUP_ROWS:
        return np.zeros(rows.shape[1], bool)
    return np.asarray((rows[1:] >= rows[:-1]).all(0) & ((rows[1:] > rows[:-1]).mean(0) > 0.5))


@dataclass(frozen=True, eq=False)
class Levels:
    """`indicators` marks the levels that each row has, and `columns` names each column's levels."""

    indicators: NDArray[np.bool_]
    columns: Mapping[str, tuple[str, ...]]

    def take(self, rows: Any) -> "Levels":
        """Return some of the rows."""
        return Levels(self.indicators[rows], self.columns)

    @property
    def sizes(self) -> list[int]:
        """Each column's number of levels."""
        return [len(levels) for levels in self.columns.values()]

    @property
    def firsts(self) -> NDArray[np.int64]:
        """Where each column's levels begin."""
        return np.cumsum(self.sizes) - self.sizes

    def column_totals(self, values: NDArray[Any]) -> Floats:
        """Return, at each level on the last axis, the sum over the levels of its column."""
        return np.add.reduceat(values, self.firsts, axis=-1, dtype=float).repeat(self.sizes, -1)

    def shares(self, weights: Floats) -> Floats:
        """Return each level's share of the rows that have no missing value in its column."""
        blocks = row_blocks(*self.indicators.shape)
        counts: Any = sum(weights[rows] @ self.indicators[rows] for rows in blocks)
        return np.asarray(counts / np.maximum(self.column_totals(counts), 1e-300))

    def evidence(self, concentrations: Floats) -> Floats:
        """Return E[log θ] summed over each row's levels, for each cluster's Dirichlet."""
        from scipy.special import digamma

        logs = digamma(concentrations) - digamma(self.column_totals(concentrations))
        return np.asarray(self.indicators @ logs.T)

    def as_numbers(self, shares: Floats) -> Floats:
        """Return centred indicators, for distances and pictures. A missing value becomes zero.

        Each is divided by the fourth root of its level's share: a compromise between no scaling, in
        which a rare level hardly counts, and unit variance, in which it counts as much as a common
        one.
        """
        centred = self.indicators - self.column_totals(self.indicators) * shares
        return np.asarray(centred / np.where(shares > 0, shares, 1) ** 0.25)


def some(levels: Levels | None, rows: Any) -> Levels | None:
    """Return some rows' categories, if there are any."""
    return None if levels is None else levels.take(rows)


def beside(numbers: NDArray[Any], levels: Levels | None) -> NDArray[Any]:
    """Return the rows' numbers, followed by the indicators of any category levels."""
    return numbers if levels is None else np.hstack([numbers, levels.indicators])
