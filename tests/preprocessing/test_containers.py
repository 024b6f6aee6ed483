import datetime

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bfemjax
from bfemjax.preprocessing import containers
from tests.support import blobs

Y, LABELS = blobs()


def named(names):
    return lambda order: pd.DataFrame(Y, columns=names).iloc[:, order]


@pytest.mark.parametrize(
    "table",
    [
        named(range(400, 406)),
        named(np.linspace(0.5, 3, 6)),
        named(pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]])),
        named(range(6)),
        lambda order: pa.table({f"c{j}": Y[:, j] for j in order}),
        lambda order: anndata.AnnData(named(list("abcdef"))(order).rename(index=str)),
    ],
    ids=["integers", "floats", "tuples", "positions", "arrow", "anndata"],
)
def test_reversed_columns_are_matched_by_name(table):
    fit = bfemjax.fit(table(list(range(6))), 3)
    assert_array_equal(bfemjax.predict(fit, table(list(range(6))[::-1])), fit.labels)


def test_the_estimator_does_not_misread_reversed_wavelengths():
    table = named(range(400, 406))
    estimator = bfemjax.BayesianFisherEM().fit(table(range(6)))
    assert_array_equal(estimator.predict(table(range(5, -1, -1))), estimator.labels_)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_dates_are_refused(frame):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(i) for i in range(120)]
    with pytest.raises(ValueError, match="'day'"):
        bfemjax.fit(frame({"a": Y[:, 0], "b": Y[:, 1], "day": days}), 3)


def test_masked_means_missing():
    masked = np.ma.masked_array(Y, np.eye(120, 6))
    with pytest.raises(ValueError, match='missing="model"'):
        bfemjax.BayesianFisherEM().fit(masked)
    estimator = bfemjax.BayesianFisherEM(missing="model").fit(masked)
    assert estimator.lower_bound_ == bfemjax.fit(masked.filled(np.nan), 3, missing="model").elbo
    known = np.ma.masked_array(np.where(np.arange(120) < 30, LABELS, 0), np.arange(120) >= 30)
    assert (
        bfemjax.fit(Y, 3, known_labels=known).elbo
        == bfemjax.fit(Y, 3, known_labels=known.filled(-1)).elbo
    )


def test_boolean_and_nullable_columns_are_converted_whole(monkeypatch):
    monkeypatch.setattr(containers, "parse_cells", None)
    frame = pd.DataFrame({"a": [0.5, 1.5], "b": [True, False], "c": pd.array([1, None], "Int64")})
    assert_array_equal(containers.unwrap(frame), [[0.5, 1, 1], [1.5, 0, np.nan]])


@pytest.mark.parametrize(
    "wrap", [sparse.csc_array, lambda Y: anndata.AnnData(sparse.csr_matrix(Y))]
)
def test_a_table_that_stays_sparse_goes_wherever_an_array_does(wrap, fitted, monkeypatch):
    monkeypatch.setattr(containers, "_DENSE_ENTRIES", 0)
    table, expected = wrap(Y), fitted[2]
    fit = bfemjax.fit(table, 3)
    assert_allclose(fit.responsibilities, expected.responsibilities, atol=1e-10)
    assert_allclose(bfemjax.transform(fit, table), bfemjax.transform(expected, Y), atol=1e-8)
    assert bfemjax.assess(fit, table).confidence.mean() > 0.9
    assert_array_equal(bfemjax.BayesianFisherEM().fit(table).predict(table), fit.labels)
    assert len(bfemjax.plot.profiles(fit, table).lines) == 3
