import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bfemjax
from bfemjax import core, datasets
from tests import paper
from tests.support import ari, blobs, compilations, python, shared_table, soft_start


def test_default_fit_finds_the_clusters_and_orders_them(fitted):
    Y, labels, fit = fitted
    assert ari(labels, fit.labels) > 0.95
    assert (fit.n_clusters, fit.latent_dim, fit.model, fit.status) == (3, 2, "DkB", "converged")
    assert (np.diff(np.bincount(fit.labels)) < 0).all()
    between, total = paper.scatters(Y, fit.responsibilities)
    U = fit.subspace
    assert_allclose(fit.fisher_ratios, np.diag(U.T @ between @ U) / np.diag(U.T @ total @ U))
    assert fit.fisher_ratios[0] > fit.fisher_ratios[1]
    assert (U[np.abs(U).argmax(0), [0, 1]] > 0).all()
    assert (len(fit.elbo_history), fit.elbo_history[-1]) == (fit.n_iter, fit.elbo)
    assert "K = 3, model DkB" in repr(fit)


def test_fit_is_immutable(fitted):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fitted[2].elbo = 0
    with pytest.raises(ValueError, match="read-only"):
        fitted[2].subspace[0, 0] = 0


@pytest.mark.parametrize("model", core.MODELS)
def test_criteria_match_independent_computations_at_the_reported_fields(model):
    Y = blobs(gap=3)[0]
    fit = bfemjax.fit(Y, 3, model=model, max_iter=4)
    s, centred = paper.from_fit(fit, Y), Y - fit.center
    penalty = fit.n_parameters * np.log(len(Y)) / 2
    assert_allclose(fit.elbo, paper.bound(centred, s), rtol=1e-11)
    assert_allclose(
        fit.icl, paper.classification_likelihood(centred, fit.labels, s) - penalty, rtol=1e-10
    )
    assert_allclose([fit.bic, fit.aic], [fit.elbo - penalty, fit.elbo - fit.n_parameters])
    assert_allclose(
        fit.responsibilities, special.softmax(paper.expected_log_joint(centred, s), 1), atol=1e-11
    )


def test_fit_from_a_given_start_is_the_cores_chain(x64):
    Y, labels = blobs(gap=3)
    start, config = (
        soft_start(labels, 3),
        core.Config(max_iter=140, tol=0.0, shrinkage=0.1, ve_tol=0.0),
    )
    fit = bfemjax.fit(Y, 3, init=start, max_iter=140, tol=0, shrinkage=0.1)
    data = jax.jit(core.prepare)(Y)
    state, history = core.init(data, start, config), []
    for _ in range(139):
        state = core.step(data, state, config)
        history.append(state.elbo)
    assert (fit.n_iter, fit.status) == (140, "max_iter")
    assert_allclose(fit.elbo_history[:-1], history, rtol=1e-10)


def test_prediction_agrees_with_the_dense_model_in_the_datas_units():
    Y, new = blobs()[0] * np.arange(1, 7), blobs(n=9)[0] * np.arange(1, 7)
    fit = bfemjax.fit(Y, 3, model="DkBk", scale=True)
    assert_allclose(fit.scale, Y.std(0))
    assert_array_equal(bfemjax.predict(fit, Y), fit.labels)
    assert_allclose(bfemjax.predict_proba(fit, Y), fit.responsibilities, atol=1e-14)
    assert_allclose(bfemjax.transform(fit, new), (new - Y.mean(0)) / Y.std(0) @ fit.subspace)
    s, units = paper.from_fit(fit, Y), np.outer(fit.scale, fit.scale)
    s.Sigma = s.Sigma + s.M
    density = sum(
        s.pi[k]
        * stats.multivariate_normal(
            fit.center + paper.lift(s) @ s.m[k] * fit.scale, paper.covariance(s, k) * units
        ).pdf(new)
        for k in range(3)
    )
    assert_allclose(bfemjax.score_samples(fit, new), np.log(density))


def test_another_shape_seed_tolerance_or_submodel_compiles_nothing(fitted):
    with compilations() as seen:
        bfemjax.fit(
            blobs(1, n=180, p=7, k=4)[0],
            4,
            seed=5,
            tol=1e-3,
            model="AkBk",
            max_iter=90,
            shrinkage=0.2,
            stop="fisher",
            scale=True,
            bayesian=False,
        )
        assert not seen
        jax.jit(lambda x: x + 1)(1)
        assert seen


