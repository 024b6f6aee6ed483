"""Correlated noise in the core, with its density and its sampler."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture

from bfemjax import core
from bfemjax.core.data import correlated_noise, reweighted
from tests.support import blobs, soft_start

pytestmark = pytest.mark.usefixtures("x64")
Y, LABELS = blobs(gap=3, mixing=1)
START = soft_start(LABELS, 3)
CORRELATED = core.Config(noise="correlated")


@jax.jit
def fitted(data, config, start=START):
    return core.run(data, core.init(data, start, config), config)


def test_without_shrinkage_db_is_scikit_learns_tied_mixture():
    data = core.prepare(Y)
    config = replace(CORRELATED, model="DB", shrinkage=0, bayesian=False, tol=0.0, max_iter=500)
    state = fitted(data, config)
    means = START.T @ Y / START.sum(0)[:, None]
    tied = GaussianMixture(3, covariance_type="tied", reg_covar=0, tol=1e-14, max_iter=2000)
    tied.set_params(means_init=(means + np.asarray([Y[k == LABELS].mean(0) for k in range(3)])) / 2)
    tied.set_params(random_state=0).fit(Y)
    others = blobs(seed=1)[0]
    assert_allclose(core.log_prob(data, state, config, others), tied.score_samples(others), 1e-5)
    assert_allclose(state.elbo, tied.score_samples(Y).sum(), 1e-10)


@pytest.mark.parametrize("f_step", ["svd", "odv", "trace_ratio", "sparse"])
def test_a_common_beta_gives_the_iterations_of_isotropic_noise(f_step):
    data = core.prepare(Y)
    config = core.Config(f_step=f_step, tol=0.0, max_iter=5)
    isotropic = fitted(data, config)
    correlated = fitted(data, replace(config, noise="correlated"))
    assert_allclose(correlated.memberships, isotropic.memberships, atol=1e-9)
    assert correlated.elbo > isotropic.elbo + 50


def test_the_likelihood_step_never_lowers_the_bound_of_correlated_noise():
    config = replace(CORRELATED, f_step="likelihood", tol=0.0, max_iter=12)
    grid = core.run_grid(core.prepare(Y), jax.random.key(0), 3, "DkBk", config=config, start=START)
    rises = np.diff(grid.trace.ravel())
    assert (rises.min() > -1e-9, rises.sum() > 1) == (True, True)


def test_weights_count_as_copies_and_a_constant_column_as_nothing():
    counts = np.arange(120) % 3
    config = replace(CORRELATED, model="DkBk")
    weighted = core.prepare(np.c_[Y, np.ones(120)], sample_weight=counts)
    copied = fitted(core.prepare(Y.repeat(counts, 0)), config, START.repeat(counts, 0))
    assert_allclose(fitted(weighted, config).elbo, copied.elbo, 1e-9)


def test_reweighting_prepared_rows_gives_what_preparing_them_does():
    counts = np.arange(120.0) % 3
    expected = core.prepare(Y, sample_weight=counts)
    found = reweighted(core.prepare(Y), counts)
    assert_allclose(found.center, expected.center)
    assert_allclose(found.scatter.matrix, expected.scatter.matrix)
    assert_allclose(found.norms, expected.norms)


def test_the_rows_norms_have_the_mean_that_the_spectrum_gives():
    data = core.prepare(Y)
    means = [correlated_noise(data, 0.2, by_row).norms.mean() for by_row in (True, False)]
    assert_allclose(*means)


def test_a_repeated_column_without_shrinkage_leaves_the_bound_finite():
    state = fitted(core.prepare(np.c_[Y, Y[:, 0]]), replace(CORRELATED, shrinkage=0.0))
    assert (np.isfinite(state.elbo), state.status) == (True, core.Status.CONVERGED)


@pytest.mark.parametrize("noise", ["isotropic", "correlated"])
def test_the_density_integrates_to_one_and_the_sampler_follows_it(noise):
    data = core.prepare(Y[:, :3] * [1, 10, 0.1], scale=True)
    config = core.Config(noise=noise, model="DkBk", latent_dim=1)
    # The fourth cluster is padding.
    state = fitted(data, config, np.c_[START, np.zeros(120)])
    steps = np.linspace(-6, 6, 61)
    points = data.center + data.scale * np.stack(np.meshgrid(*[steps] * 3), -1).reshape(-1, 3)
    masses = np.exp(core.log_prob(data, state, config, points)) * np.prod(0.2 * data.scale)
    assert masses.sum() == pytest.approx(1, abs=1e-4)

    drawn, labels = core.sample(data, state, config, jax.random.key(0), 100_000)
    assert_allclose(np.bincount(labels, minlength=4) / 1e5, state.mixture.proportions, atol=0.01)
    expected = np.cov((points / data.scale).T, aweights=masses, bias=True)
    assert_allclose(np.cov((drawn / data.scale).T), expected, atol=0.02)
    own = core.predict(data, state, config, drawn).argmax(1)
    assert np.mean(own == labels) > 0.6


def test_the_density_includes_categories():
    one_hot = jax.nn.one_hot(LABELS % 2, 2)
    data = core.prepare(Y, categories=[one_hot])
    state = fitted(data, CORRELATED)

    def density(levels):
        return np.exp(core.log_prob(data, state, CORRELATED, Y, [levels]))

    assert_allclose(density(one_hot) + density(1 - one_hot), density(0 * one_hot))


def test_a_held_out_density_has_the_gradient_of_finite_differences():
    @jax.jit
    def loss(change):
        data = core.prepare(Y + change * np.cos(Y))
        config = replace(CORRELATED, model="DkBk", shrinkage=0.1 + change, tol=1e-14, max_iter=900)
        state = core.converge(data, core.init(data, START, config), config)
        drawn, _ = core.sample(data, state, config, jax.random.key(0), 20)
        return core.log_prob(data, state, config, Y[:30] + 0.3).sum() + jnp.sin(drawn).sum()

    assert_allclose(jax.grad(loss)(0.0), (loss(1e-4) - loss(-1e-4)) / 2e-4, 1e-3)


def test_an_unknown_noise_and_a_known_variance_of_correlated_noise_are_refused():
    with pytest.raises(ValueError, match="Unknown noise 'auto'"):
        core.Config(noise="auto")
    with pytest.raises(ValueError, match="white noise"):
        core.Config(noise="correlated", noise_variance=1.0)
