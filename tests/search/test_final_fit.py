import numpy as np
import pytest
from numpy.testing import assert_allclose

import bfemjax
from bfemjax.model.clustered import Folds
from bfemjax.numerics.discriminant import Regression
from tests.support import ari, blobs, correlated, round_blobs, shared, shared_table


def sentences(selection):
    return " ".join(repr(selection).split())


def test_correlated_noise_adds_no_cluster():
    Y, labels = correlated(240, 30, 3)
    selection = bfemjax.select(Y)
    assert list(selection.by_k) == list(range(2, 16))
    assert ari(labels, selection.best.labels) == 1
    assert selection.criterion in ("score", "gain")
    assert selection.criterion in selection.table.dtype.names
    assert "largest K" not in sentences(selection)
    assert bfemjax.select(Y, range(2, 8), criterion="icl").best.n_clusters == 3
    assert bfemjax.select(Y, range(2, 8), criterion="icl", noise="isotropic").best.n_clusters > 3


def test_gaussian_clusters_that_are_apart_are_evident():
    selection = bfemjax.select(round_blobs()[0], range(2, 5))
    assert "The rows form 3 Gaussian clusters" in sentences(selection)


@pytest.mark.parametrize("shape", [(240, 30), (60, 200), (240, 3)], ids=str)
def test_one_gaussian_is_one_cluster_or_is_said_to_show_none(shape):
    Y = correlated(*shape)[0]
    assert bfemjax.select(Y, range(1, 5)).best.n_clusters == 1
    assert "shows no clusters" in sentences(bfemjax.select(Y, range(2, 5)))


def test_the_summary_warns_at_the_end_of_the_range():
    selection = bfemjax.select(correlated(240, 30, 6)[0], range(2, 5))
    assert "K = 4 is the largest K tried" in sentences(selection)


def test_the_default_range_ends_where_the_rows_do():
    assert list(bfemjax.select(blobs(n=21, gap=9)[0]).by_k) == [2, 3, 4]


def test_known_labels_weights_and_a_subsample_go_with_the_choice_of_k():
    Y, labels = correlated(500, 30, 3)
    known = np.where(np.arange(500) < 30, 2 - labels, -1)
    options = {"known_labels": known, "sample_weight": 1 + labels, "subsample": 200}
    assert (bfemjax.select(Y, [3, 4], **options).best.labels == 2 - labels).all()


def test_a_cluster_with_fewer_rows_than_axes_does_not_collapse():
    Y, labels = correlated(240, 30, 8)
    kept = (labels < 7) | (np.arange(240) < 48)
    fit = bfemjax.fit(Y[kept], 8)
    assert (fit.status, ari(labels[kept], fit.labels)) == ("converged", 1)
    with pytest.warns(UserWarning, match="too few rows"):
        bfemjax.fit(Y[kept], 8, init=labels[kept])


def test_left_out_values_are_those_of_a_regression_without_the_row():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 6))
    x = (x - x.mean(0)) @ np.linalg.svd(x - x.mean(0))[2].T
    targets = (targets := rng.normal(size=(20, 2))) - targets.mean(0)
    regression, folds = Regression.of(x, np.ones(20), 0.3), np.arange(20) % 4
    for fold in range(4):
        a, b = x[folds != fold], targets[folds != fold]
        expected = x[folds == fold] @ np.linalg.solve(a.T @ a + 20 * 0.3 * np.eye(6), a.T @ b)
        fitted = regression.x @ regression.coefficients(targets)
        held_out = Folds(regression, folds).held_out(targets, fitted)
        assert_allclose(held_out[folds == fold], expected)


def test_whitening_gives_the_regression_of_the_principal_axes():
    rng = np.random.default_rng(0)
    x, targets, weights = rng.normal(size=(20, 6)), rng.normal(size=(20, 2)), rng.uniform(1, 3, 20)
    x -= np.average(x, 0, weights)
    variances, axes = np.linalg.eigh(np.cov(x.T, aweights=weights, bias=True))
    expected = Regression.of(x @ axes, weights, variances.sum() / 20).left_out(targets)
    assert_allclose(Regression.whitening(x, weights, 20).left_out(targets), expected)


def test_seeds_have_three_varieties():
    with np.load(shared("benchmark/seeds.npz")) as seeds:
        fit = bfemjax.select(seeds["Y"], range(2, 8), scale=True).best
        assert fit.n_clusters == 3
        assert ari(seeds["y"], fit.labels) > 0.75


def test_crabs_are_told_apart_by_shape_not_size():
    Y, labels = shared_table("crabs")
    assert ari(labels, bfemjax.fit(Y, 4).labels) > 0.7
