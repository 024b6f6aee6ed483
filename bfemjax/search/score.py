"""The third stage: one score for every candidate, which is the logarithm of its weight."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core.categories import PRIOR
from bfemjax.numerics.arrays import Floats, squared_distances
from bfemjax.numerics.discriminant import Regression, has_valley, whiten
from bfemjax.numerics.partitions import Labels, agreements, by_appearance
from bfemjax.runtime.placement import ProjectedRows
from bfemjax.search.candidates import part_clusters
from bfemjax.search.context import SearchContext
from bfemjax.search.graph import participation_ratio
from bfemjax.search.principal_components import PrincipalComponents
from bfemjax.search.problem import Candidate
from bfemjax.search.tree import moments_of
from bfemjax.search.tuning import TUNING


class Scores(NamedTuple):
    """Each candidate's K, score and log-likelihood ratios, and the ARI of each pair of them."""

    counts: NDArray[np.int64]
    scores: Floats
    hard_ratios: Floats
    soft_ratios: Floats
    agreements: Floats

    @property
    def sound(self) -> NDArray[np.bool_]:
        """Which candidates have a score: those with several clusters, of which none collapsed."""
        return np.isfinite(self.scores)


class LogRatios(NamedTuple):
    """Log-likelihood ratios a row against one Gaussian, for clusters that share a covariance.

    Each row is placed by a subspace that did not see it, so chance clusters score nothing.

    Attributes:
        hard: With each row in its own cluster. Cutting a Gaussian in two makes it negative.
        soft: With each row under the whole mixture, so that overlap costs nothing. Beside
            categories, the numbers add their hard ratio if that is positive, since any cloud that
            is not Gaussian has a soft one.
        dim: The number of axes in which they were measured.
    """

    hard: float
    soft: float
    dim: int


def score(context: SearchContext, candidates: list[Candidate]) -> Scores:
    """Score every candidate. One with a cluster that has collapsed scores minus infinity."""
    pcs = context.sample.pcs
    weight_of_information = _weight_of_information(context)

    def judge(candidate: Candidate) -> tuple[float, float, float]:
        if np.ptp(candidate.labels) == 0:
            return -np.inf, 0, 0
        log_ratios = _log_ratios(pcs, candidate.labels)
        information = context.graph.information(on_subsample(context, candidate))
        own = merit(pcs, candidate.labels, log_ratios) + weight_of_information * information
        return own if _is_sound(candidate, pcs) else -np.inf, log_ratios.hard, log_ratios.soft

    keys = [(c.n_clusters, c.tree is None, by_appearance(c.labels).tobytes()) for c in candidates]
    distinct = dict(zip(keys, candidates, strict=True))
    judged = dict(zip(distinct, pcs.each(judge, list(distinct.values())), strict=True))
    scores, hard, soft = np.array([judged[key] for key in keys]).T

    pairs = agreements([candidate.labels for candidate in candidates], pcs.rows.weights)
    counts = np.array([candidate.n_clusters for candidate in candidates])
    rivals = (counts[:, None] == counts) & ~np.eye(len(counts), dtype=bool)
    agreement = (pairs * rivals).sum(1) / np.maximum(rivals.sum(1), 1)
    # The trees are one proposal from several seeds, so they share the weight of one start.
    shared = np.log(len(context.trees)) * np.array([c.tree is not None for c in candidates])
    return Scores(counts, scores + TUNING.agreement * agreement - shared, hard, soft, pairs)


def _weight_of_information(context: SearchContext) -> float:
    """Return the weight of the KL term, which misleads where splitting a cluster cuts few links.

    That is so where the rows spread over few axes, and with categories.
    """
    if context.sample.pcs.mixed is not None:
        return 0
    spread = participation_ratio(context.x, context.subsample.pcs.rows.weights)
    return spread**2 * min(len(context.x) / TUNING.trusted_rows, 1)


def merit(pcs: PrincipalComponents, labels: Labels, log_ratios: LogRatios | None = None) -> float:
    """Return the score's terms for a partition alone: cohesion and the likelihood ratio."""
    if np.ptp(labels) == 0:
        return -np.inf
    hard, _, dim = log_ratios or _log_ratios(pcs, labels)
    cohesion = np.mean([graph.cohesion(labels) for graph in pcs.graphs.values()])
    # A graph of categories alone links only rows with equal answers.
    cohesion *= pcs.has_numbers
    per_axis = min(hard / dim, 1)
    whole = np.sign(hard) * np.log1p(abs(hard))
    return float(
        TUNING.cohesion * cohesion + TUNING.log_ratio_per_axis * per_axis + TUNING.log_ratio * whole
    )


def _log_ratios(pcs: PrincipalComponents, labels: Labels) -> LogRatios:
    if pcs.mixed is None:
        return log_ratios_of(pcs.regression, labels)
    return log_ratios_with_categories(pcs.mixed, labels)


def _is_sound(candidate: Candidate, pcs: PrincipalComponents) -> bool:
    """Tell whether no cluster has collapsed. One of a lone row would pass for a smaller K."""
    if candidate.outcome is None:
        return True
    sizes = np.bincount(candidate.labels, pcs.rows.weights, candidate.n_clusters)
    return bool(candidate.outcome.sound and sizes.min() > 1.5 * pcs.rows.weights.min())


