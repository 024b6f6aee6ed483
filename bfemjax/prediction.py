"""Applying a fit to rows.

This is NumPy, a block of rows at a time, so that a loaded model answers without compiling.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.inputs import as_matrix, check_finite, column_names, listing, row_blocks
from bfemjax.results import Fit, Floats


def predict(fit: Fit, Y: Any) -> NDArray[np.int64]:
    """Return each row's most probable cluster."""
    return predict_proba(fit, Y).argmax(1)


def predict_proba(fit: Fit, Y: Any) -> Floats:
    """Return τ, each row's probability for each cluster, as in the VE-step."""
    return responsibilities(fit, matching_matrix(fit, Y))


def transform(fit: Fit, Y: Any) -> Floats:
    """Return each row's coordinates in the discriminative subspace."""
    return np.concatenate([x for _, x, _ in _scores(fit, matching_matrix(fit, Y))])


def score_samples(fit: Fit, Y: Any) -> Floats:
    """Return each row's log-density in Y's own units, with μ integrated over q(μ)."""
    covariances = fit.latent_covariances + fit.latent_mean_covariances
    densities = []
    for _, log_joint in _log_joints(fit, matching_matrix(fit, Y), covariances):
        highest = log_joint.max(0)
        densities.append(highest + np.log(np.exp(log_joint - highest).sum(0)))
    return np.concatenate(densities) - np.log(fit.scale).sum()


def responsibilities(fit: Fit, values: NDArray[Any]) -> Floats:
    """Return τ for rows that have been checked."""
    doubt = np.linalg.solve(fit.latent_covariances, fit.latent_mean_covariances).trace(0, 1, 2)
    result = np.empty((len(values), fit.n_clusters))
    for rows, log_joint in _log_joints(fit, values, fit.latent_covariances):
        log_joint -= doubt[:, None] / 2
        odds = np.exp(log_joint - log_joint.max(0))
        result[rows] = (odds / odds.sum(0)).T
    return result


def matching_matrix(fit: Fit, Y: Any) -> NDArray[Any]:
    """Return Y's columns in the fit's order: by name when both have names."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, not {type(fit).__name__}. From select, pass its .best.")
    names = column_names(Y)
    if names and fit.feature_names and names != fit.feature_names:
        present = set(names)
        if missing := [repr(name) for name in fit.feature_names if name not in present]:
            raise ValueError(f"Y lacks columns that the model was fitted on: {listing(missing)}.")
        Y = Y[list(fit.feature_names)]
    values, names = as_matrix(Y)
    if values.shape[1] != len(fit.center):
        raise ValueError(
            f"Y has {values.shape[1]} columns, but the model was fitted on {len(fit.center)}."
        )
    check_finite(values, names)
    return values


def _scores(fit: Fit, values: NDArray[Any]) -> Iterator[tuple[slice, Floats, Floats]]:
    factor = ~fit.constant / fit.scale
    for rows in row_blocks(len(values), max(values.shape[1], fit.n_clusters)):
        # A fixed layout gives the same rounding whatever the input's layout.
        block = np.subtract(values[rows], fit.center, order="C", dtype=float)
        block *= factor
        x = block @ fit.subspace
        yield rows, x, np.einsum("ij,ij->i", block, block) - np.einsum("ij,ij->i", x, x)


def _log_joints(
    fit: Fit, values: NDArray[Any], covariances: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Yield log π_k N(y | U m_k, S_k), clusters first, with the given latent covariances."""
    n_features = (~fit.constant).sum()
    noise_dim = n_features - fit.latent_dim
    roots = np.linalg.inv(np.linalg.cholesky(covariances))
    with np.errstate(divide="ignore"):
        constants = np.log(fit.proportions) + np.log(roots.diagonal(0, 1, 2)).sum(1)
    constants -= (n_features * np.log(2 * np.pi) + noise_dim * np.log(fit.noise_variances)) / 2
    for rows, x, residuals in _scores(fit, values):
        distances = np.outer((noise_dim > 0) / fit.noise_variances, residuals)
        for k, root in enumerate(roots):
            white = root @ (x - fit.latent_means[k]).T
            distances[k] += np.einsum("ij,ij->j", white, white)
        yield rows, constants[:, None] - distances / 2
