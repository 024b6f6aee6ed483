"""A column keeps its type, whatever holds it."""

import datetime
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

import bfemjax
from bfemjax.io.dataset import read_dataset
from bfemjax.io.sources import ReadOptions
from bfemjax.preprocessing.covariates import Covariate, describe, matched, read_covariates
from tests.support import blobs, shared

Y, LABELS = blobs()
FRAME = pd.DataFrame(Y, columns=list("abcdef"), index=[f"r{row}" for row in range(120)])
DONORS = np.array(["1.1", "1.10", "2.5"])[np.arange(120) % 3]


def described(column):
    (cells,) = read_covariates({"x": column}, len(column)).values()
    return describe("x", cells)


def described_in(path, name="donor"):
    return described(read_dataset([path], ReadOptions(adjust_for=(name,))).covariates[name])


@pytest.mark.parametrize("ending", ["parquet", "feather", "h5ad"])
@pytest.mark.parametrize("donors", [DONORS, np.arange(120) % 12 * 7 + 0.5], ids=["text", "numbers"])
def test_a_files_categorical_is_a_category_although_it_looks_like_numbers(ending, donors, tmp_path):
    path, frame = tmp_path / f"a.{ending}", FRAME.assign(donor=pd.Categorical(donors))
    if ending == "h5ad":
        anndata.AnnData(Y, frame[["donor"]]).write_h5ad(path)
    else:
        getattr(frame, f"to_{ending}")(path)
    assert described_in(path) == described(frame.donor)
    assert len(described_in(path).levels) == len(set(donors))


def test_an_r_factor_is_a_category():
    assert described_in(shared("inputs/covariates/donors.rds")).levels


def test_a_typed_files_codes_are_not_clustered(tmp_path):
    FRAME.assign(zip=["0417", "8820"] * 60).to_parquet(path := tmp_path / "a.parquet")
    assert read_dataset([path], ReadOptions()).names == list("abcdef")
    assert read_dataset([path], ReadOptions(use=("zip",))).names[-1] == "zip"


@pytest.mark.parametrize("container", [list, pa.array, pd.Series, pl.Series])
@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        ([True, False], ("0", "1")),
        (["None", "some"], ("None", "some")),
        ([2**53, 2**53 + 1], (str(2**53), str(2**53 + 1))),
        ([Decimal("0.50"), Decimal("1.25")], ()),
    ],
    ids=["booleans", "None", "huge", "decimals"],
)
def test_every_container_gives_the_same_covariate(container, cells, levels):
    assert described(container(cells * 60)).levels == levels


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.array(["a", None] * 60).dictionary_encode(), "missing"),
        (pd.Series(["a", pd.NaT] * 60, dtype=object), "missing"),
        ([datetime.date(2020, 1, 1)] * 120, "dates"),
    ],
    ids=["null level", "NaT", "dates"],
)
def test_missing_values_and_dates_are_refused_in_python_and_in_a_file(column, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        described(column)
    column = pa.array(column, from_pandas=True) if isinstance(column, pd.Series) else column
    parquet.write_table(pa.table({"a": Y[:, 0], "b": Y[:, 1], "x": column}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match=message):
        described_in(tmp_path / "a.parquet", "x")


@pytest.mark.parametrize("levels", [("False", "True"), ("0", "1")])
@pytest.mark.parametrize("given", [[True, False], ["TRUE", "FALSE"], [1, 0]], ids=str)
def test_booleans_match_a_models_whichever_way_it_spelt_them(levels, given):
    (cells,) = matched([Covariate("x", levels, (0.5, 0.5))], read_covariates({"x": given}, 2))
    assert cells.tolist() == [levels[1], levels[0]]


def test_what_goes_with_the_rows_is_matched_by_the_index():
    known = np.where(np.arange(120) < 9, LABELS, -1)
    extras = FRAME.assign(donor=DONORS, weight=1 + LABELS, known=known)

    def fitted(frame):
        options = {"sample_weight": frame.weight, "known_labels": frame.known}
        return bfemjax.fit(FRAME, 3, covariates=frame[["donor"]], **options)

    fit, shuffled = fitted(extras), extras.sample(frac=1, random_state=0)
    assert fitted(shuffled).elbo == fit.elbo
    assert_array_equal(
        bfemjax.transform(fit, FRAME, covariates={"donor": shuffled.donor}),
        bfemjax.transform(fit, FRAME, covariates=extras.donor),
    )


def test_a_repeating_index_in_two_orders_is_refused():
    frame = FRAME.set_index(DONORS)
    with pytest.raises(ValueError, match="index in two orders"):
        bfemjax.fit(frame, 3, sample_weight=frame.a.abs().sort_index())
