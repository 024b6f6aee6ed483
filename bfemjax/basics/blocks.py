"""Small steps on a table's rows: blocks, repeats, samples and leading axes."""

from collections.abc import Iterator, Sequence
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
    sketch = basis.T @ rows
    squares, turn = np.linalg.eigh(sketch @ sketch.T)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1][:count]
    return np.asarray(sketch.T @ (turn[:, kept] / np.sqrt(squares[kept])))


def softmax(log_joint: Floats) -> Floats:
    """Return each row's probabilities."""
    odds = np.exp(log_joint - log_joint.max(1, keepdims=True))
    return np.asarray(odds / odds.sum(1, keepdims=True))


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Return the squared distance from each row of `a` to each row of `b`."""
    squares = np.einsum("ij,ij->i", a, a)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * a @ b.T
    return np.asarray(np.maximum(squares, 0))


def column_quantiles(rows: NDArray[Any], shares: Sequence[float]) -> Floats:
    """Return each column's values nearest to these quantiles, passing over its gaps."""
    # Gaps sort last, so the quantiles are taken among the values before them.
    ordered, counts = np.sort(rows, axis=0), (~np.isnan(rows)).sum(0)
    places = np.outer(shares, np.maximum(counts - 1, 0)).round().astype(int)
    return np.asarray(np.take_along_axis(ordered, places, 0), float)
