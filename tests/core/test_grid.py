from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.support import ari, blobs, jit

pytestmark = pytest.mark.usefixtures("x64")

prepare = jit(core.prepare)
KEY = jax.random.key(1)


@jit
def alone(data, start, config):
    state = core.run(data, core.init(data, start, config), config)
    return state, core.criteria(data, state, config)


def test_every_chain_is_its_chain_run_alone_and_names_are_used_in_turn():
    data, counts, models = prepare(blobs(gap=3)[0]), (2, 3), ("DkB", "AB")
    options = {"n_clusters": counts, "models": models, "n_init": 3, "chunk_size": 5}
    grid = jit(partial(core.run_grid, **options, start=["kmeans", "random"]))(data, KEY)
    assert grid.labels.shape == (2, 2, 3, 120)
    assert (grid.status != core.Status.COLLAPSED).sum() >= 9
    for i, j, number in np.ndindex(2, 2, 3):
        draw = core.random_start if number == 1 else core.kmeans_start
        start = draw(data, jax.random.fold_in(KEY, number), counts[i])
        state, criteria = alone(data, start, core.Config(model=models[j]))
        chain = jax.tree.map(lambda leaf, at=(i, j, number): leaf[at], grid)
        status = core.Status.COLLAPSED if criteria.collapsed.any() else state.status
        assert (chain.n_iter, chain.status) == (state.n_iter, status)
        if status == core.Status.COLLAPSED:
            continue
        assert_array_equal(chain.labels, state.memberships.argmax(0))
        assert_allclose(chain.criteria.icl, criteria.icl, rtol=1e-10)
        assert_allclose(chain.trace[chain.n_iter - 1], state.elbo, rtol=1e-10)
        assert np.isfinite(chain.trace).sum() == chain.n_iter


def test_chains_with_no_iterations_stop_where_init_does():
    data, config = prepare(blobs(gap=3)[0]), core.Config(model="DB", max_iter=0)
    grid = core.run_grid(data, KEY, 3, "DB", 1, config=config, start="random")
    state = core.init(data, core.random_start(data, jax.random.fold_in(KEY, 0), 3), config)
    assert (grid.n_iter.item(), grid.status.item()) == (0, core.Status.MAX_ITER)
    assert_allclose(grid.criteria.icl.item(), core.criteria(data, state, config).icl, rtol=1e-10)


def test_a_grid_is_vmapped_over_tables_with_the_callers_own_partitions():
    tables, labels = map(np.array, zip(blobs(0), blobs(1), strict=True))

    def run(Y, start):
        return core.run_grid(core.prepare(Y), KEY, 3, start=start[None])

    grids = jit(jax.vmap(run))(tables, labels)
    for Y, start, icl in zip(tables, labels, grids.criteria.icl, strict=True):
        assert_allclose(icl, alone(prepare(Y), np.eye(3)[start], core.Config())[1].icl, rtol=1e-10)


def test_the_default_start_recovers_the_papers_simulation():
    Y, classes = bfemjax.datasets.make_subspace(n_samples=900, n_features=50)
    grid = jit(partial(core.run_grid, n_clusters=3, n_init=4))(prepare(Y), KEY)
    assert ari(classes, grid.labels[0, 0, grid.criteria.elbo[0, 0].argmax()]) > 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "ward"}, "Unknown start 'ward'"),
        ({"start": np.zeros(7, int)}, r"start has shape \(7,\)"),
        ({"start": np.full(120, 3)}, "labels outside 0 to 2"),
        ({"start": np.zeros((2, 120), int), "n_init": 3}, "n_init is 3, but start has 2"),
        ({"chunk_size": 0}, "whole numbers from 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        core.run_grid(prepare(blobs()[0]), KEY, 3, **options)


def test_step_is_its_three_stages():
    Y, labels = blobs(gap=3)
    data, config = prepare(Y), core.Config()
    state = jit(core.init)(data, np.eye(3)[labels], config)
    staged = state
    for stage in (core.fisher_step, core.variational_step, core.maximization_step):
        staged = jit(stage)(data, staged, config)
    whole = jit(core.step)(data, state, config)
    assert_allclose(staged.memberships, whole.memberships, atol=1e-12)
    assert_allclose(staged.mixture.covariances, whole.mixture.covariances, atol=1e-12)
    assert_allclose(staged.prior.variance, whole.prior.variance)


def test_a_finished_chain_runs_on_other_rows_only_after_a_restart():
    Y, labels = blobs(n=240, mixing=0)
    first, second, config = prepare(Y[:120]), prepare(Y[120:]), core.Config()
    state = alone(first, np.eye(3)[labels[:120]], config)[0]
    assert jit(core.run)(second, state, config).elbo == state.elbo
    restarted = jit(core.restart)(second, state, config)
    assert (restarted.status, restarted.n_iter) == (core.Status.RUNNING, 0)
    assert_array_equal(restarted.subspace, state.subspace)
    assert ari(labels[120:], restarted.memberships.argmax(0)) > 0.9
    assert jit(core.run)(second, restarted, replace(config, max_iter=2, tol=0.0)).n_iter == 2
    with pytest.raises(ValueError, match=r"has 5 columns .* fitted on 6"):
        core.restart(prepare(Y[:120, :5]), state, config)
