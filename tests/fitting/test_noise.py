"""`noise=`, cross-validation and the choice of d, through `fit` and `select`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import bfemjax
from bfemjax import core
from tests import paper
from tests.support import ari, blobs, correlated, curved, survey

Y, LABELS = blobs(mixing=1)
OWN = {"noise": "correlated", "model": "DkBk"}


def test_auto_is_correlated_only_for_the_default_search_on_a_tall_table(fitted):
    assert (fitted[2].noise, fitted[2].options["noise"]) == ("correlated", "correlated")
    assert "correlated noise" in fitted[2].method
    assert bfemjax.fit(Y, 3, init="kmeans").noise == "isotropic"
    assert bfemjax.fit(Y, 3, recipe="paper").noise == "isotropic"
    assert bfemjax.fit(blobs(n=24, p=30)[0], 3).noise == "isotropic"
    with pytest.raises(ValueError, match="Unknown noise 'white'"):
        bfemjax.fit(Y, 3, noise="white")


@pytest.mark.parametrize("model", ["DkBk", "AB"])
@pytest.mark.parametrize("shape", [(120, 6), (24, 30)])
def test_the_bound_the_labels_and_the_density_are_the_dense_models(model, shape):
    table, labels = blobs(n=shape[0], p=shape[1], mixing=1)
    fit = bfemjax.fit(table, 3, model=model, noise="correlated", init=labels, scale=True)
    centred = (table - fit.center) / fit.scale
    s = paper.from_fit(fit, table)
    assert_allclose(fit.elbo, paper.bound(centred, s), 1e-9)
    expected = special.softmax(paper.expected_log_joint(centred, s), 1)
    assert_allclose(bfemjax.predict_proba(fit, table), expected, atol=1e-9)
    s.Sigma, s.M = s.Sigma + s.M, 0 * s.M
    expected = special.logsumexp(paper.expected_log_joint(centred, s), 1) - np.log(fit.scale).sum()
    assert_allclose(bfemjax.score_samples(fit, table), expected, 1e-9)


def test_the_estimators_means_are_the_means_of_the_clusters_rows():
    estimator = bfemjax.BayesianFisherEM(3, noise="correlated", bayesian=False, tol=1e-12).fit(Y)
    tau = estimator.result_.responsibilities
    assert_allclose(estimator.means_, tau.T @ Y / tau.sum(0)[:, None], atol=1e-4)


@pytest.mark.parametrize("shape", [(120, 6), (24, 30)])
def test_a_sparse_table_gives_the_fit_of_its_dense_form(shape):
    table, labels = blobs(n=shape[0], p=shape[1], mixing=1)
    dense, thin = (bfemjax.fit(t, 3, init=labels, **OWN) for t in (table, sparse.csr_array(table)))
    assert_allclose(thin.elbo, dense.elbo, 1e-8)
    assert_allclose(bfemjax.score_samples(thin, table + 1), bfemjax.score_samples(dense, table + 1))


def test_weights_and_known_labels_count_as_in_the_repeated_table():
    counts, known = np.arange(120) % 3, np.where(np.arange(120) < 9, LABELS, -1)
    weighted = bfemjax.fit(Y, 3, init=LABELS, sample_weight=counts, known_labels=known, **OWN)
    start, known = LABELS.repeat(counts), known.repeat(counts)
    copied = bfemjax.fit(Y.repeat(counts, 0), 3, init=start, known_labels=known, **OWN)
    assert_allclose(weighted.icl, copied.icl, 1e-9)


def test_it_raises_the_likelihood_with_missing_values_covariates_and_categories():
    batch = np.arange(120) % 2
    table = np.c_[Y + 3 * batch[:, None], LABELS % 2]
    table[::9, 1] = np.nan
    options = {"covariates": batch, "categories": [6], "missing": "model", "init": LABELS}
    fits = [bfemjax.fit(table, 3, noise=noise, **options) for noise in ("isotropic", "correlated")]
    isotropic, ours = (bfemjax.score_samples(fit, table, covariates=batch).sum() for fit in fits)
    assert ours > isotropic + 50
    assert ari(fits[1].labels, LABELS) > 0.9


def test_components_have_the_bound_of_their_density():
    table = curved("rings", 1600)[0] @ (np.eye(30) + 0.3 * np.eye(30, k=1))
    fit = bfemjax.fit(table, 2)
    assert (fit.parts.noise, fit.noise) == ("correlated", "correlated")
    data, state, config = bfemjax.to_core(fit, table)
    assert bfemjax.from_core(data, state, config, like=fit) is fit
    assert_allclose(state.elbo, fit.elbo, 1e-6)


def test_a_fit_goes_through_the_core_and_a_file_with_its_noise(x64, tmp_path):
    fit = bfemjax.fit(Y, 3, init=LABELS, bayesian=False, **OWN)
    expected = bfemjax.score_samples(fit, Y + 1)
    chain = bfemjax.to_core(fit, Y)
    assert_allclose(core.log_prob(*chain, Y + 1), expected)
    bfemjax.save(tmp_path / "model.npz", bfemjax.from_core(*chain))
    assert_allclose(bfemjax.score_samples(bfemjax.load(tmp_path / "model.npz"), Y + 1), expected)


@pytest.fixture(scope="module")
def chained():
    return correlated(240, 20, k=3, gap=6.0)[0]


@pytest.mark.parametrize("criterion", ["icl", "cv"])
@pytest.mark.parametrize("init", ["auto", "kmeans"])
def test_a_criterion_finds_k_in_correlated_noise(chained, criterion, init):
    options = {"models": "DB", "criterion": criterion, "init": init}
    found = bfemjax.select(chained, range(1, 7), noise="correlated", **options)
    assert (found.best.n_clusters, found.criterion) == (3, criterion)
    assert found.table.chosen[found.table[criterion].argmax()]


@pytest.mark.parametrize("criterion", ["icl", "cv"])
def test_under_isotropic_noise_further_clusters_absorb_the_correlation(chained, criterion):
    found = bfemjax.select(chained, range(1, 7), models="DB", criterion=criterion, init="kmeans")
    assert (found.best.noise, found.best.n_clusters > 3) == ("isotropic", True)


def test_cross_validation_finds_one_cluster_in_noise_and_says_what_it_did():
    found = bfemjax.select(correlated(240, 20)[0], models="DB", criterion="cv")
    assert (found.best.n_clusters, found.table.n_clusters.tolist()) == (1, [*range(1, 8)])
    assert "by CV" in repr(found)
    assert "held-out log-likelihood in five folds" in found.best.method
    assert found.table.cv[0] < found.table.elbo[0]


def test_cross_validation_counts_the_candidates_that_collapse_in_a_fold():
    table = np.vstack([Y, Y[:2] + 40])
    found = bfemjax.select(table, [1, 4], models="DkB", criterion="cv", init="ward")
    assert (found.table.cv[1], found.best.n_clusters) == (-np.inf, 1)
    assert "1 collapsed in some fold" in " ".join(found.notes)
    assert 'Pass noise="correlated"' in " ".join(found.notes)


def test_cross_validation_scores_categories():
    frame, labels = survey()
    found = bfemjax.select(frame, range(1, 5), models="DB", criterion="cv", categories="all")
    assert ari(found.best.labels, labels) > 0.9


def test_icl_chooses_among_values_of_d():
    rng, labels = np.random.default_rng(0), np.arange(240) % 4
    table = np.c_[8 * labels, np.zeros((240, 5))] + rng.normal(size=(240, 6))
    found = bfemjax.select(table, [2, 4], models="DB", latent_dim=[1, 2, 3], criterion="icl")
    assert (found.best.n_clusters, found.best.latent_dim) == (4, 1)
    assert_array_equal(
        found.table[["n_clusters", "latent_dim"]].tolist(), [(2, 1), (4, 1), (4, 2), (4, 3)]
    )
    assert found.best.options["latent_dim"] == [1, 2, 3]
    assert "d = 1" in repr(found)
    with pytest.raises(ValueError, match="use select"):
        bfemjax.fit(table, 4, latent_dim=[1, 2])
