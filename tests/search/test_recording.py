"""Columns with few values, and repeated rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import bfemjax
from tests.support import ari, scattered, shared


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


def test_nor_does_a_coin_with_gaps():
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
