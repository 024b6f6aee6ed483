import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bfemjax import core
from tests.support import blobs, jit, soft_start

pytestmark = pytest.mark.usefixtures("x64")


def outputs(inputs, model, f_step):
    """One number each from the bound, the responsibilities and the subspace."""
    data = core.prepare(inputs["Y"], sample_weight=inputs["weights"])
    options = {name: inputs.get(name) for name in ("shrinkage", "prior_mean", "prior_variance")}
    config = core.Config(model=model, f_step=f_step, **options)
    state = core.unroll(data, core.init(data, inputs["start"], config), config, n_steps=3)
    probes = [
        (jnp.sin(jnp.arange(x.size) + 1.0) * x.ravel()).sum()
        for x in (state.responsibilities, state.subspace)
    ]
    return jnp.array([state.elbo, *probes])


def _value_and_gradient(inputs, mix, model, f_step):
    return jax.value_and_grad(lambda x: mix @ outputs(x, model, f_step))(inputs)


value_and_gradient = jit(_value_and_gradient, static_argnums=3)


def problem(n=120, p=6, padding=1):
    Y, labels = blobs(n=n, p=p, gap=2.5)
    return {
        "Y": Y,
        "weights": np.random.default_rng(1).uniform(0.5, 2, n),
        "shrinkage": np.array(0.1),
        "prior_mean": np.array([0.3, -0.2, 0][: 2 + padding]),
        "prior_variance": np.array(2.0),
        "start": np.pad(soft_start(labels, 3), ((0, 0), (0, padding))),
    }


def assert_matches_differences(inputs, model, f_step, names=None):
    rng = np.random.default_rng(2)
    step = 1e-5  # With a smaller one, rounding in a bound near 1,500 swamps the difference.
    for mix in np.eye(3):
        gradient = value_and_gradient(inputs, mix, model, f_step)[1]
        assert all(np.isfinite(part).all() for part in gradient.values())
        for name in names or inputs:
            direction = rng.normal(size=inputs[name].shape) * (inputs[name] != 0)
            above, below = (
                value_and_gradient(
                    inputs | {name: inputs[name] + h * direction}, mix, model, f_step
                )[0]
                for h in (step, -step)
            )
            assert_allclose(
                (gradient[name] * direction).sum(),
                (above - below) / (2 * step),
                rtol=1e-5,
                atol=1e-6 if mix[0] else 2e-8,
                err_msg=name,
            )


@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("model", range(12), ids=core.MODELS)
def test_gradients_match_central_differences_with_a_padded_k(model, f_step):
    assert_matches_differences(problem(), model, f_step)


@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("shrinkage", [0.0, 0.1])
def test_gradients_are_finite_with_a_constant_column_a_hard_start_and_a_zero_weight(
    f_step, shrinkage
):
    inputs = problem() | {"shrinkage": np.array(shrinkage)}
    inputs["Y"][:, 4], inputs["weights"][0] = 7.7, 0
    inputs["start"] = np.eye(4)[inputs["start"].argmax(1)]
    gradient = value_and_gradient(inputs, np.ones(3), 1, f_step)[1]
    assert all(np.isfinite(part).all() for part in gradient.values())
    assert np.abs(gradient["Y"]).max() > 0


@pytest.mark.parametrize("f_step", ["svd", "odv"])
def test_gradients_are_right_on_whitened_data(f_step):
    inputs = problem() | {"weights": np.ones(120)}
    inputs["Y"] = (
        np.linalg.svd(inputs["Y"] - inputs["Y"].mean(0), full_matrices=False)[0] * 120**0.5
    )
    assert_matches_differences(inputs, 1, f_step)


@pytest.mark.parametrize("f_step", ["svd", "odv"])
def test_gradients_are_right_when_n_is_below_p_with_empirical_bayes(f_step):
    inputs = problem(n=30, p=45, padding=0) | {"shrinkage": np.array(0.7)}
    del inputs["prior_mean"], inputs["prior_variance"]
    assert_matches_differences(inputs, 3, f_step)
    gradient = value_and_gradient(inputs | {"shrinkage": np.array(0.0)}, np.ones(3), 3, f_step)[1]
    assert all(np.isfinite(part).all() for part in gradient.values())


def test_forward_mode_under_vmap_agrees_with_reverse_mode():
    inputs = problem()
    tangents = jax.tree.map(
        lambda x: np.random.default_rng(3).normal(size=x.shape) * (x != 0), inputs
    )
    forward = jax.vmap(
        lambda model: jax.jvp(lambda x: outputs(x, model, "svd"), (inputs,), (tangents,))[1]
    )
    for model, change in enumerate(jit(forward)(np.arange(12))):
        gradient = value_and_gradient(inputs, np.ones(3), model, "svd")[1]
        assert_allclose(
            change.sum(), sum((gradient[name] * tangents[name]).sum() for name in inputs), rtol=1e-8
        )
