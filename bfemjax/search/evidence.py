"""What a partition gains over one Gaussian, and whether its clusters are Gaussian and apart."""

from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats, squared_distances
from bfemjax.basics.partitions import Labels
from bfemjax.basics.valleys import has_valley
from bfemjax.core.categories import PRIOR
from bfemjax.engine.placement import Reduced
from bfemjax.search.leftout import Regression, whiten
from bfemjax.search.tuning import TUNING


class Gains(NamedTuple):
    """Log-likelihoods a row over one Gaussian's, for clusters that share a covariance.

    Each row is placed by a subspace that did not see it, so chance clusters gain nothing.

    Attributes:
        hard: With each row in its own cluster. Cutting a Gaussian in two makes it negative.
        soft: With each row under the whole mixture, so that overlap costs nothing.
        dim: The number of axes in which they were measured.
    """

    hard: float
    soft: float
    dim: int


class _Clusters(NamedTuple):
    """Left-out rows and their clusters' means, in units of the covariance that those share."""

    x: Floats
    labels: Labels
    means: Floats
    proportions: Floats
    log_det: float


def _left_out(regression: Regression, labels: Labels) -> _Clusters:
    labels = np.unique(labels, return_inverse=True)[1]
    shares = regression.shares
    members = np.eye(labels.max() + 1)[labels]
    proportions = shares @ members
    x = regression.x
    # With as many contrasts as the rows have directions, there is no subspace to be chosen.
    if len(proportions) <= x.shape[1]:
        x = regression.contrasts(members)[1]
    x = whiten(x[:, : TUNING.axes], shares)
    means = (members.T * shares) @ x / proportions[:, None]
    residuals = x - means[labels]
    pooled = (residuals.T * shares) @ residuals + 1e-6 * np.eye(x.shape[1])
    white = np.linalg.inv(np.linalg.cholesky(pooled)).T
    return _Clusters(x @ white, labels, means @ white, proportions, np.linalg.slogdet(pooled)[1])


def gains_of(regression: Regression, labels: Labels) -> Gains:
    """Return what two or more clusters gain."""
    x, labels, means, proportions, log_det = _left_out(regression, labels)
    hard = proportions @ np.log(proportions) - log_det / 2
    log_joint = np.log(proportions) - squared_distances(x, means) / 2
    own = log_joint[np.arange(len(x)), labels]
    doubt = regression.shares @ (np.logaddexp.reduce(log_joint, axis=1) - own)
    dim = min(len(means) - 1, regression.x.shape[1], TUNING.axes)
    return Gains(float(hard), float(hard + doubt), dim)


def gain_with_categories(rows: Reduced, labels: Labels) -> float:
    """Return the gain of two or more clusters over one Gaussian and independent categories.

    Each level's probability leaves out the row itself. So clusters that only repeat one column
    gain nothing, where as numbers its indicators would gain without limit.
    """
    weights = rows.weights
    levels = rows.levels
    assert levels is not None
    members = np.eye(labels.max() + 1)[labels].T * weights
    counts = np.vstack([members @ levels.indicators, weights @ levels.indicators])
    others = levels.column_totals(counts + PRIOR) - 1
    chances = np.maximum(counts + PRIOR - 1, PRIOR) / others.clip(PRIOR)
    *clusters, whole = (counts * np.log(chances)).sum(1) / weights.sum()
    x = rows.coordinates - np.average(rows.coordinates, 0, weights)
    if x.any():
        numbers = gains_of(Regression.whitening(x, weights, weights.sum()), labels).hard
    else:
        shares = members.sum(1)[members.any(1)] / weights.sum()
        numbers = shares @ np.log(shares)
    return float(sum(clusters) - whole + numbers)


def are_parted(regression: Regression, labels: Labels) -> bool:
    """Tell whether each cluster is far from the nearest other, or has a valley before it."""
    x, labels, means, *_ = _left_out(regression, labels)
    distances = squared_distances(means, means) + np.diag(np.full(len(means), np.inf))
    for cluster, nearest in enumerate(distances.argmin(1)):
        pair = np.isin(labels, (cluster, nearest))
        places = x[pair] @ (means[cluster] - means[nearest])
        own = labels[pair] == cluster
        distance = places[own].mean() - places[~own].mean()
        deviation = (places[own].std() + places[~own].std()) / 2
        if distance <= TUNING.apart * deviation and not has_valley(places, own):
            return False
    return True


def are_gaussian(x: Floats, labels: Labels, weights: Floats) -> bool:
    """Tell whether rows scatter about their clusters as Gaussians of one shape would, at any size.

    Clusters of real tables seldom do, and then a likelihood prefers to cut off their tails.
    """
    total = weights.sum()
    x = x[:, : np.clip(len(x) // TUNING.rows_per_axis, 2, TUNING.axes)]
    members = np.eye(labels.max() + 1)[labels].T * weights
    averages = members / np.maximum(members.sum(1, keepdims=True), 1e-300)
    residuals = whiten(x - (averages @ x)[labels], weights / total)
    squares = np.square(residuals).sum(1)
    ratios = squares / np.maximum(averages @ squares, 1e-9)[labels]
    dim = residuals.shape[1]
    return bool(dim * (weights @ (ratios - 1) ** 2) / 2 < TUNING.tails * (total - dim))
