from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bfemjax import core
from bfemjax.core import rows
from tests import paper
from tests.support import blobs, compilations, soft_start

pytestmark = pytest.mark.usefixtures("x64")
prepare = jax.jit(core.prepare)


def assert_matches(state, s, elbo):
    pairs = {
        "tau": state.responsibilities,
        "U": state.subspace,
        "pi": state.mixture.proportions,
        "Sigma": state.mixture.covariances,
        "beta": state.mixture.noise_variances,
        "m": state.posterior.means,
        "M": state.posterior.covariances,
        "nu": state.prior.mean,
        "lam": state.prior.variance,
    }
    for name in pairs.keys() & vars(s).keys():
        assert_allclose(pairs[name], getattr(s, name), rtol=1e-8, atol=1e-10, err_msg=name)
    assert_allclose(state.elbo, elbo, rtol=1e-10)


def follow_the_paper(Y, labels, model, f_step, cycles, shrinkage, noise="isotropic", d=None):
    start, centred = soft_start(labels, 3), Y - Y.mean(0)
    config = core.Config(
        model=model, f_step=f_step, shrinkage=shrinkage, ve_max_iter=cycles, ve_tol=0.0
    )
    config = replace(config, noise=noise, latent_dim=d)
    data = prepare(Y)
    state, s = (
        core.init(data, start, config),
        paper.initialise(centred, start, model, f_step, shrinkage, noise, d),
    )
    assert_matches(state, s, paper.bound(centred, s))
    for _ in range(3):
        state = core.step(data, state, config)
        paper.iterate(centred, s, model, f_step, shrinkage, cycles)
        assert_matches(state, s, paper.bound(centred, s))


@pytest.mark.parametrize("shrinkage", [0.0, 0.1])
@pytest.mark.parametrize(("f_step", "cycles"), [("svd", 1), ("odv", 3)])
@pytest.mark.parametrize("model", core.MODELS)
def test_step_matches_the_papers_equations(model, f_step, cycles, shrinkage):
    follow_the_paper(*blobs(gap=3), model, f_step, cycles, shrinkage)


@pytest.mark.parametrize(("shrinkage", "d"), [(0.0, None), (0.1, None), (0.1, 1)])
@pytest.mark.parametrize("model", core.MODELS)
def test_step_matches_the_dense_equations_of_correlated_noise(model, shrinkage, d):
    follow_the_paper(*blobs(gap=3, mixing=1), model, "svd", 1, shrinkage, "correlated", d)


def test_correlated_noise_matches_the_dense_equations_with_more_columns_than_rows():
    follow_the_paper(*blobs(n=24, p=30), "DkBk", "svd", 1, 0.5, "correlated")


def test_step_matches_the_papers_equations_in_row_blocks_above_32768_rows():
    Y, labels = blobs(n=40_001, p=110, gap=3)
    assert Y.size > rows.WHOLE_TABLE_ENTRIES
    follow_the_paper(Y, labels, "DkBk", "svd", 1, 0.0)


@pytest.mark.parametrize("model", core.MODELS)
def test_frequentist_step_is_fisher_em(model):
    Y, labels = blobs(gap=3)
    data, tau, centred = prepare(Y), soft_start(labels, 3), Y - Y.mean(0)
    config = core.Config(model=model, shrinkage=0.0, ve_tol=0.0, bayesian=False)
    state = core.init(data, tau, config)
    for _ in range(3):
        state, s = (
            core.step(data, state, config),
            paper.fisher_em_iteration(centred, tau, model, "svd", 0.0),
        )
        assert_matches(state, s, paper.bound(centred, s, bayesian=False))
        tau = s.tau


def test_ve_step_stops_at_its_tolerance():
    Y, labels = blobs(gap=3)
    data, config = prepare(Y), core.Config(f_step="odv", shrinkage=0.0, ve_max_iter=3, ve_tol=1e9)
    state = core.step(data, core.init(data, soft_start(labels, 3), config), config)
    s = paper.initialise(Y - Y.mean(0), soft_start(labels, 3), "DkB", "odv", 0.0)
    paper.iterate(Y - Y.mean(0), s, "DkB", "odv", 0.0, cycles=1)
    assert_allclose(state.responsibilities, s.tau, atol=1e-9)


@jax.jit
def chain(Y, start, config):
    data = core.prepare(Y)
    return core.run(data, core.init(data, start, config), config)


