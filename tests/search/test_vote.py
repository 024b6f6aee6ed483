"""The vote, its alternatives, and an answer that does not follow the seed or the rows' order."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_circles, make_moons

import bfemjax
from bfemjax.numerics.partitions import agreement, agreements
from bfemjax.search import stages
from tests.support import ari, blobs, curved, overlapping, scattered


def test_agreements_are_the_adjusted_rand_index_of_a_large_table():
    rng = np.random.default_rng(0)
    a = rng.integers(4, size=20_000)
    b = np.where(rng.random(20_000) < 0.3, rng.integers(6, size=20_000), a)
    assert_allclose(
        agreements([a, b], np.ones(20_000)), [[1, ari(a, b)], [ari(a, b), 1]], atol=1e-3
    )
    weights = rng.random(20_000)
    assert_allclose(agreement(a, b, weights), agreements([a, b], weights)[0, 1])


def test_nested_groups_have_alternatives_that_differ_and_are_printed_with_their_support():
    Y, kinds = overlapping()
    selection = bfemjax.select(Y, range(2, 6))
    best, *others = selection.alternatives
    assert best is selection.best
    assert 1 <= len(others) <= 2
    assert max(ari(kinds, fit.labels) for fit in selection.alternatives) > 0.8
    for fit in others:
        assert ari(best.labels, fit.labels) < 0.92
        assert (bfemjax.predict(fit, Y) == fit.labels).all()
        assert f"support {fit.support:.2f}" in repr(selection)


def test_there_is_no_support_without_a_vote_and_low_support_is_called_contested(monkeypatch):
    assert bfemjax.fit(blobs()[0], 3, init="kmeans").support is None
    assert "contested" not in repr(bfemjax.select(blobs(gap=9)[0], range(2, 6)))
    monkeypatch.setattr("bfemjax.fitting.notes.CONTESTED", 1)
    assert "contested" in repr(bfemjax.select(overlapping()[0], range(2, 6)))


def test_the_sample_is_the_same_for_any_seed_and_order_of_the_rows(monkeypatch):
    def sampled(Y, seed):
        def stop(problem, context):
            raise StopIteration(context.subsample.drawn.index)

        monkeypatch.setattr(stages, "widen", stop)
        with pytest.raises(StopIteration) as raised:
            bfemjax.fit(Y, 3, seed=seed)
        return np.sort(Y[raised.value.value, 0])

    monkeypatch.setattr("bfemjax.search.context._SUBSAMPLE_ROWS", 2100)
    Y = blobs(n=3000)[0]
    assert len(first := sampled(Y, 0)) < 3000
    assert_allclose(sampled(Y[::-1], 5), first)


def linked(n):
    rng, labels = np.random.default_rng(0), np.arange(n) % 2
    turn = np.exp(2j * np.pi * rng.random(n))
    Y = np.c_[turn.real + labels, turn.imag * labels, turn.imag * (1 - labels)]
    return Y + 0.06 * rng.normal(size=(n, 3)), labels


def zigzags(n):
    rng, labels = np.random.default_rng(0), np.arange(n) % 2
    along = 6 * rng.random(n)
    return np.c_[along, abs(along % 2 - 1) + 1.2 * labels] + 0.05 * rng.normal(size=(n, 2)), labels


SHAPES = {
    "rings": lambda n: make_circles(n, factor=0.5, noise=0.05, random_state=0),
    "moons": lambda n: make_moons(n, noise=0.06, random_state=0),
    "linked": linked,
    "zigzags": zigzags,
}


@pytest.mark.parametrize(("shape", "n"), [*((shape, 400) for shape in SHAPES), ("linked", 6000)])
def test_curves_are_found_in_a_small_table_as_in_a_large_one(shape, n):
    Y, labels = SHAPES[shape](n)
    assert ari(labels, bfemjax.select(Y, range(2, 6), models="DkB").best.labels) > 0.98


def test_options_that_components_do_not_use_are_named_and_the_criteria_are_the_components():
    fit = bfemjax.fit(curved("rings", 1000)[0], 2, max_iter=7, n_init=2)
    assert "max_iter, n_init had no effect" in " ".join(fit.notes)
    assert (fit.status, fit.n_parameters, fit.icl) == (
        "converged",
        fit.parts.n_parameters,
        fit.parts.icl,
    )
    assert fit.icl < fit.bic


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_50_and_25_rows_among_5000_are_found(seed):
    labels = np.repeat([0, 1, 2], [4925, 50, 25])
    Y = np.random.default_rng(seed).normal(size=(5000, 10)) + 8 * np.eye(3, 10, -1)[labels]
    assert ari(labels, bfemjax.select(Y, range(1, 6), models="DkB", seed=seed).best.labels) > 0.97


def test_two_groups_three_deviations_apart_are_two():
    Y = (
        np.random.default_rng(0).normal(size=(10_000, 2))
        + [3, 0] * (np.arange(10_000) % 2)[:, None]
    )
    assert bfemjax.select(Y, range(1, 6), models="DkB").best.n_clusters == 2


def test_a_collapsed_candidate_cannot_end_the_search():
    rng = np.random.default_rng(3)
    Y = rng.lognormal(size=(60, 2)) @ rng.random((2, 9)) + 0.05 * rng.normal(size=(60, 9))
    Y[0, 0] = 100
    tiny = np.where(rng.random((14, 9)) < 0.2, np.nan, scattered([7, 7], 9)[0])
    with warnings.catch_warnings(action="ignore"):
        fits = [*bfemjax.select(Y).by_k.values(), bfemjax.fit(tiny, 7, missing="model")]
    for fit in fits:
        assert_allclose(fit.subspace.T @ fit.subspace, np.eye(fit.latent_dim), atol=1e-8)
