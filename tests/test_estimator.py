import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bfemjax
from bfemjax import BayesianFisherEM
from tests import paper
from tests.support import ari, blobs, round_blobs

Y, LABELS = blobs()


@pytest.mark.filterwarnings("ignore:The fit with K", "ignore:The model leaves out")
@parametrize_with_checks([BayesianFisherEM(n_clusters=2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_estimator_is_the_function_with_scikit_learns_names(fitted):
    fit, estimator = fitted[2], BayesianFisherEM()
    assert_array_equal(estimator.fit_predict(Y), fit.labels)
    estimator = pickle.loads(pickle.dumps(estimator))
    assert_array_equal(estimator.predict(Y), fit.labels)
    assert estimator.score(Y) == pytest.approx(bfemjax.score_samples(fit, Y).mean())
    assert (estimator.lower_bound_, estimator.converged_) == (fit.elbo, True)


def test_estimator_has_every_option_of_fit_with_the_same_default():
    expected = dict(bfemjax.fit.__kwdefaults__)
    expected["random_state"] = expected.pop("seed")
    expected["transformation"] = expected.pop("transform")
    for name in ("sample_weight", "known_labels", "covariates", "mesh", "shard"):
        del expected[name]
    assert BayesianFisherEM().get_params() == expected | {"n_clusters": 3, "criterion": "auto"}


@pytest.mark.parametrize(("frame", "output"), [(pd.DataFrame, "pandas"), (pl.DataFrame, "polars")])
def test_frames_go_in_and_come_out(frame, output):
    table = frame(dict(zip("abcdef", Y.T, strict=True)))
    estimator = BayesianFisherEM(scale=True).set_output(transform=output)
    x = estimator.fit_transform(table)
    assert isinstance(x, frame)
    assert list(x.columns) == ["bayesianfisherem0", "bayesianfisherem1"]
    assert estimator.result_.feature_names == tuple("abcdef")
    assert_allclose(
        bfemjax.transform(estimator.result_, estimator.inverse_transform(x)), x, atol=1e-12
    )


def test_lists_select_and_known_labels_pass_through():
    estimator = BayesianFisherEM([1, 2, 3, 4], model=["DkB", "DB", "AkjB", "AjB", "AkB", "AB"]).fit(
        round_blobs()[0]
    )
    assert (estimator.n_clusters_, len(estimator.selection_.table)) == (3, 24)
    known = np.where(np.arange(120) < 30, 2 - LABELS, -1)
    assert_array_equal(BayesianFisherEM().fit_predict(Y, known_labels=known)[:30], known[:30])


def test_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), BayesianFisherEM())
    search = GridSearchCV(pipeline, {"bayesianfisherem__model": ["DkB", "AB"]}, cv=2).fit(Y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert ari(LABELS, search.predict(Y)) > 0.9


def test_samples_follow_the_fitted_density():
    estimator = BayesianFisherEM(scale=True).fit(Y)
    fit, (rows, labels) = estimator.result_, estimator.sample(60_000)
    assert_allclose(np.bincount(labels) / 60_000, fit.proportions, atol=0.01)
    first = rows[labels == 0]
    assert_allclose(first.mean(0), estimator.means_[0], atol=0.05)
    s = paper.from_fit(fit, Y)
    s.Sigma = s.Sigma + s.M
    expected = paper.covariance(s, 0)
    assert_allclose(np.cov((first / fit.scale).T), expected, atol=0.03)
