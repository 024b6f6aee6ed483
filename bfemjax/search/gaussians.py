"""Many Gaussian groups of unequal sizes, found by cutting too finely and merging by likelihood.

A graph joins small groups into one community, and k-means spends its centres on the large ones.
The classification likelihood does neither: cutting a Gaussian lowers it, at any size.
"""

import numpy as np

from bfemjax.basics.blocks import GROUP_ROWS, Floats
from bfemjax.engine.kmeans import Labels, Points, best_kmeans, renumber

_MOST_PIECES = 8
_ITERATIONS = 3


def regroup(x: Floats, weights: Floats, communities: Labels, seed: int, k: int = 0) -> Labels:
    """Return up to `k` groups, or without it as many as are worth their parameters."""
    white = _whitened(x, weights, communities)
    labels = _cut_up(white, weights, communities, seed)
    # Twice AIC's price for a group, because the pieces were cut to differ.
    price = 2 * (x.shape[1] + 1)
    # Two mixed pieces can settle on one group, so merging goes on after the rows have moved.
    for penalty in (price, np.inf if k else price):
        labels = _merge(white, weights, labels, max(k, 1), penalty)
        for _ in range(_ITERATIONS):
            labels = _reassign(white, weights, labels)
    return labels


def _means(x: Floats, weights: Floats, labels: Labels) -> tuple[Floats, Floats]:
    from scipy.sparse import csr_array

    members = csr_array((weights, (labels, np.arange(len(x)))))
    sizes = members.sum(1)
    return sizes, members @ x / sizes[:, None]


def _whitened(x: Floats, weights: Floats, labels: Labels) -> Floats:
    """Return the rows in units of the covariance that their groups share."""
    residuals = x - _means(x, weights, labels)[1][labels]
    variances, axes = np.linalg.eigh((residuals.T * weights) @ residuals / weights.sum())
    return np.asarray(x @ (axes / np.sqrt(np.maximum(variances, 1e-9 * x.var()))))


def _cut_up(x: Floats, weights: Floats, labels: Labels, seed: int) -> Labels:
    """Cut each group into pieces by k-means."""
    pieces = _MOST_PIECES * labels.astype(int)
    for group in range(labels.max() + 1):
        rows = np.flatnonzero(labels == group)
        if (count := min(len(rows) // (GROUP_ROWS // 2), _MOST_PIECES)) > 1:
            pieces[rows] += best_kmeans(Points(x[rows], weights[rows]), count, seed, 1)
    return renumber(pieces)


def _merge(x: Floats, weights: Floats, labels: Labels, least: int, penalty: float) -> Labels:
    """Merge in turn the two groups whose union loses least, while that is under the penalty."""
    (sizes, means), homes = _means(x, weights, labels), np.arange(labels.max() + 1)
    costs = np.array([_costs(sizes, means, group) for group in homes])
    for _ in range(len(homes) - least):
        kept, gone = divmod(int(costs.argmin()), len(costs))
        if costs[kept, gone] > penalty:
            break
        means[kept] = np.average(means[[kept, gone]], 0, sizes[[kept, gone]])
        sizes[kept], sizes[gone] = sizes[kept] + sizes[gone], 0
        homes[homes == gone] = kept
        costs[kept] = costs[:, kept] = _costs(sizes, means, kept)
        costs[gone] = costs[:, gone] = np.inf
    return renumber(homes[labels])


def _costs(sizes: Floats, means: Floats, group: int) -> Floats:
    """Return the classification log-likelihood that is lost by joining a group to each other."""
    from scipy.special import xlogy

    size, unions = sizes[group], sizes + sizes[group]
    spread = size * sizes / unions * np.square(means - means[group]).sum(1) / 2
    entropy = xlogy(unions, unions) - xlogy(sizes, sizes) - xlogy(size, size)
    return np.where((sizes > 0) & (np.arange(len(sizes)) != group), spread - entropy, np.inf)


def _reassign(x: Floats, weights: Floats, labels: Labels) -> Labels:
    """Move each row to its most probable group."""
    sizes, means = _means(x, weights, labels)
    return renumber((x @ means.T + np.log(sizes) - np.square(means).sum(1) / 2).argmax(1))
