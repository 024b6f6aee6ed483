from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bfemjax
from bfemjax import core
from bfemjax.core.loop import resolve, unstarted
from bfemjax.core.statistics import between_factor
from tests import paper
from tests.support import ari, blobs, jit, shared, shared_table, soft_start

pytestmark = pytest.mark.usefixtures("x64")


def _subspace(Y, tau, config):
    data = core.prepare(Y)
    config = resolve(config, data)
    state = unstarted(data, tau.T, None, config)._replace(between=between_factor(data, tau.T))
    return core.F_STEPS[config.f_step](data, state, config)


def subspace(Y, tau, f_step, **options):
    return np.asarray(jit(_subspace)(Y, tau, core.Config(f_step=f_step, **options)))


def assert_same_axes(U, V, tolerance=1e-9):
    assert_allclose(U * np.sign((U * V).sum(0)), V, atol=tolerance)


@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("name", ["iris", "wine27", "usps358", "satellite"])
def test_subspace_matches_r(name, f_step):
    Y, labels = shared_table(name)
    expected = pd.read_csv(shared(f"reference/{name}-subspaces.csv")).filter(like=f_step).to_numpy()
    assert_same_axes(subspace(Y, np.eye(labels.max() + 1)[labels], f_step, shrinkage=0.0), expected)


@pytest.mark.parametrize(("f_step", "shrinkage"), [("svd", 0.0), ("svd", 0.2), ("odv", 0.2)])
def test_subspace_matches_the_dense_one_when_n_is_below_p(f_step, shrinkage):
    Y, labels = blobs(n=30, p=80)
    tau = soft_start(labels, 3)
    assert_same_axes(
        subspace(Y, tau, f_step, shrinkage=shrinkage), paper.f_step(Y, tau, 2, f_step, shrinkage)
    )


@pytest.mark.parametrize("f_step", core.F_STEPS)
def test_no_p_by_p_matrix_is_formed_when_n_is_below_p(f_step):
    def first_step(Y, start):
        data, config = core.prepare(Y), core.Config(f_step=f_step)
        return core.step(data, core.init(data, start, config), config)

    text = str(jax.make_jaxpr(first_step)(np.zeros((40, 5003)), np.zeros((40, 3))))
    assert "40,5003" in text
    assert "5003,5003" not in text


@pytest.mark.parametrize("seed", range(5))
def test_trace_ratio_matches_a_dense_solver_and_beats_the_other_steps(seed):
    Y, labels = blobs(seed, gap=2)
    tau = soft_start(labels, 3)
    between, total = paper.scatters(Y, tau)
    within = total - between
    best = brentq(lambda r: np.linalg.eigvalsh(between - r * within)[-2:].sum(), 0, 100, xtol=1e-14)
    found = {name: subspace(Y, tau, name, shrinkage=0.0) for name in ("trace_ratio", "svd", "odv")}
    ratios = {
        name: np.trace(U.T @ between @ U) / np.trace(U.T @ within @ U) for name, U in found.items()
    }
    assert_allclose(ratios["trace_ratio"], best, rtol=1e-10)
    assert ratios["trace_ratio"] >= max(ratios["svd"], ratios["odv"])
    assert_same_axes(
        found["trace_ratio"], np.linalg.eigh(between - best * within)[1][:, :-3:-1], 1e-7
    )


def test_sparse_step_drops_whole_variables_and_stays_orthonormal():
    Y, labels = blobs()
    sparse = partial(subspace, Y, np.eye(3)[labels], "sparse", shrinkage=0.05)
    assert_same_axes(sparse(sparsity=0.0), paper.f_step(Y, np.eye(3)[labels], 2, "svd", 0.05))
    for sparsity, kept in ((0.3, 3), (0.999, 2)):
        U = sparse(sparsity=sparsity)
        assert_allclose(U.T @ U, np.eye(2), atol=1e-10)
        assert U.any(1).sum() == U[:3].any(1).sum() == kept


def test_selection_keeps_the_informative_variables_and_counts_only_those():
    from experiments.f_steps import few_informative

    Y, labels = few_informative(seed=0)
    frame = pd.DataFrame(Y).add_prefix("v")
    selection = bfemjax.select(frame, 3, models="DkB", f_step="sparse")
    kept = selection.best.kept_features
    assert {"v0", "v1", "v2", "v3", "v4"} <= set(kept)
    assert len(kept) <= 10
    assert len(set(selection.table.sparsity)) > 1
    assert selection.best.n_parameters == 2 + (2 * len(kept) - 3) + 9 + 1
    assert ari(labels, selection.best.labels) > 0.8
    assert "v4" in repr(selection)


@pytest.mark.parametrize("model", core.MODELS)
def test_likelihood_step_never_lowers_the_bound_even_with_d_above_k_minus_one(model):
    Y, labels = blobs(gap=2)
    fit = bfemjax.fit(
        Y, 3, model=model, f_step="likelihood", latent_dim=4, init=labels, max_iter=30, tol=0
    )
    gains = np.diff(fit.elbo_history)
    assert gains.min() > -1e-9
    assert gains.sum() > 0.5
    assert_allclose(fit.subspace.T @ fit.subspace, np.eye(4), atol=1e-12)
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)), rtol=1e-10)


def test_likelihood_step_ends_where_no_small_turn_of_the_subspace_helps():
    Y, labels = blobs()
    fit = bfemjax.fit(Y, 3, f_step="likelihood", latent_dim=4, init=labels, max_iter=500, tol=1e-8)
    rng, s = np.random.default_rng(0), paper.from_fit(fit, Y)
    for _ in range(20):
        q, r = np.linalg.qr(s.U + 0.01 * rng.normal(size=s.U.shape))
        assert (
            paper.bound(
                Y - fit.center, SimpleNamespace(**vars(s) | {"U": q * np.sign(r.diagonal())})
            )
            < fit.elbo
        )


def test_a_users_own_f_step_is_called():
    def first_columns(data, state, config):
        return jax.numpy.eye(*state.subspace.shape)

    Y, labels = blobs()
    fit = bfemjax.fit(Y, 3, f_step=first_columns)
    assert (fit.f_step, fit.kept_features) == ("first_columns", (0, 1))
    assert ari(labels, fit.labels) > 0.8
