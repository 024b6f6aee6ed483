import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bfemjax
from bfemjax.preprocessing import containers
from bfemjax.preprocessing.transforms import learn_normalization
from tests.support import ari, blobs, scattered, shaded

SPECTRA, KINDS = shaded()
BY_HAND = {
    "length": lambda Y: Y / np.linalg.norm(Y, axis=1, keepdims=True),
    "mean": lambda Y: Y / Y.mean(1, keepdims=True),
    "snv": lambda Y: (Y - Y.mean(1, keepdims=True)) / Y.std(1, keepdims=True),
}


@pytest.mark.parametrize("kind", BY_HAND)
def test_normalising_finds_the_kinds_and_is_saved_with_the_model(kind, tmp_path):
    fit = bfemjax.fit(SPECTRA, 3, normalize=kind)
    assert ari(KINDS, fit.labels) == 1
    assert_allclose(fit.center, BY_HAND[kind](SPECTRA).mean(0), atol=1e-12)
    bfemjax.save(tmp_path / "model.npz", fit)
    assert_array_equal(
        bfemjax.predict(bfemjax.load(tmp_path / "model.npz"), 1e200 * SPECTRA), fit.labels
    )


@pytest.mark.parametrize("kind", BY_HAND)
def test_a_row_that_lacks_its_bright_end_keeps_its_scale(kind):
    holed = SPECTRA.copy()
    holed[::2, 16:], holed[1] = np.nan, np.nan
    found, seen = learn_normalization(kind, holed).apply(holed), ~np.isnan(holed)
    truth = BY_HAND[kind](SPECTRA)
    assert_array_equal(np.isnan(found), ~seen)
    assert np.abs(found - truth)[seen].mean() < 0.05 * truth.std()


@pytest.mark.parametrize("container", ["sparse", "map"])
def test_a_table_that_is_read_in_blocks_is_normalised_alike(container, tmp_path, monkeypatch):
    expected = bfemjax.fit(SPECTRA, 3, normalize="snv", init=KINDS)
    monkeypatch.setattr(containers, "_SMALL_ENTRIES", 0)
    monkeypatch.setattr(containers, "_DENSE_ENTRIES", 0)
    np.save(tmp_path / "Y.npy", SPECTRA)
    Y = sparse.csr_array(SPECTRA) if container == "sparse" else np.load(tmp_path / "Y.npy", "r")
    assert_allclose(bfemjax.fit(Y, 3, normalize="snv", init=KINDS).elbo, expected.elbo)


@pytest.mark.parametrize(("kind", "value"), [("length", 0), ("mean", -1), ("snv", 0.1)])
def test_a_row_that_cannot_be_scaled_is_named(kind, value):
    Y = SPECTRA.copy()
    Y[[7, 9]] = value
    with pytest.raises(ValueError, match="cannot be scaled.*: row 7, row 9"):
        bfemjax.fit(Y, 3, normalize=kind)


def test_clusters_that_the_rows_mean_or_length_gives_are_said_to_and_name_the_way():
    vectors, labels = scattered([50] * 4, 24, distance=8)
    lengths = np.random.default_rng(0).lognormal(0, 0.7, (200, 1))
    assert "--normalize mean" in " ".join(bfemjax.fit(SPECTRA[::3], 2).notes)
    centred = vectors[:50] - vectors[:50].mean(1, keepdims=True)
    assert "--normalize length" in " ".join(bfemjax.fit(np.r_[centred, 4 * centred], 2).notes)
    plain = bfemjax.fit(vectors, 4)
    fit = bfemjax.select(vectors * lengths, range(2, 5), normalize="length").best
    for own in (plain, fit):
        assert ari(labels, own.labels) == 1
        assert "--normalize" not in " ".join(own.notes)


def test_bad_cells_counts_each_rows(tmp_path):
    Y = blobs()[0]
    assert bfemjax.fit(Y, 3).bad_cells.tolist() == [0] * 120
    Y[[3, 40, 90], 2] = Y[3, 4] = -999
    bfemjax.save(tmp_path / "model.npz", bfemjax.fit(Y, 3))
    assert_array_equal(bfemjax.load(tmp_path / "model.npz").bad_cells, (Y == -999).sum(1))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_of_vectors_is_the_table(frame, fitted):
    Y, _, expected = fitted
    table = frame({"text": ["a"] * 120, "vector": Y.tolist(), "words": list(range(120))})
    with pytest.warns(UserWarning, match="vectors are the table.*'text', 'words'"):
        assert_allclose(bfemjax.fit(table, 3).responsibilities, expected.responsibilities)
    assert_array_equal(bfemjax.predict(expected, table["vector"]), expected.labels)
    with pytest.raises(ValueError, match="one of 2 in row 1"):
        bfemjax.predict(expected, frame({"vector": [[1.0] * 6, [1.0, 2.0]]}))


def test_bfloat16_is_cast(fitted):
    Y, labels, _ = fitted
    assert ari(labels, bfemjax.fit(jnp.asarray(Y, jnp.bfloat16), 3).labels) > 0.95


def test_skewed_markers_beside_scatter_channels_and_a_clock_get_warnings():
    rng, kinds = np.random.default_rng(0), np.arange(200) % 4
    markers = rng.normal(0, 80, (200, 4)) + np.eye(4)[kinds] * rng.lognormal(8, 0.4, (200, 4))
    scatter = rng.normal(7e4, 1e4, (200, 6))
    frame = pd.DataFrame(np.c_[scatter, markers]).assign(seconds=np.sort(rng.uniform(0, 60, 200)))
    with pytest.warns(UserWarning) as sentences:
        bfemjax.fit(frame, 4)
    assert any("--asinh" in str(each.message) for each in sentences)
    assert any("'seconds' only rises" in str(each.message) for each in sentences)


def test_the_skew_warning_stays_while_the_skew_does():
    large = np.random.default_rng(0).lognormal(6, 1.8, (200, 12))
    with pytest.warns(UserWarning, match="still strongly skewed.*--asinh"):
        bfemjax.fit(large / large.sum(1, keepdims=True), 2, transform="log")
    with warnings.catch_warnings(action="error"):
        bfemjax.fit(large, 2, transform="log")


def test_a_batch_that_holds_a_type_of_its_own_is_named():
    rng, batch = np.random.default_rng(0), np.arange(240) // 60
    kinds = np.where(batch == 3, 3, np.arange(240) % 3)
    Y = 9 * np.eye(4, 20)[kinds] + rng.normal(size=(4, 20))[batch] + rng.normal(size=(240, 20))
    with pytest.warns(
        UserWarning, match="'sample' has levels.*one cluster: 's3'.*cannot be told from a type"
    ):
        bfemjax.fit(Y, 3, covariates={"sample": [f"s{b}" for b in batch]})


@pytest.mark.parametrize("broken", [False, True])
def test_an_even_curved_path_is_slices_of_one_cloud_unless_it_is_broken(broken):
    rng = np.random.default_rng(1)
    along = rng.uniform(0, 1, 250)
    along = (np.floor(3 * along) + 0.6 * (3 * along % 1)) / 3 if broken else along
    curve = 6 * np.c_[np.cos(4.5 * along), np.sin(4.5 * along)]
    Y = curve @ np.linalg.qr(rng.normal(size=(20, 2)))[0].T + 0.4 * rng.normal(size=(250, 20))
    assert bfemjax.assess(bfemjax.fit(Y, 3), Y).has_gap == broken
