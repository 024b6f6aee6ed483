"""The mixture's log-density in NumPy, with each cluster's covariance factored once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats, row_blocks, softmax
from bfemjax.basics.levels import Levels
from bfemjax.model.categories import concentrations_of
from bfemjax.model.results import Fit

# Past this, a square could overflow, and the row is far from every cluster whatever its value.
_CEILING = 1e100
# Whitened coordinates for this many rows, clusters and axes stay in a core's cache.
_CACHED_ENTRIES = 2**16
_MANY = 16


class Density:
    """log π_k N(y | U m_k, S_k), for anything that has a `Fit`'s parameters.

    `n_features` counts the columns that vary. With `predictive`, μ is integrated over q(μ).
    `concentrations` are those of q(θ), if there are categories.
    """

    def __init__(
        self, model: Any, n_features: int, predictive: bool = False, concentrations: Any = None
    ) -> None:
        self._concentrations = concentrations
        covariances, spreads = model.latent_covariances, model.latent_mean_covariances
        roots = np.linalg.inv(np.linalg.cholesky(covariances + predictive * spreads))
        (k, d), self.model, self.n_features = model.latent_means.shape, model, n_features
        # One product with (x, 1) gives a row's whitened offset from every cluster.
        whitening = np.concatenate([roots, -roots @ model.latent_means[..., None]], axis=2)
        self._whitening = whitening.reshape(k * d, d + 1)
        # With many clusters it is quicker to multiply out each row's coordinates, once for all.
        self._pairs = first, second = np.triu_indices(d + 1)
        self._forms = (whitening.mT @ whitening)[:, first, second] * (1 + (first != second))
        with np.errstate(divide="ignore"):
            self._constants = np.log(model.proportions) + np.log(roots.diagonal(0, 1, 2)).sum(1)
        # What the spread of q(μ) takes from each cluster's expected log-density.
        self.unsureness = (roots @ spreads * roots).sum((1, 2)) / 2

    def evidence(self, levels: Levels | None) -> Floats | float:
        """Return what some rows' categories add to the log-density of each cluster."""
        return 0.0 if levels is None else levels.evidence(self._concentrations)

    def latent(self, x: Floats) -> Floats:
        """Return log π_k N(x | m_k, Σ_k) for latent coordinates, without its term in 2π."""
        (k, d), columns = self.model.latent_means.shape, np.vstack([x.T, np.ones(len(x))])
        distances = np.empty((k, len(x)))
        for block in row_blocks(len(x), min(k * d, 1024), _CACHED_ENTRIES):
            if k > 2 * max(d, _MANY):
                own, (first, second) = columns[:, block].copy(), self._pairs
                distances[:, block] = self._forms @ (own[first] * own[second])
                continue
            white = self._whitening @ columns[:, block]
            white = white.reshape(k, d, white.shape[1])
            distances[:, block] = np.einsum("kdi,kdi->ki", white, white)
        return np.asarray(self._constants - distances.T / 2)

    def log_joint(self, rows: Floats, norms: Floats) -> Floats:
        """Return the log-density for each row and cluster. `bounded` gives the arguments."""
        x, variances = rows @ self.model.subspace, self.model.noise_variances
        noise_dim, residuals = self.n_features - x.shape[1], norms - np.einsum("ij,ij->i", x, x)
        # Rows stay last in memory, which makes sums over a few clusters several times faster.
        noise = np.outer((noise_dim > 0) / variances, residuals).T
        noise += self.n_features * np.log(2 * np.pi) + noise_dim * np.log(variances)
        return self.latent(x) - noise / 2


def density_of(fit: Fit, predictive: bool = False) -> Density:
    """Return a fit's density, for standardised rows."""
    return Density(fit, int((~fit.constant).sum()), predictive, concentrations_of(fit.categories))


def bounded(rows: Floats) -> tuple[Floats, Floats]:
    """Return rows that are safe to square, and their squared norms."""
    norms = np.einsum("ij,ij->i", rows, rows)
    if not (norms < _CEILING**2).all():
        rows = rows.clip(-_CEILING, _CEILING)
        norms = np.einsum("ij,ij->i", rows, rows)
    return rows, norms


def memberships(
    densities: Sequence[Density], rows: Floats, levels: Levels | None = None
) -> list[Floats]:
    """Return τ for standardised rows under each of several models, as in the VE-step."""
    rows, norms = bounded(rows)
    return [
        softmax(each.log_joint(rows, norms) + (each.evidence(levels) - each.unsureness))
        for each in densities
    ]
