"""What a partition has going for it, apart from the model's own bound."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.core.categories import PRIOR
from bfemjax.engine.placement import Reduced
from bfemjax.search.leftout import Regression, whiten

# Clusters this many deviations apart overlap by about one row in a hundred.
PLAIN_GAP = 4.5
_ROWS_PER_AXIS = 10
# The neighbours of each cluster among which the least gap is sought.
_NEAREST = 3
# The variance of rows' squared distances from their cluster, as a multiple of a Gaussian's.
_MAX_TAILS = 1.3


class Evidence(NamedTuple):
    """How the clusters look in left-out coordinates.

    Attributes:
        gain: The classification log-likelihood a row of a mixture with one shared covariance,
            less that of one Gaussian. Cutting a Gaussian in two makes it negative.
        own_gain: The same with a covariance for each cluster.
        gap: The least distance between two clusters, in their own deviations along the line that
            best parts them. The halves of a Gaussian are 2.6 apart, and of a uniform cloud 3.5.
        dim: K − 1, or the rank of the rows if that is less.
    """

    gain: float
    own_gain: float
    gap: float
    dim: int


def weigh(regression: Regression, labels: Labels, total: float) -> Evidence:
    """Return the evidence for two or more clusters of rows whose weights sum to `total`."""
    present, labels = np.unique(labels, return_inverse=True)
    shares, members = regression.shares, np.eye(len(present))[labels]
    proportions = shares @ members
    dim = min(len(present) - 1, regression.x.shape[1])
    # With as many directions as the rows have, there is no subspace to be chosen.
    everything = dim == regression.x.shape[1]
    z = regression.x if everything else regression.contrasts(members)[1]
    z = whiten(z, shares)
    d = z.shape[1]
    means = (members.T * shares) @ z / proportions[:, None]
    residuals = (z - means[labels]) * np.sqrt(shares)[:, None]
    scatters = np.stack([(part := residuals[labels == k]).T @ part for k in range(len(present))])
    pooled = scatters.sum(0) + 1e-6 * np.eye(d)
    # The same prior as the chains have.
    prior = (d + 2) / total
    own = (scatters + prior * pooled) / (proportions + prior)[:, None, None]
    entropy = -proportions @ np.log(proportions)
    spread = np.linalg.solve(own, scatters).trace(0, 1, 2).sum()
    return Evidence(
        gain=float(-np.linalg.slogdet(pooled)[1] / 2 - entropy),
        own_gain=float(-(proportions @ np.linalg.slogdet(own)[1] + spread - d) / 2 - entropy),
        gap=_least_gap(means, own),
        dim=dim,
    )


def gain_with_categories(rows: Reduced, labels: Labels) -> float:
    """Return the gain of two or more clusters over one Gaussian and independent categories.

    Each level's probability leaves out the row itself. So clusters that only repeat one column
    gain nothing, where as numbers its indicators would gain without limit.
    """
    x, weights, levels, n = rows.coordinates, rows.weights, rows.levels, rows.weights.sum()
    assert levels is not None
    members = np.eye(labels.max() + 1)[labels].T * weights
    counts = np.vstack([members @ levels.indicators, weights @ levels.indicators])
    others = levels.column_totals(counts + PRIOR) - 1
    *clusters, whole = (
        counts * np.log(np.maximum(counts + PRIOR - 1, PRIOR) / others.clip(PRIOR))
    ).sum(1)
    x = x - weights @ x / n
    if x.any():
        numbers = weigh(Regression.whitening(x, weights, n), labels, n).gain
    else:
        shares = members.sum(1)[members.any(1)] / n
        numbers = shares @ np.log(shares)
    return float((sum(clusters) - whole) / n + numbers)


def _least_gap(means: Floats, covariances: Floats) -> float:
    """Return the least gap between a cluster and one of those nearest under a shared covariance."""
    white = means @ np.linalg.inv(np.linalg.cholesky(covariances.mean(0))).T
    ranks = np.square(white[:, None] - white).sum(2).argsort(1).argsort(1)
    first, second = np.nonzero(np.triu(np.minimum(ranks, ranks.T) <= _NEAREST, 1))
    offsets, gaps = means[first] - means[second], []
    for pairs in np.array_split(np.arange(len(first)), -(-len(first) // 256)):
        a, b, offset = covariances[first[pairs]], covariances[second[pairs]], offsets[pairs]
        line = np.linalg.solve(a + b, offset[..., None])
        deviations = np.sqrt(line.mT @ a @ line) + np.sqrt(line.mT @ b @ line)
        gaps.append(2 * (line[..., 0] * offset).sum(1) / np.maximum(deviations.ravel(), 1e-300))
    return float(np.concatenate(gaps).min())


def fisher_line(x: Floats, weights: Floats, first: NDArray[np.bool_]) -> Floats:
    """Return the rows' left-out places along the line that best parts the `first` from the rest."""
    shares = weights / weights.sum()
    regression = Regression.whitening(x - shares @ x, weights, len(x))
    return regression.left_out((first - shares @ first)[:, None])[:, 0]


def gap_along(places: Floats, weights: Floats, first: NDArray[np.bool_]) -> float:
    """Return how far the `first` rows lie past the rest, in the mean of their two deviations."""
    sides = np.stack([first, ~first]) * weights
    sides /= sides.sum(1, keepdims=True)
    means = sides @ places
    deviations = np.sqrt((sides * (places - means[:, None]) ** 2).sum(1))
    return float((means[0] - means[1]) / max(deviations.mean(), 1e-9))


def is_gaussian(x: Floats, labels: Labels, weights: Floats) -> bool:
    """Tell whether rows scatter about their clusters as Gaussians of one shape would, at any size.

    Clusters of real tables seldom do, and then a likelihood prefers to cut off their tails.
    """
    n, members = weights.sum(), np.eye(labels.max() + 1)[labels]
    x = x[:, : max(int(n / _ROWS_PER_AXIS), 2)]
    averages = (members.T * weights) / np.maximum(weights @ members, 1e-300)[:, None]
    z = whiten(x - (averages @ x)[labels], weights / n)
    squares, m = np.einsum("ij,ij->i", z, z), z.shape[1]
    ratios = squares / np.maximum(averages @ squares, 1e-9)[labels]
    return bool(m * (weights @ (ratios - 1) ** 2) / 2 < _MAX_TAILS * (n - m))
