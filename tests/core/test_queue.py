"""The queue gives the same chains however it is run, and with a user's own iteration."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.support import blobs, jit

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
Y, LABELS = blobs(gap=4)
STARTS = np.where(np.random.default_rng(0).random((5, 120)) < 0.3, np.arange(120) % 3, LABELS)


def grid_of(data, **options):
    return core.run_grid(data, KEY, 3, ("DB", "AB"), start=STARTS, **options)


@pytest.fixture(scope="module")
def expected():
    with jax.enable_x64(True):
        return grid_of(jit(core.prepare)(Y))


def on_a_mesh(data):
    specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(), "check_vma": False}
    return jax.shard_map(grid_of, mesh=Mesh(jax.devices()[:1], "device"), **specs)(data)


@pytest.mark.parametrize("way", [partial(grid_of, chunk_size=3), on_a_mesh], ids=["jit", "mesh"])
def test_one_traced_queue_gives_the_chains_of_a_queue_for_each_core(expected, way):
    found = jit(way)(jit(core.prepare)(Y))
    assert len(np.unique(expected.n_iter)) > 2
    assert_array_equal(found.n_iter, expected.n_iter)
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(found.trace, expected.trace, rtol=1e-10)


def with_equal_shares(data, state, config):
    """An iteration whose clusters keep equal proportions."""
    state = core.fisher_step(data, state, config)
    shares = state.live.clusters / state.live.clusters.sum()
    state = state._replace(mixture=state.mixture._replace(proportions=shares))
    state = core.variational_step(data, state, config)
    state = core.maximization_step(data, state, config)
    return state._replace(mixture=state.mixture._replace(proportions=shares))


OWN = core.Config(update=with_equal_shares, model="DB")


def test_a_users_update_goes_through_every_loop():
    @jit
    def loops(data):
        start = core.init(data, np.eye(3)[STARTS[0]], OWN)
        return core.run(data, start, OWN), core.unroll(data, start, OWN, 2)

    data = jit(core.prepare)(Y)
    state, unrolled = loops(data)
    grid = core.run_grid(data, KEY, 3, start=STARTS[:2], config=OWN)
    swept = core.sweep(data, KEY, 3, n_init=2, start="random", config=OWN)
    for chain in (state, unrolled, swept.best):
        assert_allclose(chain.mixture.proportions, 1 / 3)
    assert grid.n_iter[0, 0, 0] == state.n_iter
    assert_allclose(
        grid.trace[0, 0, 0, np.array([1, state.n_iter - 1])], [unrolled.elbo, state.elbo]
    )

    fit = bfemjax.from_core(data, state, OWN)
    assert "the user's own, with_equal_shares" in fit.method
    assert bfemjax.to_core(fit, Y)[2].update is None


def test_converge_differentiates_the_fixed_point_of_a_users_update():
    def spread(Y):
        data = core.prepare(Y)
        config = replace(OWN, stop="fisher", tol=1e-14, max_iter=1000)
        state = core.converge(data, core.init(data, np.eye(3)[LABELS], config), config)
        return jnp.square(state.posterior.means).sum()

    differentiated = jit(jax.value_and_grad(spread))
    direction = np.random.default_rng(1).normal(size=Y.shape)
    above, below = (differentiated(Y + h * direction)[0] for h in (1e-5, -1e-5))
    assert_allclose((differentiated(Y)[1] * direction).sum(), (above - below) / 2e-5, rtol=1e-4)
