"""Transforms and bad cells."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import bfemjax
from bfemjax.cli import main
from tests.support import ari, blobs, shared

LABELS = np.arange(240) % 3


def answers():
    rng = np.random.default_rng(0)
    means = rng.choice([2.0, 4.0], (3, 20))
    return (means[LABELS] + 0.8 * rng.normal(size=(240, 20))).round().clip(1, 5)


def spectra():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 30)
    peaks = np.exp(-(((grid - np.c_[[0.3, 0.5, 0.7]]) / 0.06) ** 2))
    baselines = rng.normal(size=(240, 2)) @ np.stack([grid, 1 - grid])
    return 2 + 0.5 * peaks[LABELS] + 0.3 * baselines + 0.02 * rng.normal(size=(240, 30))


def channels():
    rng = np.random.default_rng(0)
    levels = np.log(rng.choice([40.0, 2000.0], (3, 12)))
    return np.exp(levels[LABELS] + rng.normal(size=(240, 12))) + 30 * rng.normal(size=(240, 12))


def counts():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.4, 3, (3, 60))
    return rng.poisson(rates[LABELS] * rng.lognormal(0.5, 0.7, (240, 1)))


@pytest.mark.parametrize(("code", "share"), [(99, 0.01), (9, 0.03), (-9, 0.03), (-999, 0.25)])
def test_a_far_code_is_missing_and_is_named(code, share):
    coded = np.random.default_rng(1).random((240, 20)) < share
    fit = bfemjax.fit(Y := np.where(coded, code, answers()).astype(int), 3)
    assert ari(LABELS, fit.labels) > 0.95
    assert fit.notes[0].startswith(f"{coded.sum():,} cells are missing to the model, since {code} ")
    assert not fit.outliers.any()
    assert_array_equal(bfemjax.predict(fit, Y), fit.labels)
    assert_array_equal(bfemjax.impute(fit, Y) != Y, coded)


@pytest.mark.parametrize("n_rows", [1, 12, 150])
def test_spikes_are_missing_however_many_rows_have_one(n_rows):
    rng, Y = np.random.default_rng(1), spectra()
    columns = rng.integers(30, size=n_rows)
    Y[np.arange(n_rows), columns] += rng.uniform(2, 15, n_rows)
    fit = bfemjax.fit(Y, 3)
    assert ari(LABELS, fit.labels) == 1
    assert f"column {columns[0]} holds {Y[0, columns[0]]:g} in row 0" in fit.notes[0]
    assert_allclose(bfemjax.impute(fit, Y), spectra(), atol=0.3)


def test_a_cell_near_overflow_is_a_spike_and_its_row_keeps_its_cluster():
    Y, labels = blobs(gap=9)
    Y[7, 4] = 1e300
    assert ari(labels, bfemjax.fit(Y, 3).labels) == 1


def test_a_rare_groups_marker_counts_and_long_tails_are_left_alone():
    Y, labels = blobs(n=240, gap=9)
    Y[:8, 5] += 40
    assert ari(np.r_[[3] * 8, labels[8:]], bfemjax.fit(Y, 4).labels) > 0.95
    tails = Y + np.random.default_rng(0).standard_t(3, Y.shape)
    for table, transform in ((Y, None), (tails, None), (counts(), "log")):
        assert bfemjax.fit(table, 3, transform=transform).gaps is None


@pytest.mark.filterwarnings("ignore:The fit with K")
def test_a_named_start_keeps_bad_cells():
    Y = answers()
    Y[::9, 3] = 99
    assert bfemjax.fit(Y, 3, init="kmeans").gaps is None


@pytest.mark.parametrize(("table", "name"), [(channels, "asinh"), (counts, "log")])
def test_a_warning_names_the_transform_that_finds_the_groups(table, name, tmp_path):
    with pytest.warns(UserWarning, match=f'transform="{name}"'):
        bfemjax.fit(table(), 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = bfemjax.BayesianFisherEM(transformation=name).fit(table()).result_
    assert ari(LABELS, fit.labels) > 0.95
    bfemjax.save(tmp_path / "model.npz", fit)
    assert_array_equal(bfemjax.predict(bfemjax.load(tmp_path / "model.npz"), table()), fit.labels)


@pytest.mark.parametrize("name", ["log", "asinh"])
def test_a_sparse_table_is_transformed_as_a_dense_one_is(name, monkeypatch):
    fit = bfemjax.fit(counts(), 3, transform=name)
    monkeypatch.setattr("bfemjax.preprocessing.containers._DENSE_ENTRIES", 0)
    assert_allclose(bfemjax.transform(fit, csr_array(counts())), bfemjax.transform(fit, counts()))


def test_a_logarithm_of_negative_values_and_an_unknown_transform_are_refused():
    with pytest.raises(ValueError, match="negative values.*asinh"):
        bfemjax.fit(channels(), 3, transform="log")
    with pytest.raises(ValueError, match="Unknown transform 'sqrt'"):
        bfemjax.fit(channels(), 3, transform="sqrt")


@pytest.mark.parametrize(
    ("name", "flags", "least"),
    [("code-99", [], 0.9), ("spikes", [], 0.995), ("skewed", ["--asinh"], 0.995)],
)
def test_the_hard_inputs_get_their_right_answers(name, flags, least, tmp_path):
    path = shared(f"inputs/answers/{name}.csv")
    kinds = pd.read_csv(path).kind
    options = ["-k", str(kinds.nunique()), "--no-assess", "--out", str(tmp_path), *flags]
    assert main(["fit", str(path), *options]) == 0
    assert ari(kinds, pd.read_csv(tmp_path / "labels.csv").cluster) >= least
