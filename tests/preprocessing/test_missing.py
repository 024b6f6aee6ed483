import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax.preprocessing import missing
from tests.support import ari, blobs, correlated


def factors(seed=0, n=240, p=30):
    """Return three clusters in columns that are strongly correlated."""
    rng, (latent, labels) = np.random.default_rng(seed), blobs(seed, n, 5, gap=6)
    latent[:, 3:] *= 5
    return latent @ rng.normal(size=(5, p)) + 0.3 * rng.normal(size=(n, p)), labels


def without_ends(Y):
    part, holed = np.random.default_rng(0).random(len(Y)), Y.copy()
    holed[part < 0.3, :12] = holed[part > 0.7, -12:] = np.nan
    return holed


COMPLETE, LABELS = factors()
HOLED = without_ends(COMPLETE)


@pytest.fixture(scope="module")
def fit():
    return bfemjax.fit(HOLED, 3, missing="model")


def test_the_model_finds_the_clusters_that_column_means_lose(fit):
    holed = HOLED.copy()
    holed[np.random.default_rng(1).random(holed.shape) < 0.6] = np.nan
    means = bfemjax.fit(np.where(np.isnan(holed), np.nanmean(holed, 0), holed), 3)
    model = bfemjax.fit(holed, 3, missing="model")
    assert ari(LABELS, model.labels) > ari(LABELS, means.labels) + 0.1
    assert ari(LABELS, fit.labels) > 0.95
    assert bfemjax.select(HOLED, range(2, 5), missing="model").best.n_clusters == 3


def test_the_error_without_the_option_names_it():
    with pytest.raises(ValueError, match='missing="model"'):
        bfemjax.fit(HOLED, 3)


def test_without_missing_values_the_result_is_the_defaults(fitted):
    Y, _, expected = fitted
    fit = bfemjax.fit(Y, 3, missing="model")
    assert_array_equal(fit.responsibilities, expected.responsibilities)
    assert (bfemjax.predict(fit, np.where(np.eye(120, 6), np.nan, Y)) == fit.labels).mean() > 0.97


@pytest.mark.parametrize(
    "frame", [lambda Y: pd.DataFrame(Y, dtype="Float64"), lambda Y: pl.DataFrame(Y).fill_nan(None)]
)
def test_nulls_are_missing(fit, frame):
    assert bfemjax.fit(frame(HOLED), 3, missing="model").elbo == pytest.approx(fit.elbo)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("k", [1, 3])
def test_the_pattern_of_missing_values_does_not_become_a_cluster(k, seed):
    Y, labels = correlated(240, 30, k, seed=seed)
    holed = without_ends(Y)
    selection = bfemjax.select(holed, range(1, 5), missing="model")
    assert selection.best.n_clusters == k
    pattern = np.isnan(holed[:, [0, -1]]) @ [1, 2]
    assert max(ari(pattern, fit.labels) for fit in selection.by_k.values()) < 0.15


def test_fewer_values_give_less_certainty_and_none_the_proportions(fit):
    certainty = []
    for kept in (30, 6, 3, 1, 0):
        tau = bfemjax.predict_proba(fit, np.where(np.arange(30) < kept, COMPLETE, np.nan))
        certainty.append(tau.max(1).mean())
    assert (np.diff(certainty) < 0).all()
    assert_allclose(tau, np.tile(fit.proportions, (240, 1)), atol=1e-6)


def test_a_cluster_with_many_missing_values_keeps_its_proportion():
    holed = np.where((LABELS[:, None] == 0) & (np.arange(30) < 12), np.nan, COMPLETE)
    fit = bfemjax.fit(holed, 3, missing="model")
    assert_allclose(fit.proportions, np.bincount(LABELS) / 240, atol=0.02)


def test_an_empty_column_is_left_out_and_an_empty_row_labelled(fit):
    frame = pd.DataFrame(np.r_[HOLED, np.full((1, 30), np.nan)]).add_prefix("c").assign(void=np.nan)
    with pytest.warns(UserWarning, match="empty column 'void'"):
        other = bfemjax.fit(frame, 3, missing="model")
    assert ari(fit.labels, other.labels[:-1]) > 0.97
    assert_allclose(other.responsibilities[-1], other.proportions, atol=1e-6)
    assert np.isnan(bfemjax.impute(other, frame)).all(0).tolist() == [False] * 30 + [True]


def test_a_saved_model_predicts_imputes_assesses_and_draws(fit, tmp_path):
    bfemjax.save(tmp_path / "model.npz", fit)
    loaded, hidden = bfemjax.load(tmp_path / "model.npz"), np.isnan(HOLED)
    assert_allclose(bfemjax.predict_proba(loaded, HOLED), fit.responsibilities, atol=1e-12)
    filled = bfemjax.impute(loaded, HOLED)
    assert_array_equal(filled[~hidden], HOLED[~hidden])
    assert (filled - COMPLETE)[hidden].std() < 0.5
    assert_allclose(bfemjax.transform(loaded, HOLED), bfemjax.transform(loaded, filled))
    assert bfemjax.assess(loaded, HOLED).stability.min() > 0.9
    assert len(bfemjax.plot.subspace(loaded, HOLED).patches) == 3
    assert np.isfinite(bfemjax.plot.profiles(loaded, HOLED).lines[0].get_ydata()).all()


def test_filling_matches_the_dense_conditional_mean():
    model = missing.fit_missing_value_model(HOLED, np.ones(240), np.nanmean(HOLED, 0))
    covariance = model.loadings @ model.loadings.T + np.diag(model.noise)
    for row, filled in zip(HOLED[:9], model.fill(HOLED[:9]), strict=True):
        seen = ~np.isnan(row)
        pull = np.linalg.solve(covariance[np.ix_(seen, seen)], (row - model.mean)[seen])
        assert_allclose(filled, model.mean + covariance[:, seen] @ pull, atol=1e-8)
