import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bfemjax import core
from bfemjax.core.config import constrain, count_parameters, submodel
from bfemjax.core.linalg import invert
from bfemjax.core.maximization import empirical_bayes, maximize, refresh
from bfemjax.core.statistics import project
from bfemjax.core.variational import bound, update_memberships, update_posterior
from tests.support import blobs, soft_start

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def bounds_with_fixed_subspace(Y, start, config):
    data = core.prepare(Y)
    state = core.init(data, start, config)
    scores = project(data, state.subspace, state.live.axes)
    updates = (
        lambda s: update_memberships(data, scores, s),
        lambda s: update_posterior(s, config),
        lambda s: maximize(data, s, config),
        lambda s: empirical_bayes(data, s, config),
        lambda s: refresh(data, s, config, s.subspace),
    )

    def cycle(state, _):
        values = []
        for update in updates:
            state = update(state)
            values.append(bound(data, state, config))
        return state, jnp.array(values)

    return jnp.append(
        state.elbo, jax.lax.scan(cycle, state._replace(n_iter=jnp.int32(1)), length=10)[1]
    )


@pytest.mark.parametrize("model", core.MODELS)
def test_no_update_lowers_the_bound_while_the_subspace_is_fixed(model):
    Y, labels = blobs(gap=2)
    gains = np.diff(bounds_with_fixed_subspace(Y, soft_start(labels, 3), core.Config(model=model)))
    assert gains.min() > -1e-9
    assert gains.sum() > 10


@jax.jit
def gradients_before_and_after_a_step(Y, start, config):
    data, model = core.prepare(Y), submodel(config.model)

    def moved(change, state):
        """The bound after a change that respects the submodel."""
        mixture, axes = state.mixture, state.live.axes
        sigma = change["sigma"] + change["sigma"].mT
        sigma = mixture.covariances + constrain(
            jnp.where(model.pooled, sigma[0], sigma), model, axes
        )
        beta = mixture.noise_variances + jnp.where(
            model.own_noise, change["beta"], change["beta"][0]
        )
        pi = jax.nn.softmax(jnp.log(mixture.proportions) + change["pi"])
        prior = state.prior._replace(
            mean=state.prior.mean + change["nu"], variance=state.prior.variance + change["lam"]
        )
        return bound(
            data,
            state._replace(
                mixture=type(mixture)(pi, sigma, beta, *invert(sigma, axes)), prior=prior
            ),
            config,
        )

    zero = {
        "sigma": jnp.zeros((3, 2, 2)),
        "beta": jnp.zeros(3),
        "pi": jnp.zeros(3),
        "nu": jnp.zeros(2),
        "lam": 0.0,
    }
    state = core.init(data, start, config)
    return jax.grad(moved)(zero, state), jax.grad(moved)(zero, core.step(data, state, config))


@pytest.mark.parametrize("model", core.MODELS)
def test_gradient_of_the_bound_vanishes_after_the_m_step(model):
    Y, labels = blobs(gap=2)
    before, after = gradients_before_and_after_a_step(
        Y, soft_start(labels, 3), core.Config(model=model)
    )
    assert np.abs(before["sigma"]).max() > 1e-2
    assert max(np.abs(part).max() for part in after.values()) < 1e-9


def test_parameter_counts_match_the_papers_table():
    counts = [int(count_parameters(submodel(index), 4, 3, 100, 100)) for index in range(12)]
    assert counts == [325, 322, 307, 304, 313, 310, 304, 301, 305, 302, 302, 299]


@pytest.mark.parametrize("size", [4, 20])
def test_inverse_ignores_padding_and_flags_indefinite_matrices(size):
    roots = np.random.default_rng(0).normal(size=(3, size, 3 * size))
    matrices, live = roots @ roots.mT, size - 1
    matrices[2, 1, 1] = -1
    inverses, log_dets = jax.jit(invert)(matrices, np.arange(size) < live)
    real = matrices[:2, :live, :live]
    np.testing.assert_allclose(
        inverses[:2], np.pad(np.linalg.inv(real), ((0, 0), (0, 1), (0, 1))), atol=1e-13
    )
    np.testing.assert_allclose(log_dets[:2], np.linalg.slogdet(real)[1])
    assert np.isnan(log_dets[2])


def test_the_covariance_prior_adds_rows_of_the_pooled_covariance():
    Y, labels = blobs()
    data, start = core.prepare(Y), np.eye(3)[labels]
    plain, drawn = (
        core.init(data, start, core.Config(covariance_prior=rows)).mixture for rows in (0.0, 7.0)
    )
    own, sizes = np.asarray(plain.covariances), np.bincount(labels)[:, None, None]
    expected = (sizes * own + 7 * (sizes * own).sum(0) / 120) / (sizes + 7)
    np.testing.assert_allclose(drawn.covariances, expected, rtol=1e-10)
