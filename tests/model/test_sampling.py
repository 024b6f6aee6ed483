import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from tests.support import blobs, curved, shaded, survey

Y, LABELS = blobs(mixing=1)


def test_drawn_rows_have_the_tables_correlations_and_follow_the_seed():
    fit = bfemjax.fit(Y, 3, shrinkage=0, scale=True)
    rows, labels = bfemjax.sample(fit, 50_000, seed=1)
    assert_allclose(np.corrcoef(rows.T), np.corrcoef(Y.T), atol=0.03)
    assert_allclose(rows.std(0), Y.std(0), rtol=0.03)
    assert_allclose(np.bincount(labels) / 50_000, fit.proportions, atol=0.01)
    assert_array_equal(bfemjax.sample(fit, 50_000, seed=1)[0], rows)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (np.exp(Y / 3 + 4), {"transform": "log"}),
        (np.exp(Y / 3 + 4).round(), {"transform": "log"}),
        (100 * np.sinh(Y / 4), {"transform": "asinh"}),
        (1000 * shaded()[0], {"normalize": "snv"}),
        (1000 * shaded()[0], {"normalize": "length"}),
        (np.c_[Y, np.full(120, 7)], {"init": "kmeans"}),
    ],
    ids=["log", "counts", "asinh", "snv", "length", "constant"],
)
@pytest.mark.filterwarnings("ignore:The model leaves out")
def test_drawn_rows_are_in_the_tables_units_and_predict_labels_them_as_drawn(table, options):
    fit = bfemjax.fit(table, 3, **options)
    rows, labels = bfemjax.sample(fit, 2000)
    assert np.mean(bfemjax.predict(fit, rows) == labels) > 0.93
    assert np.median(rows) == pytest.approx(np.median(table), rel=0.25)


def test_a_category_keeps_its_place_among_the_numbers(tmp_path):
    frame = survey()[0][["q0", "age", "q1", "q2", "income", "q3", "q4", "q5"]]
    bfemjax.save(tmp_path / "model.npz", bfemjax.fit(frame, 3, categories="all"))
    fit = bfemjax.load(tmp_path / "model.npz")
    rows, labels = bfemjax.sample(fit, 500)
    assert [isinstance(cell, str) for cell in rows[0]] == [name[0] == "q" for name in frame]
    assert rows[:, 1].mean() == pytest.approx(45, abs=2)
    assert np.mean(bfemjax.predict(fit, rows) == labels) > 0.9


def test_covariates_put_their_effects_back():
    batch = np.arange(120) % 2
    fit = bfemjax.fit(Y + 10 * batch[:, None], 3, covariates=batch)
    rows, labels = bfemjax.sample(fit, 120, covariates=batch)
    assert rows[batch == 1].mean() - rows[batch == 0].mean() == pytest.approx(10, abs=1)
    assert np.mean(bfemjax.predict(fit, rows, covariates=batch) == labels) > 0.93
    assert bfemjax.sample(fit, 2000)[0].mean() == pytest.approx(Y.mean() + 5, abs=0.3)


def test_components_give_their_clusters_labels():
    fit = bfemjax.fit(curved("rings", 1600)[0], 2)
    rows, labels = bfemjax.sample(fit, 1000)
    assert fit.parts is not None
    assert np.mean(bfemjax.predict(fit, rows) == labels) > 0.97


def test_the_estimators_sample_is_this_function():
    estimator = bfemjax.BayesianFisherEM(3, random_state=4).fit(Y)
    assert_array_equal(estimator.sample(9)[0], bfemjax.sample(estimator.result_, 9, 4)[0])


def test_bad_requests_are_refused(fitted):
    with pytest.raises(ValueError, match="n must be a whole number"):
        bfemjax.sample(fitted[2], 0)
    with pytest.raises(ValueError, match="The limit is"):
        bfemjax.sample(fitted[2], 10**12)
    with pytest.raises(ValueError, match="without covariates"):
        bfemjax.sample(fitted[2], 2, covariates=[0, 1])