@pytest.mark.parametrize("init", ["kmeans", "random", "ward"])
def test_other_starts_keep_the_highest_bound(init):
    Y, labels = blobs(gap=7)
    fit = bfemjax.fit(Y, 3, init=init)
    assert set(fit.starts.name) == {init}
    assert fit.elbo == fit.starts.elbo.max() == fit.starts.elbo[fit.starts.chosen][0]
    assert ari(labels, fit.labels) > (0.4 if init == "random" else 0.95)


def test_fisher_em_reports_its_likelihood_and_counts_its_means(fitted):
    Y, _, bayesian = fitted
    fit = bfemjax.fit(Y, 3, bayesian=False)
    assert not fit.latent_mean_covariances.any()
    assert_allclose(fit.elbo, bfemjax.score_samples(fit, Y).sum())
    assert fit.n_parameters == bayesian.n_parameters + 6


def test_a_fixed_prior_and_a_lower_dimension_are_kept():
    Y = blobs()[0]
    fit = bfemjax.fit(Y, 3, prior_mean=[0.5], prior_variance=4.0, latent_dim=1)
    assert (fit.prior_mean.tolist(), fit.prior_variance, fit.subspace.shape) == ([0.5], 4.0, (6, 1))
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)))


def test_whole_weights_equal_repeated_rows_and_zero_a_removed_row():
    Y = blobs(gap=3)[0][:90]
    weights = np.random.default_rng(0).integers(0, 3, 90)
    Y[weights == 0] += 50
    weighted = bfemjax.fit(Y, 3, sample_weight=weights, scale=True)
    repeated = bfemjax.fit(Y.repeat(weights, 0), 3, scale=True)
    assert_allclose(
        weighted.responsibilities.repeat(weights, 0), repeated.responsibilities, atol=1e-8
    )
    assert_allclose([weighted.elbo, weighted.icl], [repeated.elbo, repeated.icl], rtol=1e-10)


@pytest.mark.parametrize("init", ["auto", "ward", "random"])
def test_known_rows_keep_their_class_and_name_the_clusters(init):
    Y, labels = blobs()
    truth = 2 - labels
    known = np.where(np.arange(120) < 30, truth, -1)
    known[0] = (truth[0] + 1) % 3
    fit = bfemjax.fit(Y, 3, known_labels=known, init=init, n_init=None if init == "auto" else 1)
    assert_array_equal(fit.responsibilities[:30], np.eye(3)[known[:30]])
    assert (fit.labels == truth)[30:].mean() > 0.93
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)))


def test_a_subsample_labels_every_row():
    Y, labels = blobs(n=1000, gap=7)
    fit = bfemjax.fit(Y, 3, subsample=120)
    assert ari(labels, fit.labels) > 0.97
    assert fit.elbo == bfemjax.fit(Y, 3, subsample=0.12).elbo
    assert not np.allclose(fit.center, Y.mean(0))


def test_progress_bar_shows_when_asked_and_not_in_a_pipe(fitted, capsys):
    bfemjax.fit(fitted[0], 3)
    assert capsys.readouterr().err == ""
    bfemjax.fit(fitted[0], 3, progress=True)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Fitting", "Trying starts", "Finishing"))


def test_importing_and_fitting_change_no_setting_and_load_no_extras():
    python(
        "-c",
        "import sys, jax, numpy; before = dict(jax.config.values); import bfemjax;"
        "bfemjax.fit(numpy.random.default_rng(0).normal(size=(120, 6)), 3);"
        "assert {name: jax.config.values[name] for name in before} == before;"
        "assert not {'sklearn', 'optax', 'pandas', 'matplotlib'} & set(sys.modules)",
    )


@pytest.mark.parametrize("seed", range(3))
def test_defaults_solve_the_papers_hard_simulations(seed):
    Y, labels = datasets.make_chang(seed=seed)
    assert ari(labels, bfemjax.fit(Y, 2).labels) > 0.99
    Y, labels = datasets.make_noisy_subspace(snr=-2, seed=seed)
    assert ari(labels, bfemjax.fit(Y, 3).labels) > 0.97


@pytest.mark.parametrize(
    ("name", "least"), [("iris", 0.9), ("wine27", 0.94), ("usps358", 0.79), ("satellite", 0.6)]
)
def test_defaults_find_the_published_classes_for_two_seeds(name, least):
    Y, labels = shared_table(name)
    assert (
        min(ari(labels, bfemjax.fit(Y, labels.max() + 1, seed=seed).labels) for seed in range(2))
        > least
    )
