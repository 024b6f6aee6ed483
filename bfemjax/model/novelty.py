"""Novelty detection: how far from its cluster a row like those fitted can lie.

The model's own density will not do: on a wide table its subspace was chosen to suit the fitted
rows, and fresh ones lie far outside its clusters. So half of a sample describes the clusters, and
the other half sets the limits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats, leading_axes, squared_distances

_AXES = 16
_ROWS_PER_AXIS = 4
# A limit is past this quantile of the rows that were held out, and past this many deviations.
_QUANTILE = 0.995
_DEVIATIONS = 3.0
# A cluster's usual distance is drawn towards that of all clusters by this many rows.
_PRIOR_ROWS = 2
_CEILING = 1e50
_SAMPLE_ROWS = 2048
_SAMPLE_ENTRIES = 2**20


@pickled_as("_NoveltyDetector")
class NoveltyDetector(NamedTuple):
    """Clusters of rows that are divided by `unit`, with two limits each.

    One is on the Mahalanobis distance within some orthonormal `axes`, and one on the distance
    outside them. Both are on the cube roots of squares, which are nearly Gaussian.
    """

    unit: Floats
    centers: Floats
    axes: Floats
    whitening: Floats
    limits: Floats

    def distances(self, rows: Floats) -> Floats:
        """Return both distances of each centred row from each cluster."""
        z = np.nan_to_num(rows).clip(-_CEILING, _CEILING) / self.unit
        x = z @ self.axes
        centers = self.centers @ self.axes
        within = squared_distances(x @ self.whitening, centers @ self.whitening)
        whole = squared_distances(z, self.centers)
        # The floor is above the rounding error, which is all there is if the axes span the rows.
        outside = np.maximum(whole - squared_distances(x, centers), 1e-6 + 1e-9 * whole)
        return np.cbrt(np.stack([within, outside], axis=2))

    def marks(self, rows: Floats) -> NDArray[np.bool_]:
        """Tell which centred rows are past a limit of every cluster."""
        return np.all(np.any(self.distances(rows) > self.limits, axis=2), axis=1)


def sample_size(n_columns: int) -> int:
    """Return how many rows to learn from."""
    return min(max(_SAMPLE_ENTRIES // max(n_columns, 1), 64), _SAMPLE_ROWS)


def fit_novelty_detector(rows: Floats, labels: NDArray[np.int64], scale: Floats) -> NoveltyDetector:
    """Learn from distinct, centred rows and their clusters. `scale` is the fit's."""
    labels = np.unique(labels, return_inverse=True)[1]
    order = np.argsort(labels, kind="stable")
    # Every other row of each cluster, starting with its first.
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    seen = order[ranks % 2 == 0]
    held = order[ranks % 2 == 1]
    detector = _describe(np.nan_to_num(rows[seen]), labels[seen], scale)
    if len(held) < 2:
        return detector

    own = detector.distances(rows[held])[np.arange(len(held)), labels[held]]
    pooled = np.median(own, 0)
    usual = np.empty_like(detector.limits)
    for k in range(len(usual)):
        members = np.vstack([own[labels[held] == k], *[pooled] * _PRIOR_ROWS])
        usual[k] = np.maximum(members.mean(0), 1e-3)
    ratios = own / usual[labels[held]]
    # A few rows tell their own spread only roughly.
    spread = ratios.std(0, ddof=1) * (1 + 3 / len(held) ** 0.5)
    reach = np.quantile(ratios, _QUANTILE, axis=0) + spread / 2
    factor = np.maximum(np.maximum(reach, 1 + _DEVIATIONS * spread), 1.01)
    return detector._replace(limits=usual * factor)


def _describe(rows: Floats, labels: NDArray[np.int64], scale: Floats) -> NoveltyDetector:
    """Return the clusters without limits. The axes span their centres and their widest spread."""
    members = labels == np.arange(labels.max() + 1)[:, None]
    centers = members @ rows / members.sum(1, keepdims=True)
    variances = np.square((rows - centers[labels]) / scale).mean(0)
    # A column that hardly varied here, such as a rare gene, must not decide by itself.
    unit = scale * np.sqrt(variances + np.median(variances[variances > 0].tolist() or 1.0))
    residuals = (rows - centers[labels]) / unit
    centers = centers / unit
    widest = leading_axes(residuals, min(_AXES, len(rows) // _ROWS_PER_AXIS))
    axes = np.linalg.qr(np.hstack([widest, (centers[1:] - centers[0]).T]))[0]
    x = residuals @ axes
    count = axes.shape[1]
    noise = max(np.square(residuals).mean(), 1e-6) * max(count, 1)
    root = np.linalg.cholesky((x.T @ x + noise * np.eye(count)) / (len(x) + count))
    return NoveltyDetector(
        unit, centers, axes, np.linalg.inv(root).T, np.full((len(centers), 2), _CEILING)
    )
