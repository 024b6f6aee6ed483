import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bfemjax import core
from tests.support import blobs, jit, soft_start

pytestmark = pytest.mark.usefixtures("x64")

Y, LABELS = blobs(n=140, gap=3.5)
TIGHT = {"stop": "fisher", "tol": 1e-14}
START = np.pad(soft_start(LABELS[:120], 3), ((0, 0), (0, 1)))
INPUTS = {
    "Y": Y[:120],
    "new": Y[120:],
    "weights": np.random.default_rng(1).uniform(0.5, 2, 120),
    "shrinkage": np.array(0.1),
    "prior_mean": np.array([0.3, -0.2, 0]),
    "prior_variance": np.array(2.0),
}


def loss(inputs, model, max_iter, f_step):
    """Mix the bound, the subspace, and the responsibilities of fitted and of other rows."""
    data = core.prepare(inputs["Y"], sample_weight=inputs["weights"])
    options = {name: inputs.get(name) for name in ("shrinkage", "prior_mean", "prior_variance")}
    config = core.Config(model=model, f_step=f_step, max_iter=max_iter, **TIGHT, **options)
    state = core.converge(data, core.init(data, START, config), config)
    parts = state.responsibilities, state.subspace, core.predict(data, state, config, inputs["new"])
    probes = [jnp.sin(jnp.arange(x.size) + 1.0) @ x.ravel() for x in parts]
    return state.elbo / 100 + sum(probes), state.status


differentiated = jit(jax.value_and_grad(loss, has_aux=True), static_argnums=3)


def assert_matches_differences(inputs, model, f_step):
    (_, status), gradient = differentiated(inputs, model, 2000, f_step)
    assert status == core.Status.CONVERGED
    rng = np.random.default_rng(2)
    for name, value in inputs.items():
        direction = rng.normal(size=value.shape) * (value != 0)
        above, below = (
            differentiated(inputs | {name: value + h * direction}, model, 2000, f_step)[0][0]
            for h in (1e-5, -1e-5)
        )
        slope = (gradient[name] * direction).sum()
        assert_allclose(slope, (above - below) / 2e-5, rtol=1e-4, atol=2e-8, err_msg=name)


@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("model", range(12), ids=core.MODELS)
def test_implicit_gradients_match_central_differences(model, f_step):
    assert_matches_differences(INPUTS, model, f_step)


@pytest.mark.parametrize("f_step", ["trace_ratio", "sparse"])
def test_the_other_fisher_steps_match_central_differences(f_step):
    assert_matches_differences(INPUTS, 1, f_step)


def test_the_likelihood_step_converges_but_is_not_differentiated():
    def value(inputs):
        return loss(inputs, 1, 50, "likelihood")[0]

    assert jax.eval_shape(value, INPUTS).shape == ()
    with pytest.raises(ValueError, match="Use unroll"):
        jax.eval_shape(jax.grad(value), INPUTS)


def test_a_chain_that_did_not_converge_says_so_and_has_a_finite_gradient():
    (_, status), gradient = differentiated(INPUTS, 1, 2, "svd")
    assert status == core.Status.MAX_ITER
    assert all(np.isfinite(part).all() and part.any() for part in gradient.values())

    copies = np.where(LABELS[:120, None] == 0, 9.0, Y[:120])
    (_, status), gradient = differentiated(INPUTS | {"Y": copies}, 1, 50, "svd")
    assert status == core.Status.COLLAPSED
    assert all(np.isfinite(part).all() for part in gradient.values())


def test_converge_returns_what_run_does_and_predict_is_its_next_e_step():
    def both(Y, new):
        data, config = core.prepare(Y, scale=True), core.Config(tol=1e-12, max_iter=500)
        start = core.init(data, START, config)
        state = core.converge(data, start, config)
        return state, core.run(data, start, config), core.predict(data, state, config, new)

    flat, other = Y[:120].copy(), Y[:120].copy()
    flat[:, 4], other[:, 4] = 7, np.arange(120)
    ours, theirs, predicted = jit(both)(flat, other)
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    assert_allclose(predicted, ours.responsibilities, atol=1e-6)
    with pytest.raises(ValueError, match="the data has 6 columns"):
        jax.eval_shape(both, flat, other[:, :5])


def bound(Y):
    data, config = core.prepare(Y), core.Config(**TIGHT, max_iter=1000)
    start = core.graph_start(data, jax.random.key(0), 3)
    return core.converge(data, core.init(data, start, config), config).elbo


def test_gradients_with_empirical_bayes_are_right_under_vmap_in_any_units():
    direction = np.random.default_rng(3).normal(size=Y.shape)
    tables = np.stack([Y, 1e6 * Y, Y + 1e-5 * direction, Y - 1e-5 * direction])
    values, gradients = jit(jax.vmap(jax.value_and_grad(bound)))(tables)
    assert_allclose(gradients[0], 1e6 * gradients[1], atol=1e-5)
    assert_allclose((gradients[0] * direction).sum(), (values[2] - values[3]) / 2e-5, rtol=1e-4)


def test_float32_stays_float32():
    assert jax.eval_shape(jax.grad(bound), Y.astype(np.float32)).dtype == np.float32
