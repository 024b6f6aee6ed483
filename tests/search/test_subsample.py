"""Tables as they are recorded: few values, repeated rows, weights and filled gaps."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import bfemjax
from tests.support import ari, blobs, scattered, shared, survey


def coin(n, seed=0):
    return np.random.default_rng(seed).integers(2, size=n)


@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
@pytest.mark.parametrize("seed", range(3))
def test_a_coin_does_not_decide_the_clusters(load, seed):
    Y, labels = load(return_X_y=True)
    without, beside = (
        ari(labels, bfemjax.fit(table, labels.max() + 1, scale=True).labels)
        for table in (Y, np.c_[Y, coin(len(Y), seed)])
    )
    assert beside > without - 0.05 > 0.8


def test_nor_does_a_coin_with_missing_values():
    Y, labels = load_wine(return_X_y=True)
    table = np.c_[Y, np.where(np.arange(len(Y)) % 8, coin(len(Y)), np.nan)]
    assert ari(labels, bfemjax.fit(table, 3, scale=True, missing="model").labels) > 0.8


@pytest.mark.parametrize(("name", "least"), [("coin", 0.87), ("keys", 0.88), ("copies", 0.99)])
def test_the_reported_tables_get_their_classes(name, least):
    frame = pd.read_csv(shared(f"inputs/answers/{name}.csv"))
    kind = frame.pop("kind")
    assert ari(kind, bfemjax.fit(frame, kind.nunique(), scale=name != "copies").labels) > least


def test_clusters_that_only_repeat_a_column_are_said_to(fitted):
    frame = pd.DataFrame(fitted[0], columns=list("abcdef")).assign(site=20 * coin(120))
    fit = bfemjax.fit(frame, 2, init=coin(120), model="AB")
    assert "only repeat the values of column 'site'" in " ".join(fit.notes)
    assert not fitted[2].notes


@pytest.mark.parametrize("as_weights", [False, True])
def test_a_few_rows_with_many_copies_are_a_cluster(as_weights):
    Y, labels = scattered([80] * 6 + [3], 64, distance=7)
    Y[-3:] = Y[-3:].mean(0) + 0.5 * (Y[-3:] - Y[-3:].mean(0))
    copies = np.r_[np.ones(480, int), 60, 40, 20]
    if as_weights:
        found = bfemjax.fit(Y, 7, sample_weight=copies).labels.repeat(copies)
    else:
        found = bfemjax.fit(Y.repeat(copies, 0), 7).labels
    assert ari(labels.repeat(copies), found) > 0.98


def grid(name):
    frame = pd.read_csv(shared(f"inputs/grids/{name}.csv"))
    return frame, frame.pop("kind")


@pytest.mark.parametrize(
    ("name", "k", "least"),
    [("ratings", 2, 0.95), ("ceiling", 3, 0.7), ("copies", 3, 0.99), ("weighted", 3, 0.99)],
)
def test_steps_copies_and_weights_add_no_clusters(name, k, least):
    frame, kind = grid(name)
    weights = frame.pop("weight") if "weight" in frame else None
    fit = bfemjax.select(frame, range(1, 9), models="DkB", sample_weight=weights).best
    assert fit.n_clusters == k
    assert ari(kind, fit.labels) > least


def test_replicates_count_once_and_are_noted():
    Y, labels = scattered([100] * 3, 6)
    noise = 0.01 * np.random.default_rng(1).normal(size=(3600, 6))
    fit = bfemjax.select(Y.repeat(12, 0) + noise, range(1, 9), models="DkB").best
    assert ari(labels.repeat(12), fit.labels) == 1
    assert "300 observations" in " ".join(fit.notes)


@pytest.mark.parametrize("name", ["coins", "one wide column"])
def test_a_lattice_or_a_wide_column_is_no_cluster(name):
    wide = np.random.default_rng(0).normal(size=(3000, 6)) * [1e6, 1, 1, 1, 1, 1]
    Y = coin((3000, 16)) if name == "coins" else wide
    assert bfemjax.select(Y, range(1, 7), models="DkB").best.n_clusters == 1


def test_means_that_were_filled_in_are_named():
    Y = blobs()[0]
    Y[::4, 2] = Y[:, 2].mean().round(2)
    with pytest.warns(UserWarning, match=f"{Y[0, 2]:g} in column 2.*--missing model"):
        bfemjax.fit(Y, 3)


def test_long_tails_are_seen_among_many_zeros():
    frame, kind = grid("spending")
    with pytest.warns(UserWarning, match="--asinh"):
        bfemjax.fit(frame, 3, init="kmeans")
    assert bfemjax.select(frame, range(1, 9), models="DkB", transform="asinh").best.n_clusters == 3


def test_nested_columns_and_levels_spelled_twice_are_named():
    frame = survey()[0]
    with pytest.warns(UserWarning, match="'q0' determines 'side'"):
        bfemjax.fit(frame.assign(side=frame.q0 < "no"), 3, categories="all")
    frame.loc[0, "q1"] = "North"
    with pytest.warns(UserWarning, match="'North' and 'north' in 'q1'"):
        bfemjax.fit(frame, 3, categories="all")
