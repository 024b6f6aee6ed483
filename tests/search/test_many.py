"""Dozens of clusters of unequal sizes, and what keeps them quick."""

import numpy as np
import pytest

import bfemjax
from tests.support import ari, blobs, scattered


@pytest.fixture(scope="module")
def zipf():
    """Forty groups of 800 to 20 rows, which differ in 12 of 40 columns."""
    Y, labels = scattered(800 // np.arange(1, 41), 12, distance=12)
    return np.c_[Y, np.random.default_rng(1).normal(size=(len(Y), 28))], labels


def test_groups_of_zipf_sizes_are_found_and_get_one_gaussian_each(zipf):
    Y, labels = zipf
    fit = bfemjax.select(Y).best
    assert (fit.n_clusters, fit.parts, fit.status) == (40, None, "converged")
    assert ari(labels, fit.labels) > 0.99
    np.testing.assert_array_equal(bfemjax.predict(fit, Y), fit.labels)


def test_a_range_of_thousands_is_refused_at_once():
    with pytest.raises(ValueError, match="limit is 500 values of K"):
        bfemjax.select(np.random.default_rng(0).normal(size=(30_000, 6)), range(2, 9000))


def test_only_an_automatic_finish_is_cut_short_and_it_says_so(monkeypatch):
    Y, labels = blobs()
    monkeypatch.setattr("bfemjax.search.problem.Problem.affordable", lambda *_: 1)
    # With so little time, the chain would otherwise run on the survey instead.
    monkeypatch.setattr("bfemjax.search.models._LEAST_ITERATIONS", 1)
    fit = bfemjax.fit(Y, 3)
    assert (fit.n_iter, fit.status) == (1, "max_iter")
    assert "pass these labels as init" in fit.notes[-1]
    assert bfemjax.fit(Y, 3, init=fit.labels).status == "converged"
    assert bfemjax.fit(Y, 3, tol=0, max_iter=12).n_iter == 12
