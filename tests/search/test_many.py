"""Dozens of clusters of unequal sizes, and what keeps them quick."""

import numpy as np
import pytest

import bfemjax
from bfemjax.search.evidence import count_axes
from bfemjax.search.gaussians import regroup
from bfemjax.search.leftout import Regression
from tests.support import ari, blobs, correlated, scattered


@pytest.fixture(scope="module")
def zipf():
    """Forty groups of 800 to 20 rows, which differ in 12 of 40 columns."""
    Y, labels = scattered(800 // np.arange(1, 41), 12, distance=12)
    return np.c_[Y, np.random.default_rng(1).normal(size=(len(Y), 28))], labels


def test_axes_are_counted_only_where_groups_differ(zipf):
    Y, labels = zipf
    x = Y - Y.mean(0)
    regression = Regression.of(x @ np.linalg.eigh(x.T @ x)[1], np.ones(len(x)), 0.01)
    assert count_axes(regression, labels) == 12
    assert count_axes(regression, np.arange(len(x)) % 40) == 0


@pytest.mark.parametrize("k", [0, 40])
def test_regrouping_parts_small_groups_and_joins_the_pieces_of_a_large_one(zipf, k):
    Y, labels = zipf
    communities = np.where(labels == 0, Y[:, -1] > 0, 2 + labels // 2)
    found = regroup(Y, np.ones(len(Y)), communities, 0, k)
    assert found.max() + 1 == 40
    assert ari(labels, found) > 0.99


def test_regrouping_leaves_one_gaussian_whole():
    Y = correlated(3000, 10)[0]
    assert not regroup(Y, np.ones(3000), np.arange(3000) % 10, 0).any()


def test_many_clusters_in_few_axes_get_a_smaller_d(zipf):
    Y, labels = zipf
    fit = bfemjax.fit(Y, 40)
    assert fit.latent_dim == 32
    assert ari(labels, fit.labels) > 0.99
    np.testing.assert_array_equal(bfemjax.predict(fit, Y), fit.labels)


def test_only_an_automatic_finish_is_cut_short_and_it_says_so(monkeypatch):
    Y, labels = blobs()
    monkeypatch.setattr("bfemjax.search.candidates._FINISH_FLOPS", 1)
    fit = bfemjax.fit(Y, 3)
    assert (fit.n_iter, fit.status) == (1, "max_iter")
    assert "pass these labels as init" in fit.notes[-1]
    assert bfemjax.fit(Y, 3, init=fit.labels).status == "converged"
    assert bfemjax.fit(Y, 3, tol=0, max_iter=12).n_iter == 12
