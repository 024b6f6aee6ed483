"""Inputs on which the core could say CONVERGED and be wrong, and its program for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.support import blobs, jit

Y, LABELS = blobs()
START = np.eye(3)[LABELS]
THIRDS = np.arange(120) % 3


def overlapping(seed, shift):
    return np.random.default_rng(seed).normal(size=(120, 5)) + shift * np.eye(5)[THIRDS]


def scaled_proportion(Y, config, scale=1):
    data = core.prepare(Y)
    state = core.converge(data, core.init(data, np.eye(3)[THIRDS], config), config)
    return scale * state.mixture.proportions[0], state.status


gradient_of = jit(jax.grad(scaled_proportion, has_aux=True))


@pytest.mark.parametrize(("max_iter", "least"), [(100, 5), (1000, 15)])
def test_a_gradient_is_within_one_per_cent_wherever_it_has_converged(x64, max_iter, least):
    statuses = []
    for seed in range(20):
        table = overlapping(seed, 2.5)
        found, status = gradient_of(table, core.Config(max_iter=max_iter))
        statuses.append(status)
        if status == core.Status.CONVERGED:
            exact, _ = gradient_of(table, core.Config(tol=0.0, max_iter=2000))
            assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)
    assert statuses.count(core.Status.CONVERGED) >= least


def test_a_float32_gradient_is_linear_in_the_scale_of_the_loss():
    table = overlapping(0, 3.5).astype(np.float32)
    usual, status = gradient_of(table, core.Config(), np.float32(1))
    assert status == core.Status.CONVERGED
    for scale in np.float32([1e-18, 1e18]):
        scaled, _ = gradient_of(table, core.Config(), scale)
        assert np.linalg.norm(scaled / scale - usual) < 0.01 * np.linalg.norm(usual)


@jit
def chain(Y, weights, config, known=None):
    data = core.prepare(Y, sample_weight=weights, known_labels=known)
    return core.run(data, core.init(data, START, config), config)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e20])
def test_rows_of_weight_zero_may_hold_anything(filler):
    weights = np.float32(np.arange(120) < 100)
    zeros, filled = (
        chain(np.float32(np.where(weights[:, None], Y, value)), weights, core.Config())
        for value in (0, filler)
    )
    assert filled.status == core.Status.CONVERGED
    assert filled.elbo == zeros.elbo
    assert_array_equal(filled.subspace, zeros.subspace)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_rows_are_computed_in_float32(dtype):
    rows = jnp.asarray(Y, dtype)
    prepare = jit(core.prepare)
    jax.tree.map(assert_array_equal, prepare(rows), prepare(rows.astype(np.float32)))
    assert jax.eval_shape(chain, rows, None, core.Config()).elbo.dtype == np.float32


def test_a_value_out_of_range_is_an_error_if_concrete_and_collapses_if_traced():
    with pytest.raises(ValueError, match="shrinkage must lie between 0 and 1"):
        core.Config(shrinkage=2.0)
    stray = np.where(np.arange(120) == 0, 3, -1)
    with pytest.raises(ValueError, match="known_labels"):
        core.init(core.prepare(Y, known_labels=stray), START, core.Config())

    def status(shrinkage, known):
        return chain(Y, None, core.Config(shrinkage=jnp.float32(shrinkage)), known).status

    assert status(0.5, stray.clip(max=-1)) == core.Status.CONVERGED
    assert status(2.0, stray.clip(max=-1)) == core.Status.COLLAPSED
    assert status(0.5, stray) == core.Status.COLLAPSED


def test_sweep_takes_db_for_ajb_as_select_does(x64):
    table = bfemjax.datasets.make_subspace(n_samples=300, n_features=10)[0]
    found = core.sweep(core.prepare(table), jax.random.key(0), 3, ("AjB", "DB"), 2, start="kmeans")
    assert found.criteria.icl.argmax() == 0
    assert found.best_index[1] == 1
    assert_allclose(found.best.elbo, found.states.elbo[0, 1])


def grid_icl(Y):
    grid = core.run_grid(core.prepare(Y), jax.random.key(0), 3, start=["kmeans", "graph"])
    return grid.criteria.icl


def held_out(Y):
    data = core.prepare(Y)
    config = core.Config()
    state = core.unroll(data, core.init(data, START, config), config, 1)
    return core.predict(data, core.converge(data, state, config), config, Y[:5])[:, 0].sum()


def for_cuda(function, n_columns):
    table = jax.ShapeDtypeStruct((120, n_columns), np.float32)
    return jax.jit(function).trace(table).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("function", [grid_icl, jax.grad(held_out)], ids=["grid", "gradient"])
def test_on_a_gpu_every_product_is_at_full_precision(function):
    products = re.findall(r"stablehlo.dot_general.*", for_cuda(function, 6))
    assert len(products) > 20
    assert [line for line in products if "HIGHEST" not in line] == []
    assert jax.config.jax_default_matmul_precision is None


def test_on_a_gpu_the_f_step_makes_no_factor_as_wide_as_the_table():
    def subspace(Y):
        data = core.prepare(Y)
        return core.init(data, START, core.Config()).subspace

    calls = re.findall(r"custom_call @cusolver_(\w+).*-> (.*)", for_cuda(subspace, 101))
    assert any("svd" in name for name, _ in calls)
    # The one eigendecomposition is that of the total scatter, in `prepare`.
    assert [name[:4] for name, results in calls if "101x101" in results] == ["syev"]