def on_subsample(context: SearchContext, candidate: Candidate) -> Labels:
    """Return a candidate's partition of the subsample. A linear rule extends a chain's labels."""
    if candidate.tree is not None:
        return part_clusters(candidate, context)[candidate.tree.components]
    if context.sample is context.subsample:
        return candidate.labels
    present, labels = np.unique(candidate.labels, return_inverse=True)
    x = context.x[:, : TUNING.axes]
    pulls, offsets = moments_of(
        x[context.places], context.sample.pcs.rows.weights, labels
    ).linear_rule()
    extended = present[(x @ pulls + offsets).argmax(1)]
    extended[context.places] = candidate.labels
    return np.asarray(extended)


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
    # With as many contrasts as the rows have directions, there is no subspace to be chosen.
    has_subspace = len(proportions) <= regression.x.shape[1]
    x = regression.contrasts(members)[1] if has_subspace else regression.x
    x = whiten(x[:, : TUNING.axes], shares)
    means = (members.T * shares) @ x / proportions[:, None]
    residuals = x - means[labels]
    if not has_subspace:
        # Each row is then left out of its cluster's mean.
        residuals /= np.maximum(1 - shares / proportions[labels], 0.5)[:, None]
        x = means[labels] + residuals
    pooled = (residuals.T * shares) @ residuals + 1e-6 * np.eye(x.shape[1])
    white = np.linalg.inv(np.linalg.cholesky(pooled)).T
    return _Clusters(x @ white, labels, means @ white, proportions, np.linalg.slogdet(pooled)[1])


def log_ratios_of(regression: Regression, labels: Labels) -> LogRatios:
    """Return the log-likelihood ratios of two or more clusters."""
    x, labels, means, proportions, log_det = _left_out(regression, labels)
    hard = proportions @ np.log(proportions) - log_det / 2
    log_joint = np.log(proportions)[:, None] - squared_distances(means, x) / 2
    log_density = _log_sum(log_joint)
    doubt = regression.shares @ (log_density - log_joint[labels, np.arange(len(x))])
    dim = min(len(means) - 1, regression.x.shape[1], TUNING.axes)
    return LogRatios(float(hard), float(hard + doubt), dim)


def _log_sum(logs: Floats) -> Floats:
    highest = logs.max(0)
    return np.asarray(highest + np.log(np.exp(logs - highest).sum(0)))


def log_ratios_with_categories(rows: ProjectedRows, labels: Labels) -> LogRatios:
    """Return the log-likelihood ratios against one Gaussian and independent categories.

    Each level's probability is estimated without the row itself. So clusters that only repeat one
    column score nothing, whereas its indicators, taken as numbers, would score without limit.
    """
    levels = rows.levels
    assert levels is not None
    labels = np.unique(labels, return_inverse=True)[1]
    shares = rows.weights / rows.weights.sum()
    members = np.eye(labels.max() + 1)[labels].T
    proportions = members @ shares
    # The last line is for the whole table as one cluster.
    counts = np.vstack([members, np.ones(len(labels))]) * rows.weights @ levels.indicators
    totals = levels.column_totals(counts + PRIOR)
    chances = np.maximum(counts + PRIOR - 1, PRIOR) / (totals - 1).clip(PRIOR)
    left_out = np.log(chances) @ levels.indicators.T
    unseen = np.log((counts + PRIOR) / totals)[:-1] @ levels.indicators.T
    log_ratios = np.where(members, left_out[:-1], unseen) - left_out[-1]
    soft = shares @ _log_sum(log_ratios + np.log(proportions)[:, None])

    x = rows.coordinates - shares @ rows.coordinates
    numbers = proportions @ np.log(proportions)
    if x.any():
        regression = Regression.whitening(x, rows.weights, rows.weights.sum())
        numbers = log_ratios_of(regression, labels).hard
    hard = shares @ (members * log_ratios).sum(0) + numbers
    return LogRatios(float(hard), float(soft + max(numbers, 0)), len(proportions) - 1)


def stand_apart(regression: Regression, labels: Labels) -> NDArray[np.bool_]:
    """Mark each cluster that is far from its nearest, or has a density valley before it."""
    x, labels, means, *_ = _left_out(regression, labels)
    distances = squared_distances(means, means) + np.diag(np.full(len(means), np.inf))
    marks = []
    for cluster, nearest in enumerate(distances.argmin(1)):
        pair = np.isin(labels, (cluster, nearest))
        places = x[pair] @ (means[cluster] - means[nearest])
        own = labels[pair] == cluster
        distance = places[own].mean() - places[~own].mean()
        deviation = (places[own].std() + places[~own].std()) / 2
        marks.append(distance > TUNING.apart * deviation or has_valley(places, own))
    return np.array(marks)


def are_gaussian(x: Floats, labels: Labels, weights: Floats) -> bool:
    """Tell whether the clusters have Gaussian tails, with one shape and any sizes.

    Clusters of real tables seldom do, and then the likelihood prefers to cut off their tails.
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
