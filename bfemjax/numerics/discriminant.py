"""Discriminant analysis in NumPy: Fisher's axes, leave-one-out coordinates and density valleys.

Fisher's directions are a ridge regression of the clusters' indicators on the rows, so leaving a
row out costs one product: with fitted values F and leverage h, its values are (F − hT) / (1 − h).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bfemjax.numerics.arrays import Floats

# Copies of one whole row are a cluster above this share, and a filler below it.
FILLER_SHARE = 0.05

# Past this many principal or discriminant axes, the rest are mostly noise.
LEADING_AXES = 32
_MAX_LEVERAGE = 0.98

# Windows on the line between two clusters' medians, as shares of that distance.
_WIDTHS = (1 / 6, 1 / 3, 2 / 3)
_PLACES = np.linspace(0, 1, 13)
# A valley has at most this share of the lower peak's rows, and is this many deviations under it.
_DEPTH = 0.75
_DEVIATIONS = 3.0


def fisher_axes(between: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """Return the axes u that maximise uᵀ `between` u / uᵀ `scatter` u, and those ratios.

    The highest comes first. The axes are uncorrelated under `scatter`, and have unit variance.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(scatter)).T
    ratios, rotation = np.linalg.eigh(whitening.T @ between @ whitening)
    return whitening @ rotation[:, ::-1], ratios[::-1]


def fisher_subspace(between: Floats, total: Floats, latent_dim: int) -> Floats:
    """Return orthonormal axes that span the leading Fisher axes, as the SVD step finds them."""
    return np.asarray(np.linalg.svd(np.linalg.solve(total, between))[0][:, :latent_dim])


def axis_signs(axes: Floats) -> Floats:
    """Return the signs that make each axis's largest loading positive."""
    return np.where(axes.max(0, initial=0) >= -axes.min(0, initial=0), 1.0, -1.0)


class Regression(NamedTuple):
    """Rows in axes where their ridged scatter is diagonal, ready to regress any targets on."""

    x: Floats
    shares: Floats
    precisions: Floats
    leverages: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats, ridge: float) -> "Regression":
        """Prepare centred rows whose scatter is diagonal. `ridge` is added to each variance."""
        shares = weights / weights.sum()
        precisions = 1 / (shares @ (squares := x * x) + ridge)
        leverages = _leverages(shares, squares @ precisions)
        return cls(x, shares, precisions, leverages)

    @classmethod
    def whitening(cls, x: Floats, weights: Floats, n_rows: float) -> "Regression":
        """Prepare any centred rows. The ridge is the F-step's: their variance over `n_rows`."""
        shares = weights / weights.sum()
        scaled = x * np.sqrt(shares)[:, None]
        scatter = scaled.T @ scaled
        scatter.flat[:: len(scatter) + 1] += scatter.trace() / n_rows + 1e-300
        x = _whitened(x, scatter)
        leverages = _leverages(shares, np.einsum("ij,ij->i", x, x))
        return cls(x, shares, np.ones(x.shape[1]), leverages)

    def in_float32(self) -> "Regression":
        """Return the same regression at half the cost, on axes scaled to be safe in float32."""
        x = np.multiply(self.x, np.sqrt(self.precisions), out=np.empty(self.x.shape, np.float32))
        rest: tuple[Any, ...] = self.shares, np.ones_like(self.precisions), self.leverages
        return Regression(x, *(part.astype(np.float32) for part in rest))

    def coefficients(self, targets: Floats) -> Floats:
        """Return the regression of centred targets on the rows."""
        # BLAS is twice as fast with the thin matrix on the left.
        return np.asarray(((targets.T * self.shares) @ self.x * self.precisions).T)

    def left_out(self, targets: Floats) -> Floats:
        """Return each row's values of centred targets, as predicted without that row."""
        shares = self.shares[:, None]
        leverages = self.leverages[:, None]
        fitted = (self.coefficients(targets).T @ self.x.T).T
        # Leaving a row out also moves the targets' mean away from it, which would mark its cluster.
        return np.asarray(
            (fitted - leverages * targets) / (1 - leverages) + targets * shares / (1 - shares)
        )

    def contrasts(self, members: Floats) -> tuple[Floats, Floats]:
        """Return canonical contrasts between clusters as targets, and their left-out values.

        One that the rows cannot predict at all is dropped: all that its left-out values would
        hold is the term −hT, which gives the cluster away.
        """
        targets = whiten(members, self.shares)
        predicted = self.left_out(targets)
        overlap = (targets.T * self.shares) @ predicted
        values, vectors = np.linalg.eigh(overlap + overlap.T)
        rotation = vectors[:, ::-1][:, : np.clip((values > 0).sum(), 1, LEADING_AXES)]
        return targets @ rotation, predicted @ rotation


def _leverages(shares: Floats, squares: Floats) -> Floats:
    """Return each row's leverage: the weight of its own target in its fitted value."""
    # A row with this many copies is a cluster by itself, which nothing else could predict.
    is_cluster = shares > FILLER_SHARE + 2 / len(shares)
    return np.where(is_cluster, 0, np.minimum(shares * (squares + 1), _MAX_LEVERAGE))


def whiten(z: Floats, shares: Floats) -> Floats:
    """Return centred coordinates of unit covariance, without directions that do not vary."""
    z = z - shares @ z
    values, vectors = np.linalg.eigh((z.T * shares) @ z)
    real = values > 1e-10 * values[-1]
    return np.asarray(z @ (vectors[:, real] / np.sqrt(values[real])))


def _whitened(x: Floats, scatter: Floats) -> Floats:
    """Return rows over a scatter's Cholesky factor. A product is quicker than solving for each."""
    from scipy.linalg import blas, lapack

    inverse = lapack.dtrtri(np.linalg.cholesky(scatter), lower=True)[0]
    return np.asarray(blas.dtrmm(1.0, inverse, x.T, lower=True).T)


def cluster_means(x: Floats, labels: NDArray[np.int64], n_clusters: int) -> Floats:
    """Return each cluster's mean, or zeros for one that has no rows."""
    members = labels == np.arange(n_clusters)[:, None]
    return np.asarray(members @ x / np.maximum(members.sum(1, keepdims=True), 1))


def canonical_axes(x: Floats, labels: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Return the map to canonical axes, and the share of each one's variance between clusters.

    On those axes the rows are uncorrelated, the clusters have unit variance on average, and the
    first axis separates them most.
    """
    x = x - x.mean(0)
    means = cluster_means(x, labels, labels.max() + 1)[labels]
    total = x.T @ x / len(x)
    total += (1e-12 * total.trace() + 1e-300) * np.eye(len(total))
    axes, ratios = fisher_axes(means.T @ means / len(x), total)
    ratios = ratios.clip(0, 1 - 1e-9)
    return axes * axis_signs(axes) / np.sqrt(1 - ratios), ratios


def has_valley(places: Floats, own: NDArray[np.bool_], others: ArrayLike = ()) -> bool:
    """Tell whether the density has a valley between the medians of the marked rows and the rest.

    `others` are the places of further rows, which add to the density.
    """
    low = np.median(places[~own])
    high = np.median(places[own])
    if high <= low:
        return False
    places = (np.append(places, others) - low) / (high - low)
    for width in _WIDTHS:
        counts = (np.abs(places[:, None] - _PLACES) < width / 2).sum(0)
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        deep = (counts <= _DEPTH * peaks) & (peaks - counts > _DEVIATIONS * np.sqrt(peaks + counts))
        if deep.any():
            return True
    return False
