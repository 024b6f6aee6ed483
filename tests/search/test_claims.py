"""The default claims only what it knows, and what it says is true of the labels that it returns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_iris

import bfemjax
from bfemjax import datasets
from experiments import claims
from tests.support import ari, blobs, curved, nested, overlapping, shared, shared_table

MIXED = {"categories": "all", "scale": True, "missing": "model"}


def sentences(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("white", (500, 200)), ("AR(0.6)", (100, 10)), ("uniform", (300, 20)), ("t₃", (2000, 50))],
    ids=str,
)
def test_noise_is_one_cluster_with_no_support_and_its_best_split_is_offered(kind, shape):
    selection = bfemjax.select(claims.noise(kind, shape, seed=0), models="DkB")
    best, split = selection.alternatives
    assert (best.n_clusters, best.support) == (1, None)
    assert 1 < split.n_clusters <= 15
    assert "shows no clusters" in sentences(selection)
    assert "no partition stood out from chance" in best.method


def test_three_clusters_three_deviations_apart_are_found():
    Y, labels = claims.overlapping(seed=0)
    best = bfemjax.select(Y, range(1, 6), models="DkB").best
    assert best.n_clusters == 3
    assert ari(labels, best.labels) > 0.55


def test_the_tails_of_skewed_noise_have_no_valley_between_them():
    Y = np.exp(np.random.default_rng(0).normal(size=(1200, 15)))
    with pytest.warns(UserWarning, match="strongly skewed"):
        fit = bfemjax.fit(Y, 15, init=Y.argmax(1), model="DB", max_iter=0)
    assert not bfemjax.assess(fit, Y).has_gap


def test_latent_classes_get_their_k_and_the_likelihood_of_plain_em():
    frame, labels = claims.latent_classes(seed=0)
    best = bfemjax.select(frame, range(1, 6), categories="all", models="DkB").best
    assert best.n_clusters == 3
    assert ari(labels, best.labels) > 0.45
    assert best.bic > bfemjax.fit(frame, 3, categories="all", init="kmeans").bic - 1
    assert "latent class model" in best.method
    assert "Gaussian" not in best.method


def test_a_category_of_noise_does_not_split_a_species():
    Y, species = load_iris(return_X_y=True)
    frame = pd.DataFrame(Y).add_prefix("x").assign(coin=np.random.default_rng(0).random(150) < 0.3)
    assert ari(species, bfemjax.fit(frame, 3, categories="all", scale=True).labels) > 0.85


@pytest.mark.filterwarnings("ignore")
def test_tables_with_categories_keep_their_accuracy():
    found = []
    for name in ("dermatology", "heart_c", "vote", "zoo"):
        frame = pd.read_csv(shared(f"mixed/{name}.csv"))
        classes = frame.iloc[:, -1]
        found.append(
            ari(classes, bfemjax.fit(frame.iloc[:, :-1], classes.nunique(), **MIXED).labels)
        )
    # k-means on dummies has 0.55.
    assert np.mean(found) > 0.64


def test_a_penalty_that_loses_the_clusters_is_not_chosen_for_its_icl():
    frame = pd.read_csv(shared("data/wine27.csv"))
    classes = frame.pop("class")
    assert ari(classes, bfemjax.fit(frame, 3, scale=True, f_step="sparse").labels) > 0.9


@pytest.mark.parametrize("seed", range(2))
def test_distinct_ratings_with_their_counts_give_the_k_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    centers = np.where(rng.random((3000, 1)) < 0.5, 1.8, 4.2)
    ratings = (centers + 0.8 * rng.normal(size=(3000, 3))).round().clip(1, 5)
    patterns, counts = np.unique(ratings, axis=0, return_counts=True)
    selection = bfemjax.select(patterns, range(1, 6), models="DkB", sample_weight=counts, seed=seed)
    assert selection.best.n_clusters == 2


def test_support_is_that_of_the_returned_labels():
    turns = np.exp(2j * np.pi * (np.arange(120) % 6) / 6)
    Y = np.random.default_rng(0).normal(size=(120, 6))
    Y[:, :2] += 12 * np.c_[turns.real, turns.imag]
    whole = bfemjax.fit(Y, 6)
    flat = bfemjax.fit(Y, 6, latent_dim=1)
    assert whole.support > 0.9
    assert flat.support == pytest.approx(ari(whole.labels, flat.labels), abs=0.08)
    assert flat.support < 0.9


def test_an_evident_answer_is_not_given_the_whole_vote():
    selection = bfemjax.select(datasets.make_noisy_subspace(snr=-2)[0], range(2, 6), models="DkB")
    assert selection.best.n_clusters == 3
    assert selection.best.support < 0.9
    assert "likeliest partition" in selection.best.method


def test_a_chain_from_projection_pursuit_is_compared_with_the_others_at_their_price():
    # Here another start ends in the same clusters, but with one of them cut in two.
    Y, labels = datasets.make_noisy_subspace(snr=-2, seed=20)
    best = bfemjax.select(Y, range(2, 6), models="DkB", seed=20).best
    assert best.n_clusters == 3
    assert bfemjax.compare(labels, best).ari > 0.99


@pytest.mark.parametrize(
    "option",
    [{"model": "DB"}, {"latent_dim": 1}, {"shrinkage": 0.1}, {"bayesian": False}],
    ids=str,
)
def test_a_named_algorithm_is_run_to_its_end_from_the_searchs_start(option):
    Y = curved("rings", 1000)[0]
    fit = bfemjax.fit(Y, 2, **option)
    assert (fit.parts, fit.latent_dim) == (None, 1)
    # One Gaussian cannot follow a ring, so some of these chains end by emptying a cluster.
    assert fit.status in ("converged", "collapsed") or fit.n_iter == 100
    assert fit.n_iter > 1


def test_a_poor_f_step_gives_a_poor_result():
    Y, labels = blobs()
    # These two directions have none of the clusters' means.
    blind = np.linalg.svd([Y[labels == k].mean(0) for k in range(3)])[2][-2:].T

    def f_step(data, state, config):
        return 0 * state.subspace + np.pad(blind, ((0, 0), (0, state.subspace.shape[1] - 2)))

    assert ari(labels, bfemjax.fit(Y, 3, f_step=f_step).labels) < 0.3


def test_the_method_says_how_each_fit_came_about():
    selection = bfemjax.select(overlapping()[0], range(2, 6))
    best, alternative, *_ = selection.alternatives
    chose = f"The search chose K = {best.n_clusters}"
    assert chose in best.method
    assert "not the one" not in best.method
    for other in (alternative, selection.by_k[5]):
        assert chose in other.method
        assert "This fit is not the one that it chose" in other.method
    assert "as an alternative" in alternative.method
    assert "ICL chose" in bfemjax.select(overlapping()[0], [2, 4], criterion="icl").best.method


def test_the_method_of_a_subdivided_fit_names_the_splits_once():
    Y = nested()[0]
    once = bfemjax.subdivide(bfemjax.fit(Y, 2), Y, n_clusters=range(1, 4))
    assert once.method.endswith("then split cluster 0 into 2.")
    assert bfemjax.subdivide(once, Y, 1, n_clusters=range(1, 4)).method == once.method


def test_one_cluster_that_is_not_gaussian_gets_one_verdict():
    Y = np.random.default_rng(0).normal(size=(120, 6)) + 3 * (np.arange(120) % 2)[:, None]
    said = sentences(bfemjax.assess(bfemjax.fit(Y, 1), Y))
    assert "departs from one Gaussian cloud" in said
    assert "more clustered" not in said


def test_clusters_without_a_valley_only_may_be_slices():
    Y, labels = shared_table("wine27")
    fit = bfemjax.fit(Y, 3)
    assert ari(labels, fit.labels) > 0.9
    assert "are slices" not in sentences(bfemjax.assess(fit, Y))


def test_an_ordered_categorical_keeps_its_order():
    import polars

    order = ["low", "medium", "high"]
    Y, labels = blobs()
    sizes = np.array(order)[labels]
    frame = pd.DataFrame(Y).add_prefix("x")
    for table in (
        frame.assign(size=pd.Categorical(sizes, order, ordered=True)),
        polars.from_pandas(frame).with_columns(size=polars.Series(sizes, dtype=polars.Enum(order))),
    ):
        fit = bfemjax.fit(table, 3, categories="all", init=labels)
        assert fit.categories["size"].levels == tuple(order)
        assert_array_equal(fit.categories["size"].probabilities.argmax(1), range(3))
