"""Partitions of the same rows: numbering their clusters, and comparing them."""

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats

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


def contingency(a: Labels, b: Labels, weights: Floats | None = None) -> Floats:
    """Return the weight of rows for each pair of clusters in two partitions."""
    height = int(a.max()) + 1
    width = int(b.max()) + 1
    counts = np.bincount(a.astype(int) * width + b, weights, height * width)
    return counts.reshape(height, width).astype(float)


def agreement(a: Labels, b: Labels, weights: Floats) -> float:
    """Return the adjusted Rand index of two partitions, as for a very large table."""
    joint = contingency(a, b, weights / weights.sum())
    both, first, second = (np.square(part).sum() for part in (joint, joint.sum(1), joint.sum(0)))
    room = (first + second) / 2 - first * second
    return float((both - first * second) / room) if room > 1e-12 else 1.0
