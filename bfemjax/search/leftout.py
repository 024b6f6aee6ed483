"""Left-out coordinates: each row placed by a discriminative subspace that did not see it.

Fisher's directions are a ridge regression of the clusters' indicators on the rows, so leaving a
row out costs one product: with fitted values F and leverage h, its values are (F − hT) / (1 − h).
"""

from typing import Any, NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.preparing.wild import FILLER_SHARE
from bfemjax.search.tuning import TUNING

_MAX_LEVERAGE = 0.98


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
        turn = vectors[:, ::-1][:, : np.clip((values > 0).sum(), 1, TUNING.axes)]
        return targets @ turn, predicted @ turn


def _leverages(shares: Floats, squares: Floats) -> Floats:
    """Return each row's pull on its own prediction."""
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
