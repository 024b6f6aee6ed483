import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from tests.support import blobs, curved, scattered, survey

Y, LABELS = blobs(gap=12)


@pytest.fixture(scope="module")
def apart():
    fit = bfemjax.fit(Y, 3)
    return fit, bfemjax.bootstrap(fit, Y, n_resamples=400)


def textbook_errors(table, labels):
    groups = [table[labels == k] for k in range(labels.max() + 1)]
    return np.array([np.nanstd(own, 0) / np.sqrt((~np.isnan(own)).sum(0)) for own in groups])


def test_clusters_that_are_far_apart_get_the_textbooks_errors(apart):
    fit, found = apart
    shares = fit.proportions
    assert_allclose(found.proportions.standard_error, np.sqrt(shares * (1 - shares) / 120), 0.15)
    assert_allclose(found.means.estimate, [Y[fit.labels == k].mean(0) for k in range(3)])
    assert_allclose(found.means.standard_error, textbook_errors(Y, fit.labels), 0.15)
    assert_allclose(found.means.high - found.means.low, 3.93 * found.means.standard_error, 1e-3)
    assert (found.selected, found.n_collapsed) == (None, 0)


def test_the_axes_errors_are_those_of_fresh_tables_once_they_are_aligned(apart):
    fit, found = apart
    spans = []
    for seed in range(40):
        rows, labels = bfemjax.sample(fit, 120, seed)
        subspace = bfemjax.fit(rows, 3, init=labels).subspace
        left, _, right = np.linalg.svd(subspace.T @ fit.subspace)
        spans.append(subspace @ left @ right)
    assert_array_equal(found.subspace.estimate, fit.subspace)
    assert found.subspace.standard_error.mean() == pytest.approx(np.std(spans, 0).mean(), rel=0.3)


def test_overlap_widens_the_intervals_beyond_those_of_known_classes():
    table, labels = blobs(gap=2.5)
    fit = bfemjax.fit(table, 3, model="DB", init=labels, noise="correlated", max_iter=128)
    errors = bfemjax.bootstrap(fit, table).means.standard_error
    assert errors.mean() > 1.15 * textbook_errors(table, fit.labels).mean()


def test_the_seed_fixes_the_resamples_and_the_level_the_width(apart):
    fit, _ = apart
    usual, again, other = (bfemjax.bootstrap(fit, Y, 13, seed=seed).means for seed in (0, 0, 1))
    assert_array_equal(usual.low, again.low)
    assert (usual.low != other.low).all()
    assert (bfemjax.bootstrap(fit, Y, 13, level=0.5).means.low > usual.low).all()


def test_means_are_in_the_tables_units_and_pass_over_missing_values():
    table = Y * np.geomspace(1, 1000, 6)
    table[::2, 4] = np.nan
    fit = bfemjax.fit(table, 3, scale=True, missing="model", model="DkBk")
    found = bfemjax.bootstrap(fit, table, 400)
    assert_allclose(found.means.standard_error, textbook_errors(table, fit.labels), 0.2)


def test_a_weight_counts_copies_and_must_be_given_again(apart):
    weights = np.full(120, 4)
    fit = bfemjax.fit(Y, 3, sample_weight=weights)
    found = bfemjax.bootstrap(fit, Y, 400, sample_weight=weights)
    assert_allclose(found.means.standard_error, apart[1].means.standard_error / 2, 0.2)
    with pytest.raises(ValueError, match="made with sample_weight"):
        bfemjax.bootstrap(fit, Y)


def test_the_sparse_step_says_how_often_each_column_is_kept():
    table = blobs(gap=12, mixing=0)[0]
    fit = bfemjax.fit(table, 3, f_step="sparse", sparsity=0.3, init="kmeans")
    found = bfemjax.bootstrap(fit, table, 30)
    assert (found.selected[:3].min(), found.selected[3:].max() < 0.5) == (1, True)
    assert "Kept" in repr(found)


def test_a_wide_table_gets_axes_in_its_own_columns():
    table, labels = blobs(n=24, p=30, gap=12)
    found = bfemjax.bootstrap(bfemjax.fit(table, 3, model="DB", init=labels), table, 30)
    assert found.subspace.standard_error.shape == (30, 2)
    assert 0 < found.subspace.standard_error.mean() < 0.2


def test_categories_alone_get_intervals_for_their_proportions():
    frame = survey()[0].drop(columns=["age", "income"])
    found = bfemjax.bootstrap(bfemjax.fit(frame, 3, categories="all"), frame, 100)
    assert_allclose(found.proportions.standard_error, np.sqrt(2 / 9 / 200), 0.25)
    assert "Means" not in repr(found)


def test_components_get_conditional_intervals_and_a_warning():
    table = curved("rings", 1600)[0]
    fit = bfemjax.fit(table, 2)
    with pytest.warns(UserWarning, match="conditional on the fit's partition.*components"):
        found = bfemjax.bootstrap(fit, table, 100)
    assert_allclose(found.proportions.standard_error, np.sqrt(0.25 / 1600), 0.25)


def test_refits_that_collapse_are_counted_and_reported():
    table = np.vstack([Y, Y[:2] + 40])
    fit = bfemjax.fit(table, 4, model="DB", init=np.r_[LABELS, 3, 3])
    with pytest.warns(UserWarning, match="of the refits collapsed"):
        found = bfemjax.bootstrap(fit, table, 200)
    # A resample misses both rows with probability e⁻².
    assert 12 < found.n_collapsed < 45
    assert f"{found.n_collapsed} of the refits collapsed" in repr(found)


def test_it_prints_as_tables_in_which_names_stay_text():
    frame = pd.DataFrame(Y, columns=["<b>", *"bcdef"])
    found = pickle.loads(pickle.dumps(bfemjax.bootstrap(bfemjax.fit(frame, 3), frame, 20)))
    assert "Standard error" in repr(found)
    assert len(repr(found).splitlines()) < 30
    assert "<td>&lt;b&gt;</td>" in found._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_resamples": 1}, "n_resamples must be"),
        ({"n_resamples": 10**9}, "The limit is 100,000 resamples"),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_requests_are_refused(apart, options, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.bootstrap(apart[0], Y, **options)


def test_other_rows_are_refused(apart):
    with pytest.raises(ValueError, match="rows that were fitted"):
        bfemjax.bootstrap(apart[0], Y[::-1])


def test_a_table_of_means_that_leaves_clusters_out_says_so(apart):
    table, labels = scattered([20] * 7, 6)
    found = bfemjax.bootstrap(bfemjax.fit(table, 7, model="DB", init=labels), table, 20)
    assert "in the first 5 of 7 clusters" in str(found)
    assert "in the first" not in str(apart[1])
