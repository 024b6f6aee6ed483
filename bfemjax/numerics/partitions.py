"""Partitions of the same rows: numbering their clusters, and comparing them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats

Labels = NDArray[np.integer]


def by_appearance(labels: Labels) -> Labels:
    """Number clusters by first appearance, so that equal partitions have equal labels."""
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return np.argsort(np.argsort(first)).astype(np.int16)[labels]


def match_known(labels: Labels, known: Labels, weights: Floats, n_clusters: int) -> Labels:
    """Renumber clusters to agree as far as they can with the rows whose cluster is known."""
    from scipy.optimize import linear_sum_assignment

    clusters = np.arange(n_clusters)[:, None]
    overlap = (known == clusters) @ ((labels == clusters) * weights).T
    partners = linear_sum_assignment(overlap, maximize=True)[1]
    return np.asarray(np.argsort(partners)[labels], np.int16)


def contingency(
    a: Labels, b: Labels, weights: Floats | None = None, shape: tuple[int, int] | None = None
) -> Floats:
    """Return the weight of rows for each pair of clusters in two partitions."""
    height, width = shape or (int(a.max()) + 1, int(b.max()) + 1)
    counts = np.bincount(a.astype(int) * width + b, weights, height * width)
    return counts.reshape(height, width).astype(float)


def jaccard_indices(counts: Floats) -> Floats:
    """Return, from a contingency table, the rows in both of two clusters over those in either."""
    either = counts.sum(1, keepdims=True) + counts.sum(0) - counts
    return np.asarray(counts / np.maximum(either, 1e-300))


def agreement(a: Labels, b: Labels, weights: Floats) -> float:
    """Return the adjusted Rand index of two partitions, as for a very large table."""
    shares = contingency(a, b, weights) / weights.sum()
    in_a = np.square(shares.sum(1)).sum()
    in_b = np.square(shares.sum(0)).sum()
    return float(_adjusted(np.square(shares).sum(), in_a, in_b))


def agreements(partitions: Sequence[Labels], weights: Floats) -> Floats:
    """Return the `agreement` of every pair of partitions at once."""
    from scipy.sparse import csr_array

    sizes = [int(labels.max()) + 1 for labels in partitions]
    firsts = np.cumsum(sizes) - sizes
    clusters = np.concatenate(np.array(partitions) + firsts[:, None])
    rows = np.tile(np.arange(len(weights)), len(partitions))
    members = csr_array((np.sqrt(weights / weights.sum())[rows], (clusters, rows)))
    owners = csr_array(np.repeat(np.eye(len(sizes)), sizes, axis=1))
    together = (owners @ (members @ members.T).power(2) @ owners.T).toarray()
    alone = together.diagonal()
    return _adjusted(together, alone[:, None], alone)


def _adjusted(in_both: Floats, in_a: Floats, in_b: Floats) -> Floats:
    """Return the ARI from the shares of pairs of rows that both partitions, and each, join."""
    chance = in_a * in_b
    room = (in_a + in_b) / 2 - chance
    return np.divide(in_both - chance, room, out=np.ones_like(room), where=room > 1e-12)