@given(seed=st.integers(0, 10_000), model=st.sampled_from(core.MODELS), power=st.integers(-6, 6))
def test_partition_ignores_rotation_shift_scale_and_order(seed, model, power):
    rng = np.random.default_rng(seed)
    Y, labels = blobs(seed, gap=4)
    start, config = soft_start(labels, 3), core.Config(model=model, max_iter=15)
    expected = chain(Y, start, config)
    order = rng.permutation(len(Y))
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    for changed in (
        Y @ rotation,
        Y + 1e4 * rng.normal(size=6),
        Y * 10.0**power,
        Y[:, rng.permutation(6)],
    ):
        state = chain(changed, start, config)
        assert_allclose(state.responsibilities, expected.responsibilities, atol=1e-6)
        assert state.n_iter == expected.n_iter
    assert_allclose(
        chain(Y[order], start[order], config).responsibilities,
        expected.responsibilities[order],
        atol=1e-6,
    )


def test_status_says_how_a_chain_ended():
    Y, labels = blobs()
    start = soft_start(labels, 3)
    for stop in ("aitken", "fisher"):
        early = chain(Y, start, core.Config(stop=stop, tol=1e-2))
        late = chain(Y, start, core.Config(stop=stop, tol=1e-10))
        assert early.status == late.status == core.Status.CONVERGED
        assert early.n_iter < late.n_iter
    exact = chain(Y, start, core.Config(tol=0.0, max_iter=77))
    assert (exact.status, exact.n_iter) == (core.Status.MAX_ITER, 77)
    Y[labels == 2] = Y[labels == 2][0]
    collapsed = chain(Y, np.eye(3)[labels], core.Config())
    assert collapsed.status == core.Status.COLLAPSED
    assert collapsed.floored.tolist() == [False, False, True]


def test_other_data_tolerance_or_submodel_compile_nothing():
    Y, labels = blobs()
    chain(Y, soft_start(labels, 3), core.Config())
    with compilations() as seen:
        chain(
            blobs(1)[0],
            soft_start(labels, 3),
            core.Config(model="AkBk", tol=1e-3, stop="fisher", max_iter=7),
        )
    assert not seen


def test_chains_over_data_submodel_and_padded_k_equal_lone_chains_despite_a_failed_one():
    tables = np.stack([blobs(seed)[0] for seed in range(3)])
    starts = np.stack(
        [np.pad(soft_start(blobs(seed)[1], 3), ((0, 0), (0, 2))) for seed in range(3)]
    )
    tables[1, 0, 0] = np.nan
    models = ["AkjBk", "DkB", "AB"]
    configs = jax.tree.map(
        lambda *leaves: np.array(leaves), *[core.Config(model=model) for model in models]
    )
    states = jax.jit(jax.vmap(chain))(tables, starts, configs)
    assert states.status[1] == core.Status.COLLAPSED
    for i in (0, 2):
        alone = chain(tables[i], starts[i, :, :3], core.Config(model=models[i]))
        assert_allclose(states.elbo[i], alone.elbo, rtol=1e-11)
        assert_allclose(
            states.responsibilities[i],
            np.pad(alone.responsibilities, ((0, 0), (0, 2))),
            atol=1e-9,
        )
        assert states.n_iter[i] == alone.n_iter


def test_a_failed_step_keeps_the_last_finite_state():
    Y, labels = blobs()
    data, config = prepare(Y), core.Config(shrinkage=0.1, ve_tol=0.0)
    state = core.init(data, soft_start(labels, 3), config)
    failed = core.step(data._replace(norms=data.norms * jnp.nan), state, config)
    assert failed.status == core.Status.COLLAPSED
    chex.assert_trees_all_equal(failed._replace(status=state.status), state)


@pytest.mark.parametrize("f_step", core.F_STEPS)
def test_step_keeps_shapes_and_follows_float32(f_step):
    Y, labels = blobs()
    config = core.Config(f_step=f_step, shrinkage=np.float64(0.1), prior_variance=np.float64(2))
    data = jax.eval_shape(core.prepare, Y.astype(np.float32))
    state = jax.eval_shape(core.init, data, np.eye(3)[labels], config)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        state, jax.eval_shape(core.step, data, state, config)
    )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32", "bool"}


def test_wrong_shapes_and_names_are_refused():
    Y, labels = blobs()
    data, start = prepare(Y), np.eye(3)[labels]
    with pytest.raises(AssertionError, match="shape"):
        core.init(data, start[1:], core.Config())
    with pytest.raises(ValueError, match="K − 1 = 2"):
        core.init(data, start, core.Config(latent_dim=3))
    with pytest.raises(ValueError, match="Unknown f_step"):
        core.init(data, start, core.Config(f_step="gs"))
    with pytest.raises(ValueError, match="Unknown model"):
        replace(core.Config(), model="VVV")
