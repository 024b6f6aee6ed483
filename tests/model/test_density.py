"""The density of rows with missing values, and of rows with spikes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import bfemjax
from bfemjax.model.density import shape_of
from tests.support import blobs


@pytest.mark.parametrize("noise", ["isotropic", "correlated"])
@pytest.mark.parametrize("model", ["DkB", "DkBk"])
def test_a_row_with_missing_values_has_the_density_of_those_that_it_has(noise, model):
    Y, labels = blobs()
    fit = bfemjax.fit(Y, 3, model=model, noise=noise, init=labels, scale=True, missing="model")
    scatter = shape_of(fit).times(np.eye(6))
    lift = scatter @ fit.subspace @ np.linalg.inv(fit.subspace.T @ scatter @ fit.subspace)
    covariances = lift @ (fit.latent_covariances + fit.latent_mean_covariances) @ lift.T
    covariances += fit.noise_variances[:, None, None] * (scatter - lift @ fit.subspace.T @ scatter)
    covariances *= np.outer(fit.scale, fit.scale)
    means = fit.center + fit.latent_means @ lift.T * fit.scale
    for seen in ([0, 1, 2, 3, 4, 5], [0, 2, 5], [4]):
        holed = np.full((5, 6), np.nan)
        holed[:, seen] = Y[:5, seen]
        each = [
            multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(Y[:5, seen])
            for mean, covariance in zip(means, covariances, strict=True)
        ]
        expected = logsumexp(each, axis=0, b=fit.proportions[:, None])
        assert_allclose(bfemjax.score_samples(fit, holed), expected, atol=1e-8)
    assert_allclose(bfemjax.score_samples(fit, np.full((1, 6), np.nan)), 0, atol=1e-8)


def test_new_rows_with_a_spike_are_unfamiliar_and_unlikely_though_one_was_fitted():
    Y = blobs(p=20)[0]
    spiked = Y.copy()
    spiked[7, 9] = 500
    fit = bfemjax.fit(spiked, 3)
    assert fit.bad_cells.sum() == 1
    new = Y + 500 * (np.arange(20) == 12)
    assert bfemjax.unfamiliar(fit, new).all()
    assert bfemjax.unfamiliar(fit, Y).mean() < 0.05
    assert bfemjax.score_samples(fit, new).max() < bfemjax.score_samples(fit, Y).min()
