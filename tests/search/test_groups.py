"""Rare groups, many groups, and `criterion="distinct"`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bfemjax
from bfemjax.numerics.arrays import some_of_each
from bfemjax.search.graph import neighbours
from bfemjax.search.tree import grow_tree
from tests.support import ari, correlated, scattered

RARE = [9000, 6720, 4000, 200, 60, 20]


def sentences(result):
    return " ".join(repr(result).split())


def tree_of(Y):
    ones = np.ones(len(Y))
    return grow_tree(Y, ones, neighbours(Y, ones), 0)


def test_the_trees_cuts_are_nested_and_keep_far_groups_apart():
    Y, labels = scattered([300, 300, 200, 15], 10)
    tree = tree_of(Y)
    assert (tree.n_distinct, ari(labels, tree.cut(4))) == (4, 1)
    for count, (coarse, fine) in enumerate(zip(tree.cuts, tree.cuts[1:], strict=False), 1):
        assert len(set(coarse)) == count
        assert len(set(zip(coarse, fine, strict=True))) == count + 1


def test_a_sample_has_its_size_and_enough_of_a_rare_group():
    labels = np.repeat([0, 1, 2, -1], [5000, 30, 8, 500])
    assert_array_equal(np.bincount(labels[some_of_each(labels, 200, 0)]) >= [160, 20, 8], True)
    assert len(some_of_each(labels, 200, 0)) == 200


@pytest.mark.parametrize("p", [3, 30])
def test_a_cloud_is_one_group_although_it_has_many_communities(p):
    tree = tree_of(correlated(3000, p)[0])
    assert len(tree.cuts) > 10
    assert tree.n_distinct == 1


@pytest.mark.parametrize("tails", [None, 5], ids=["gaussian", "heavy tails"])
def test_select_finds_a_group_of_20_rows_in_20_000(tails):
    Y, labels = scattered(RARE, 20, tails=tails)
    fit = bfemjax.select(Y, range(3, 9), models="DkB").best
    assert fit.n_clusters == 6
    assert_array_equal(fit.labels[-280:], labels[-280:])
    assert ari(labels, fit.labels) > 0.999


def test_a_rare_group_is_assessed_as_stable():
    Y, labels = scattered(RARE, 20)
    fit = bfemjax.fit(Y, 6)
    assert ari(labels, fit.labels) == 1
    assert bfemjax.assess(fit, Y).stability.min() > 0.9


def test_an_open_range_goes_past_15_and_a_given_one_does_not():
    Y, labels = scattered([30] * 30, 20)
    selection = bfemjax.select(Y, models="DkB")
    assert (selection.best.n_clusters, ari(labels, selection.best.labels)) == (30, 1)
    assert set(range(2, 16)) < set(selection.by_k)
    assert "largest K" not in sentences(selection)
    bounded = bfemjax.select(Y, [5, 6], models="DkB")
    assert list(bounded.by_k) == [5, 6]
    assert (
        '30 groups stand apart from their neighbours. For those, use criterion="distinct"'
        in sentences(bounded)
    )


def test_distinct_gives_an_ordinary_fit_and_a_dozen_coarser_cuts(tmp_path):
    Y, labels = scattered([30] * 30, 20)
    selection = bfemjax.select(Y, criterion="distinct")
    assert (selection.criterion, ari(labels, selection.best.labels)) == ("distinct", 1)
    assert (len(selection.by_k), max(selection.by_k)) == (12, 30)
    assert all(fit.n_clusters == k for k, fit in selection.by_k.items())
    assert "30 groups stand apart" in sentences(selection)
    bfemjax.save(tmp_path / "model.npz", selection.best)
    assert_array_equal(
        bfemjax.predict(bfemjax.load(tmp_path / "model.npz"), Y), selection.best.labels
    )
    assert bfemjax.assess(selection.best, Y).stability.min() > 0.9


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 4),
        ({"n_clusters": [2, 3]}, 3),
        ({"n_clusters": [5, 6]}, 5),
        ({"n_clusters": 4, "models": "DB"}, 4),
        ({"init": "kmeans"}, 4),
        ({"known_labels": np.r_[3, [-1] * 239], "sample_weight": np.arange(240) % 2 + 1}, 4),
    ],
    ids=["open", "lower", "higher", "one cell", "named start", "known and weighted"],
)
def test_distinct_goes_with_other_options(options, expected):
    selection = bfemjax.select(scattered([60] * 4, 20)[0], criterion="distinct", **options)
    assert selection.best.n_clusters == expected
    assert "4 groups stand apart" in sentences(selection)


def test_the_estimator_takes_distinct():
    Y, labels = scattered([60] * 4, 20)
    for estimator in (
        bfemjax.BayesianFisherEM(None, criterion="distinct"),
        bfemjax.BayesianFisherEM(criterion="distinct"),
    ):
        assert ari(labels, estimator.fit_predict(Y)) == 1


@pytest.mark.parametrize("shape", [(240, 30), (60, 200), (20_000, 2), (20_000, 20)], ids=str)
def test_one_gaussian_has_no_distinct_groups(shape):
    selection = bfemjax.select(correlated(*shape)[0], criterion="distinct")
    assert selection.best.n_clusters == 1
    assert "No group stands apart" in sentences(selection)


def test_one_gaussian_of_20_000_rows_is_one_cluster():
    Y = correlated(20_000, 20)[0]
    assert bfemjax.select(Y, range(1, 5), models="DkB").best.n_clusters == 1


def test_a_drifting_chain_is_held_unless_every_iteration_is_asked_for(monkeypatch):
    monkeypatch.setattr("bfemjax.search.final_fit._Fitter._accepts", lambda *_: False)
    monkeypatch.setattr("bfemjax.search.stages.cut_trees", lambda *_: [])
    Y = correlated(120, 6)[0]
    assert "stopped after iteration 1," in sentences(bfemjax.fit(Y, 4))
    assert bfemjax.fit(Y, 4, bayesian=False).n_iter > 1
    assert bfemjax.fit(Y, 4, tol=0, max_iter=12).n_iter == 12
