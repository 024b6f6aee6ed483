"""The paper's three simulations. Each returns a table and its true labels."""

import numpy as np
from numpy.typing import NDArray

__all__ = ["make_chang", "make_noisy_subspace", "make_subspace"]

Labelled = tuple[NDArray[np.float64], NDArray[np.int64]]

_LATENT_COVARIANCE = np.array([[1.5, 0.75], [0.75, 0.45]])


def make_chang(n_samples: int = 300, *, proportion: float = 0.2, seed: int = 0) -> Labelled:
    """Draw Chang's (1983) two clusters in 15 dimensions, which principal components miss.

    The paper does not give `proportion`, the share of cluster 1. R's FisherEM uses 0.2.
    """
    if not 0 < proportion < 1:
        raise ValueError(f"proportion must lie between 0 and 1, not {proportion!r}.")
    rng = np.random.default_rng(seed)
    j = np.arange(1, 16)
    f = np.where(j <= 8, -0.9, 0.5)
    covariance = -0.13 * np.outer(f, f)
    np.fill_diagonal(covariance, 1)
    labels = (rng.random(n_samples) < proportion).astype(np.int64)
    noise = rng.normal(size=(n_samples, 15)) @ np.linalg.cholesky(covariance).T
    return np.outer(labels - 0.5, 0.95 - 0.05 * j) + noise, labels


def make_subspace(n_samples: int = 900, n_features: int = 50, *, seed: int = 0) -> Labelled:
    """Draw three parallel clusters in a random plane, with unit noise in every other direction."""
    return _embed(n_samples, n_features, 1.0, seed)


def make_noisy_subspace(
    n_samples: int = 900, n_features: int = 150, *, snr: float = 0.0, seed: int = 0
) -> Labelled:
    """Draw the clusters of `make_subspace` at a ratio 10 log₁₀(tr Σ / β) of `snr` decibels."""
    return _embed(n_samples, n_features, _LATENT_COVARIANCE.trace() / 10 ** (snr / 10), seed)


def _embed(n_samples: int, n_features: int, noise_variance: float, seed: int) -> Labelled:
    if n_features < 2:
        raise ValueError(f"n_features must be at least 2, for the plane, not {n_features!r}.")
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n_samples, p=[0.4, 0.3, 0.3])
    latent = rng.normal(size=(n_samples, 2)) @ np.linalg.cholesky(_LATENT_COVARIANCE).T
    latent[:, 1] += 3 * (labels + 1)
    noise = rng.normal(scale=noise_variance**0.5, size=(n_samples, n_features - 2))
    rotation = np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    return np.hstack([latent, noise]) @ rotation.T, labels
