from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bfemjax import core
from tests.support import ari, blobs, jit

pytestmark = pytest.mark.usefixtures("x64")

STARTS = {"graph": core.graph_start, "kmeans": core.kmeans_start, "random": core.random_start}


def _alone(data, start, config):
    state = core.run(data, core.init(data, start, config), config)
    return state, core.criteria(data, state, config)


alone, prepare = jit(_alone), jit(core.prepare)


@pytest.mark.parametrize("start", STARTS)
def test_each_specification_is_the_best_of_its_chains_run_alone(start):
    data, key, counts, models = prepare(blobs(gap=3)[0]), jax.random.key(1), (2, 3), ("DkB", "AB")
    grid = {"n_clusters": counts, "models": models, "n_init": 3, "start": start, "chunk_size": 2}
    found = jit(partial(core.sweep, **grid))(data, key)
    for i, k in enumerate(counts):
        starts = [STARTS[start](data, jax.random.fold_in(key, number), k) for number in range(3)]
        for j, model in enumerate(models):
            chains = [alone(data, each, core.Config(model=model)) for each in starts]
            state, criteria = max(chains, key=lambda c: (not c[1].collapsed.any(), c[1].elbo))
            assert found.sound[i, j] == (not criteria.collapsed.any())
            if not found.sound[i, j]:
                continue
            assert_allclose(found.criteria.icl[i, j], criteria.icl, rtol=1e-10)
            # Starts that differ only in their numbering tie.
            ours, theirs = found.states.responsibilities[i, j, :, :k], state.responsibilities
            assert_allclose(np.sort(ours), np.sort(theirs), atol=1e-8)
    assert found.sound.sum() >= 3
    assert found.criteria.icl[found.best_index] == found.criteria.icl[found.sound].max()
    assert found.best.elbo == found.states.elbo[found.best_index]


def test_a_sweep_is_vmapped_over_tables_weights_and_keys_and_passes_over_collapsed_chains():
    def search(Y, weights, key):
        return core.sweep(core.prepare(Y, sample_weight=weights), key, range(1, 5), "DkB", 2)

    (first, labels), second = blobs(gap=12, mixing=0), blobs(gap=12, mixing=0, k=2)[0]
    copies = second.copy()
    copies[:20] = 40
    weights = np.ones((3, 120))
    weights[0] = np.random.default_rng(0).poisson(1, 120)
    keys = jax.random.split(jax.random.key(0), 3)
    found = jit(jax.vmap(search))(np.stack([first, second, copies]), weights, keys)
    assert found.best.live.clusters.sum(1)[:2].tolist() == [3, 2]
    assert ari(labels, found.best.responsibilities[0].argmax(1)) == 1
    # A cluster of copies has no variance, and so the highest ICL.
    assert not found.sound[2].ravel()[found.criteria.icl[2].argmax()]
    assert found.best.status[2] != core.Status.COLLAPSED


def scratch_bytes(function, n_rows):
    Y = jax.ShapeDtypeStruct((n_rows, 6), float)
    compiled = jit(lambda Y: function(core.prepare(Y), jax.random.key(0))).lower(Y).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def test_memory_does_not_grow_with_the_starts():
    few, many = (partial(core.sweep, n_clusters=3, n_init=n, start="random") for n in (16, 800))
    assert scratch_bytes(many, 2000) < 1.1 * scratch_bytes(few, 2000)


def test_the_graph_start_takes_memory_linear_in_the_rows():
    start = partial(core.graph_start, n_clusters=3)
    assert scratch_bytes(start, 40_000) < 15 * scratch_bytes(start, 4000)


def test_the_graph_start_follows_curved_groups_and_ignores_rows_without_weight():
    rng, labels = np.random.default_rng(0), np.arange(300) % 2
    angles, side = rng.uniform(0, np.pi, 300), 1 - 2 * labels
    Y = np.c_[side * np.cos(angles) + labels, side * np.sin(angles) + labels / 2]
    Y += 0.03 * rng.normal(size=Y.shape)
    Y[260:], weights = rng.uniform(-1, 2, (40, 2)), np.arange(300) < 260
    data, key = prepare(Y, sample_weight=weights), jax.random.key(0)
    assert ari(labels[:260], core.graph_start(data, key, 2)[:260].argmax(1)) == 1
    assert ari(labels[:260], core.kmeans_start(data, key, 2)[:260].argmax(1)) < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": ()}, "at least one value"),
        ({"n_clusters": 0}, "whole numbers from 1, not 0"),
        ({"n_clusters": 500}, "above the 120 rows"),
        ({"n_clusters": 2, "models": "XYZ"}, "Unknown model 'XYZ'"),
        ({"n_clusters": 2, "start": "ward"}, "Unknown start 'ward'"),
    ],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        core.sweep(prepare(blobs()[0]), jax.random.key(0), **options)
