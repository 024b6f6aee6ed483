import pickle

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import bfemjax
from tests.support import blobs, correlated

Y = correlated(120, 6, k=3, gap=6.0)[0]


def test_it_stops_at_the_true_k_and_prints_each_test():
    test = pickle.loads(pickle.dumps(bfemjax.likelihood_ratio_test(Y, range(1, 6), n_resamples=39)))
    assert (test.n_clusters, test.tested.tolist()) == (3, [1, 2, 3])
    assert test.p_values[:2].tolist() == [0.025, 0.025]
    assert test.p_values[2] > 0.05
    assert "K = 3 is the first that is not rejected" in repr(test)
    assert "<td>2 against 3</td>" in test._repr_html_()


def test_the_statistic_is_that_of_scikit_learns_tied_mixtures():
    test = bfemjax.likelihood_ratio_test(Y, 2, n_resamples=19, shrinkage=0.0, n_init=6)
    options = {"covariance_type": "tied", "n_init": 10, "tol": 1e-9, "random_state": 0}
    two, three = (120 * GaussianMixture(k, **options).fit(Y).score(Y) for k in (2, 3))
    assert test.statistics[0] == pytest.approx(2 * (three - two), abs=0.1)
    assert test.n_clusters == 3
    assert "it takes 3 or more" in repr(test)


def test_the_statistic_does_not_grow_with_the_columns_correlation():
    mixing = np.random.default_rng(0).normal(size=(6, 6)) * np.geomspace(1, 1e-3, 6)[:, None]
    noise = np.random.default_rng(1).normal(size=(120, 6))
    test = bfemjax.likelihood_ratio_test(noise @ mixing, 1, n_resamples=19)
    # Twice the rise is about chi-squared, with p + 1 degrees of freedom, for the best of many cuts.
    assert test.statistics[0] < 30
    assert test.n_clusters == 1


def test_p_values_of_correlated_noise_are_uniform():
    tables = (correlated(120, 6, seed=seed)[0] for seed in range(30))
    tests = (bfemjax.likelihood_ratio_test(table, 1, n_resamples=9, level=0.1) for table in tables)
    p_values = np.array([test.p_values[0] for test in tests])
    # Their mean is 0.55, with a standard error of 0.05.
    assert 0.4 < p_values.mean() < 0.7
    assert np.mean(p_values <= 0.1) < 0.27


def test_scaling_makes_the_units_irrelevant():
    options = {"n_clusters": 2, "n_resamples": 19, "scale": True}
    usual = bfemjax.likelihood_ratio_test(Y, **options)
    changed = bfemjax.likelihood_ratio_test(Y * np.geomspace(1, 1e4, 6), **options)
    assert changed.statistics == pytest.approx(usual.statistics, abs=0.1)


@pytest.mark.filterwarnings("ignore:The model leaves out")
def test_a_fit_that_collapses_is_reported_and_not_rejected():
    table = np.eye(2, 6)[np.arange(120) % 2] + np.arange(120)[:, None] // 60 * np.eye(6)[5]
    test = bfemjax.likelihood_ratio_test(table, 3, n_resamples=19)
    assert (test.n_clusters, np.isnan(test.p_values[0])) == (3, True)
    assert "could not be tested" in repr(test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": [1, 3]}, "must be consecutive"),
        ({"n_resamples": 9}, "Use at least 19"),
        ({"n_resamples": 10**7}, "The limit is 100,000 resamples"),
        ({"model": "EEE"}, "Unknown model"),
        ({"level": 0}, "level must be"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.likelihood_ratio_test(Y, **options)


def test_missing_values_and_a_job_that_would_not_finish_are_refused():
    with pytest.raises(ValueError, match="cannot model missing values"):
        bfemjax.likelihood_ratio_test(np.where(Y > 4, np.nan, Y))
    with pytest.raises(ValueError, match=r"The limit is 1e\+15 operations"):
        bfemjax.likelihood_ratio_test(blobs(n=20_000, p=200)[0], n_resamples=99_999)
