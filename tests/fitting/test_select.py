import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax.runtime.placement import buckets
from tests import paper
from tests.support import ari, compilations, round_blobs

COUNTS = range(1, 5)


@pytest.fixture(scope="module")
def selection():
    return bfemjax.select(round_blobs()[0], COUNTS)


def test_selection_finds_k_and_has_a_record_for_each_candidate(selection):
    table = pd.DataFrame(selection.table)
    assert len(table) == 24
    assert set(table.model) == {"DkB", "DB", "AkjB", "AjB", "AkB", "AB"}
    assert selection.best.n_clusters == 3
    assert ari(round_blobs()[1], selection.best.labels) > 0.95
    assert table.icl[table.chosen].item() == selection.best.icl == table.icl.max()
    assert "<- chosen" in repr(selection)


def test_a_padded_candidate_equals_the_same_fit_alone(selection):
    for row in selection.table[selection.table.n_clusters == 3]:
        alone = bfemjax.fit(round_blobs()[0], 3, model=row.model)
        assert_allclose([row.icl, row.elbo], [alone.icl, alone.elbo], rtol=1e-10)
        assert (row.n_iter, row.n_parameters) == (alone.n_iter, alone.n_parameters)


def test_one_cluster_is_one_gaussian_and_wins_on_noise(selection):
    Y = np.random.default_rng(0).normal(size=(120, 6))
    with compilations() as seen:
        fit = bfemjax.select(Y, COUNTS, seed=3).best
    assert not seen
    shape = paper.noise_shape(Y, "correlated", 6 / 126)
    beta = np.trace(np.linalg.solve(shape, np.cov(Y.T, bias=True))) / 6
    likelihood = -Y.size / 2 * (np.log(2 * np.pi * beta) + 1) - 60 * np.linalg.slogdet(shape)[1]
    assert (fit.n_clusters, fit.subspace.shape, fit.n_parameters) == (1, (6, 0), 1)
    assert_allclose([fit.elbo, fit.icl], [likelihood, likelihood - np.log(120) / 2])
    assert_allclose(bfemjax.score_samples(fit, Y).sum(), likelihood)
    isotropic = -Y.size / 2 * (np.log(2 * np.pi * Y.var(0).mean()) + 1)
    assert_allclose(bfemjax.fit(Y, 1, noise="isotropic").elbo, isotropic)


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_other_criteria_and_all_models(criterion):
    selection = bfemjax.select(round_blobs()[0], COUNTS, models="all", criterion=criterion)
    sound = selection.table[selection.table.status != "collapsed"]
    assert len(selection.table) == 48
    assert getattr(selection.best, criterion) == sound[criterion].max()


def test_db_stands_for_ajb_when_only_the_count_of_parameters_differs():
    Y, _ = bfemjax.datasets.make_noisy_subspace(snr=3)
    selection = bfemjax.select(Y, 3, models=["AjB", "DB"])
    diagonal, full = selection.table
    assert full.icl < diagonal.icl < full.icl + np.log(900) / 2
    assert selection.best.model == "DB"


@pytest.mark.parametrize("options", [{}, {"criterion": "icl", "init": "kmeans"}])
def test_a_collapsed_candidate_never_wins(options):
    Y = round_blobs()[0]
    Y[:10] = 30
    selection = bfemjax.select(Y, COUNTS, **options)
    assert selection.best.status != "collapsed"
    if options:
        assert selection.table.status[selection.table.icl.argmax()] == "collapsed"


def test_by_k_holds_a_whole_fit_for_each_k(selection):
    assert [fit.n_clusters for fit in selection.by_k.values()] == list(selection.by_k) == [*COUNTS]
    assert selection.by_k[3] is selection.best
    two = selection.by_k[2]
    assert_array_equal(bfemjax.predict(two, round_blobs()[0]), two.labels)
    assert two.icl in selection.table.icl[selection.table.n_clusters == 2]


def test_a_wide_range_of_k_needs_few_programs():
    sizes = buckets(range(2, 31))
    assert len(set(sizes.values())) == 4
    assert all(k <= size <= max(5, k / 0.6) for k, size in sizes.items())
