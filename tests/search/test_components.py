"""Large tables: clusters made of components, and the tree's cuts."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bfemjax
from bfemjax import datasets, plot
from bfemjax.model.density import Density
from bfemjax.search import graph
from tests import paper
from tests.support import ari, blobs, compilations, correlated, curved, scattered, shared


@pytest.fixture(scope="module")
def rings():
    Y, labels = curved("rings")
    return Y, labels, bfemjax.select(Y)


@pytest.mark.parametrize("shape", ["rings", "moons", "spiral"])
def test_curved_clusters_are_found_and_label_new_rows(shape, rings):
    (Y, labels), (new, truth) = curved(shape), curved(shape, seed=1)
    fit = (rings[2] if shape == "rings" else bfemjax.select(Y)).best
    assert fit.n_clusters == 2
    assert ari(np.r_[labels, truth], np.r_[fit.labels, bfemjax.predict(fit, new)]) > 0.99


def test_a_cluster_is_the_sum_of_its_components(rings):
    Y, _, selection = rings
    for fit in (selection.best, selection.by_k[7]):
        members = np.eye(fit.n_clusters)[fit.part_clusters]
        assert_allclose(fit.parts.responsibilities, bfemjax.predict_proba(fit.parts, Y), atol=1e-11)
        assert_allclose(fit.responsibilities, fit.parts.responsibilities @ members)
        assert_allclose(fit.proportions, fit.parts.proportions @ members)
        assert_array_equal(fit.labels, bfemjax.predict(fit, Y))
        assert fit.latent_covariances.shape == (fit.n_clusters, *[fit.n_clusters - 1] * 2)
        assert (np.diff(np.bincount(fit.labels)) <= 0).all()
    assert "Gaussians in 30 axes" in repr(selection)


def test_the_resolutions_are_nested(rings):
    by_k = rings[2].by_k
    assert list(by_k) == list(range(2, 16))
    for k in range(2, 15):
        coarse, fine = by_k[k], by_k[k + 1]
        assert len(set(zip(coarse.part_clusters, fine.part_clusters, strict=True))) == k + 1
        assert_array_equal(by_k.labelled(k).labels, coarse.labels)


def test_fit_with_a_k_and_distinct_are_cuts_of_the_same_tree(rings):
    Y, _, selection = rings
    assert_array_equal(bfemjax.fit(Y, 2).labels, selection.best.labels)
    distinct = bfemjax.select(Y, criterion="distinct")
    assert_array_equal(distinct.best.labels, selection.best.labels)
    assert distinct.by_k[1].latent_dim == 0


def test_a_cuts_bound_is_the_papers_at_the_fields_of_its_components():
    Y = curved("rings", 1000)[0]
    fit = bfemjax.fit(Y, 2)
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit.parts, Y)), rtol=1e-6)


def test_a_range_past_the_components_is_answered_from_the_tree(rings):
    selection = bfemjax.select(rings[0], range(2, 400, 50), models="DkB")
    assert list(selection.by_k) == [2, 52, 102, 152, 202, 252]
    assert "no larger K was tried" in " ".join(selection.notes)


def test_the_density_the_samples_and_what_is_familiar_follow_the_rings(rings):
    Y, new = rings[0], curved("rings", seed=1)[0]
    estimator = bfemjax.BayesianFisherEM(2).fit(Y)
    fit, hole = estimator.result_, 0.05 * new
    assert (estimator.score_samples(hole) < np.quantile(estimator.score_samples(new), 0.01)).all()
    assert bfemjax.unfamiliar(fit, new).mean() < 0.03
    assert bfemjax.unfamiliar(fit, 2 * new[1::2]).all()
    drawn, clusters = estimator.sample(500)
    assert (estimator.predict(drawn) == clusters).mean() > 0.99


def test_a_saved_or_pickled_fit_has_its_components(rings, tmp_path):
    Y, _, selection = rings
    fit = selection.best
    bfemjax.save(tmp_path / "model.npz", fit)
    for again in (bfemjax.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(selection)).best):
        assert_array_equal(bfemjax.predict(again, Y), fit.labels)
        for name in vars(fit).keys() - {"parts", "starts"}:
            assert_equal(getattr(again, name), getattr(fit, name), name)
            assert_equal(getattr(again.parts, name), getattr(fit.parts, name), name)
    bfemjax.save(tmp_path / "parts.npz", fit.parts)
    assert_array_equal(bfemjax.predict(bfemjax.load(tmp_path / "parts.npz"), Y), fit.parts.labels)


def test_rings_are_assessed_as_stable_and_apart(rings):
    Y, _, selection = rings
    found = bfemjax.assess(selection.best, Y)
    assert found.has_gap
    assert found.stability.min() > 0.9


def test_each_component_has_its_own_ellipse(rings):
    Y, _, selection = rings
    ax = plot.subspace(selection.best, Y, pyplot.subplots()[1])
    assert len(ax.patches) == selection.best.parts.n_clusters
    assert max(max(p.width, p.height) for p in ax.patches) < 1
    pyplot.close("all")


def test_components_go_with_missing_values(rings):
    Y, labels, _ = rings
    holed = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
    fit = bfemjax.fit(holed, 2, missing="model")
    assert ari(labels, fit.labels) > 0.98
    assert_array_equal(bfemjax.predict(fit, holed), fit.labels)
    assert np.std((bfemjax.impute(fit, holed) - Y)[np.isnan(holed)]) < 0.12
    assert_allclose(bfemjax.predict_proba(fit, np.full((1, 30), np.nan))[0], fit.proportions, 0.02)


def test_components_go_with_covariates_weights_and_a_coin(rings):
    Y, labels, _ = rings
    rng = np.random.default_rng(0)
    batch, coin, weights = rng.integers(2, size=(3, len(Y)))
    table, names = np.c_[Y + batch[:, None], coin], np.array(["a", "b"])[batch]
    fit = bfemjax.fit(table, 2, covariates=names, sample_weight=1 + weights)
    assert ari(labels, fit.labels) > 0.99
    assert_array_equal(bfemjax.predict(fit, table, covariates=names), fit.labels)


def test_known_labels_number_and_join_the_groups():
    (rings, inner), (moons, side) = curved("rings", 1500), curved("moons", 1500)
    Y, groups = np.r_[rings, moons + 5], np.r_[inner, 2 + side]
    classes = np.array([2, 0, 1, 2])[groups]
    fit = bfemjax.fit(Y, 3, known_labels=np.where(np.arange(3000) % 51 == 0, classes, -1))
    assert (fit.labels == classes).mean() > 0.99


def test_gaussian_clusters_get_one_gaussian_each_converged():
    Y, labels = blobs(n=3000, p=20, gap=4.5)
    fit = bfemjax.select(Y).best
    assert (fit.n_clusters, fit.parts, fit.part_clusters) == (3, None, None)
    assert fit.status == "converged"
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)), rtol=1e-10)
    assert ari(labels, fit.labels) > 0.95


def test_clusters_that_a_graph_cannot_see_are_found():
    Y, labels = datasets.make_chang(2000)
    assert ari(labels, bfemjax.fit(Y, 2).labels) > 0.99


def test_one_large_cloud_is_one_cluster():
    assert bfemjax.select(correlated(1500, 6)[0], models="DkB", max_iter=5).best.n_clusters == 1


def test_a_table_of_another_shape_needs_no_new_program(rings):
    Y = curved("moons", 2500)[0]
    with compilations() as seen:
        assert bfemjax.select(np.c_[Y, Y[::-1, :9] / 10]).best.parts is not None
    assert not seen


def test_neighbours_sought_by_buckets_are_nearly_all_the_true_ones(monkeypatch):
    x, ones = scattered([2000] * 4, 16, distance=4)[0], np.ones(8000)
    found = graph.neighbours(x, ones).adjacency > 0
    monkeypatch.setattr(graph, "_LISTINGS", 100)
    exact = graph.neighbours(x, ones).adjacency > 0
    assert 0.95 < (found * exact).sum() / exact.sum() < 1


def test_many_clusters_have_the_density_of_each_alone(rings):
    from scipy.stats import multivariate_normal

    parts, x = rings[2].best.parts, np.random.default_rng(0).normal(size=(5, 30))
    expected = multivariate_normal(parts.latent_means[3], parts.latent_covariances[3]).logpdf(x)
    expected += np.log(parts.proportions[3]) + 15 * np.log(2 * np.pi)
    assert_allclose(Density(parts, 30).latent(x)[:, 3], expected)


def test_handwritten_digits_are_made_of_components():
    with np.load(shared("large/mnist5k.npz")) as mnist:
        fit = bfemjax.select(mnist["Y"]).best
        assert ari(mnist["y"], fit.labels) > 0.65
    assert fit.parts.n_clusters > 5 * fit.n_clusters


def test_the_limit_on_a_models_axes_does_not_lift_the_limit_on_its_time(monkeypatch):
    monkeypatch.setattr("bfemjax.search.problem._FINISH_FLOPS", 1)
    monkeypatch.setattr("bfemjax.search.models.MOST_AXES", 1)
    fit = bfemjax.fit(blobs(n=3000, p=20, gap=4.5)[0], 3)
    assert (fit.parts, fit.latent_dim) == (None, 1)
    assert any("fitted on a sample" in note for note in fit.notes)


def test_a_model_that_would_take_long_converges_on_the_subsample(monkeypatch):
    monkeypatch.setattr("bfemjax.search.problem._FINISH_FLOPS", 1)
    Y, labels = blobs(n=3000, p=20, gap=4.5)
    fit = bfemjax.fit(Y, 3)
    assert (fit.parts, fit.status) == (None, "converged")
    assert "fitted on a sample" in fit.notes[-1]
    assert ari(labels, fit.labels) > 0.95
