"""A fit with categories, as Gaussian clusters in its numbers and its indicators together.

Pictures, markers and coordinates are made from this likeness. It labels no row.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import cluster_means
from bfemjax.basics.blocks import Floats, leading_axes, some_of_each
from bfemjax.basics.levels import Levels
from bfemjax.model.categories import level_names
from bfemjax.model.prediction import jointly
from bfemjax.model.results import Fit
from bfemjax.preparing.views import Changed, settled

_ROWS, _AXES = 4096, 256


def joint_values(fit: Fit, values: Any, levels: Levels) -> Any:
    """Return prepared rows beside their indicators. Gaps are filled without the clusters."""

    def visit(block: NDArray[Any], rows: Any) -> Floats:
        filled = block if fit.gaps is None else fit.gaps.fill(block)
        return jointly(fit, filled, levels.take(rows))

    shape = len(values), len(fit.center) + sum(levels.sizes)
    return settled(Changed(values, visit, shape))


def likeness(fit: Fit, values: Any, labels: NDArray[np.int64]) -> Fit:
    """Describe clusters in the Fisher subspace of `joint_values`. Label −1 is passed over."""
    index, k = some_of_each(labels, _ROWS, 0), fit.n_clusters
    rows, labels = np.asarray(values[index]), labels[index]
    center, constant = rows.mean(0), np.ptp(rows, axis=0) == 0
    rows = rows - center
    axes = leading_axes(rows, _AXES)
    z = rows @ axes
    between = cluster_means(z, labels, k).T * np.sqrt(np.bincount(labels, minlength=k))
    total = z.T @ z + np.square(rows).sum() / len(rows) * np.eye(z.shape[1])
    turn = np.linalg.svd(np.linalg.solve(total, between @ between.T))[0][:, : k - 1]
    x, d = z @ turn, turn.shape[1]
    means = cluster_means(x, labels, k)
    offsets = x - means[labels]
    # Each cluster gets one more row of the pooled spread, since its rows may all be equal.
    pooled = offsets.T @ offsets / len(x) + 1e-6 * np.diag(x.var(0))
    pieces = [offsets[labels == cluster] for cluster in range(k)]
    return replace(
        fit,
        center=center,
        scale=np.ones(len(center)),
        constant=constant,
        feature_names=(*(fit.feature_names or ()), *level_names(fit.categories)),
        subspace=axes @ turn,
        fisher_ratios=means[labels].var(0) / x.var(0),
        latent_means=means,
        latent_mean_covariances=np.zeros((k, d, d)),
        latent_covariances=np.stack([(own.T @ own + pooled) / (len(own) + 1) for own in pieces]),
        categories={},
        gaps=None,
    )
