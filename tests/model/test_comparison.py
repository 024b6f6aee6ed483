import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from tests.support import ROOT, ari, curved, scattered, survey


@given(st.lists(st.tuples(st.integers(-1, 3), st.sampled_from("abc")), min_size=1, max_size=40))
def test_compare_has_scikit_learns_ari_and_pandas_counts(pairs):
    a, b = zip(*pairs, strict=True)
    found = bfemjax.compare(a, b)
    assert_allclose(found.ari, ari(a, b), atol=1e-12)
    assert_array_equal(found.counts, pd.crosstab(np.array(a), np.array(b)))


def test_each_cluster_has_its_best_match_and_rows_without_a_label_are_left_out():
    found = bfemjax.compare([0, 0, 0, 7, 7, np.nan], ["x", "x", "y", "y", "y", "x"])
    assert found.matches.tolist() == [(0, "x", 2 / 3), (7, "y", 2 / 3)]
    assert "cluster 7 is most like y" in repr(found)


def test_fits_and_series_in_another_order_are_compared(fitted):
    labels = pd.Series(fitted[2].labels)
    assert bfemjax.compare(fitted[2], labels).ari == 1
    assert bfemjax.compare(labels, labels.sample(frac=1, random_state=0)).ari == 1


@pytest.mark.parametrize(
    ("b", "message"),
    [([0, 1], "a has 3 and b has 2"), (np.eye(3), "shape"), ([None] * 3, "No row has a label")],
)
def test_labels_that_cannot_be_compared_are_refused(b, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.compare([0, 1, 1], b)


def fit_to(Y, labels, kept):
    rows = np.isin(labels, kept)
    return bfemjax.fit(Y[rows], len(kept), init=np.unique(labels[rows], return_inverse=True)[1])


def test_renumbering_follows_the_earlier_model_and_names_a_new_cluster():
    Y, labels = scattered([40, 30, 20, 60], 6)
    earlier, later = fit_to(Y, labels, [0, 1, 2]), fit_to(Y, labels, [0, 1, 2, 3])
    # The earlier model puts the 60 new rows with its 40, which must still keep their number.
    fit = bfemjax.renumber(later, Y, like=earlier)
    assert_array_equal(fit.labels, labels)
    assert_allclose(bfemjax.predict_proba(fit, Y), fit.responsibilities, atol=1e-12)
    assert "Cluster 3 is new." in fit.notes[-1]


def test_with_fewer_clusters_a_number_past_k_takes_a_free_one_and_says_so():
    Y, labels = scattered([60, 40, 30, 20], 6)
    earlier, later = fit_to(Y, labels, [0, 1, 2, 3]), fit_to(Y, labels, [0, 2, 3])
    fit = bfemjax.renumber(later, Y[labels != 1], like=earlier)
    assert_array_equal(fit.labels, np.repeat([0, 2, 1], [60, 30, 20]))
    assert "Cluster 1 is the earlier 3" in fit.notes[-1]
    assert "no match was found for 1" in fit.notes[-1]


@pytest.mark.parametrize("name", ["model-v4.npz", "model-v4-mixed.npz"])
def test_components_categories_and_children_follow_their_cluster(name, tmp_path):
    from bfemjax.model.fit import in_order

    fit = bfemjax.load(ROOT / "tests" / "data" / name)
    Y = survey(60)[0] if fit.categories else curved("rings", 1500)[0][:, :12]
    order = np.roll(np.arange(fit.n_clusters), 1)
    bfemjax.save(tmp_path / "model.npz", bfemjax.renumber(fit, Y, like=in_order(fit, order)))
    again = bfemjax.load(tmp_path / "model.npz")
    assert_array_equal(order[again.labels], fit.labels)
    assert_array_equal(bfemjax.predict(again, Y, paths=True), again.paths)
