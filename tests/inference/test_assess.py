import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import silhouette_score

import bfemjax
from bfemjax.inference import null_tests
from tests.support import blobs, correlated, shared_table

Y, LABELS = blobs(gap=7, mixing=0)
FRAME = pd.DataFrame(Y, columns=list("abcdef"))


@pytest.fixture(scope="module")
def plain():
    fit = bfemjax.fit(FRAME, 3)
    return fit, bfemjax.assess(fit, FRAME)


def test_clusters_asked_of_pure_noise_are_exposed():
    noise = np.random.default_rng(0).normal(size=(100, 1000))
    fit = bfemjax.fit(noise, 3)
    found = bfemjax.assess(fit, noise)
    assert found.p_value > 0.05
    assert max(found.stability.mean(), found.confidence.mean()) < 0.6
    assert silhouette_score(found.coordinates, fit.labels) < 0.4
    assert repr(found).startswith("No evidence of clusters")


def test_a_correlated_gaussian_is_no_evidence():
    tables = [correlated(200, 20, seed=seed)[0] for seed in range(3)]
    assert np.median([bfemjax.assess(bfemjax.fit(Y, 3), Y).p_value for Y in tables]) > 0.1


def test_clusters_along_a_direction_of_little_variance_come_back_in_refits():
    Y = bfemjax.datasets.make_noisy_subspace(snr=0)[0]
    assert bfemjax.assess(bfemjax.fit(Y, 3), Y).stability.min() > 0.9


def test_clear_clusters_are_believed(plain):
    fit, found = plain
    assert found.p_value < 0.05
    assert min(found.stability.min(), found.confidence.mean()) > 0.9
    assert (found.stability.shape, found.confidence.shape) == ((3,), (120,))
    assert silhouette_score(found.coordinates, fit.labels) > 0.7
    assert "All 3 clusters come back" in repr(found)


def test_only_a_lead_that_is_out_of_reach_ends_the_draws_early(plain, monkeypatch):
    tables, search = [], null_tests._gaussian_statistics

    def counted(problem, x, seeds):
        tables.extend(seeds)
        return search(problem, x, seeds)

    monkeypatch.setattr(null_tests, "_gaussian_statistics", counted)
    assert bfemjax.assess(plain[0], FRAME).p_value == 1 / 40
    assert len(tables) == 8
    cloud = correlated(120, 6)[0]
    bfemjax.assess(bfemjax.fit(cloud, 3), cloud)
    assert len(tables) == 8 + 40


def test_a_cluster_cut_in_two_is_shaky_and_the_rest_are_not():
    fit = bfemjax.fit(Y, 4)
    found = bfemjax.assess(fit, Y)
    whole = np.array([(fit.labels == k).sum() in np.bincount(LABELS) for k in range(4)])
    assert found.stability[~whole].min() < 0.7 < found.stability[whole].min()
    assert "shaky" in repr(found)


def test_markers_are_effect_sizes_by_name(plain):
    fit, found = plain
    assert found.markers.dtype.names == ("cluster", "column", "effect_size")
    for k in range(3):
        first = found.markers[found.markers.cluster == k][0]
        assert first.column == "abc"[LABELS[fit.labels == k][0]]
        own, rest = FRAME[first.column][fit.labels == k], FRAME[first.column][fit.labels != k]
        assert_allclose(
            first.effect_size,
            (own.mean() - rest.mean()) / np.sqrt((np.var(own) + np.var(rest)) / 2),
        )


def test_it_is_immutable_repeatable_and_shows_a_bar(plain, capsys):
    fit, found = plain
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.p_value = 0
    with pytest.raises(ValueError, match="read-only"):
        found.confidence[0] = 0
    assert_array_equal(bfemjax.assess(fit, FRAME, progress=True).confidence, found.confidence)
    assert "Assessing" in capsys.readouterr().err


def test_one_cluster_has_a_p_value_and_nothing_to_refit():
    found = bfemjax.assess(bfemjax.fit(Y, 1), Y)
    assert (found.p_value < 0.05, found.coordinates.shape, len(found.markers)) == (
        True,
        (120, 0),
        0,
    )


def test_a_long_table_is_sampled_and_every_row_answered():
    table, _ = blobs(n=9000, gap=7)
    found = bfemjax.assess(bfemjax.fit(table, 3), table)
    assert (found.confidence > 0.9).sum() > 8900
    assert found.coordinates.shape == (9000, 2)


def test_another_tables_columns_are_refused(plain):
    with pytest.raises(ValueError, match="5 columns"):
        bfemjax.assess(plain[0], Y[:, :5])


@pytest.mark.parametrize("name", ["iris", "wine27"])
def test_real_clusters_are_not_one_gaussian(name):
    table = shared_table(name)[0]
    assert bfemjax.assess(bfemjax.fit(table, 3), table).p_value < 0.05


@pytest.mark.filterwarnings("ignore:Many columns")
@pytest.mark.parametrize("kind", ["log-normal", "floor", "groups"])
def test_slices_of_a_skewed_cloud_are_called_that(kind):
    rng = np.random.default_rng(0)
    z = 0.7 * rng.normal(size=(240, 1)) + 0.7 * rng.normal(size=(240, 12))
    Y = {
        "log-normal": np.exp(z),
        "floor": (1.3 + z).round().clip(1, 5),
        "groups": z + 5 * np.eye(3, 12)[np.arange(240) % 3],
    }[kind]
    found = bfemjax.assess(bfemjax.fit(Y, 3), Y)
    assert found.has_gap == (kind == "groups")
    assert ("slices of one cloud" in " ".join(repr(found).split())) == (kind != "groups")
