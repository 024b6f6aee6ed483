"""A copy holds all that its original did, or it is not written."""

import datetime
import decimal
import json
from pathlib import Path
from types import SimpleNamespace

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_equal
from pyarrow import parquet
from scipy import sparse

from bfemjax import io
from bfemjax.cli import main
from bfemjax.io import fcs, fits_copy, h5ad
from bfemjax.io.annotations import Result
from bfemjax.io.copies import write_copies
from bfemjax.io.dataset import read_dataset
from bfemjax.io.fcs import with_channel
from bfemjax.io.sheets import Origin
from bfemjax.io.sources import ReadOptions
from tests.support import blobs, shared

N = 9
LABELS = np.arange(N) % 3


def annotate(path, kind, labels=LABELS, paths=None, part=1):
    """Return the path of a file's copy, or why there is none."""
    origin = Origin(path, path.name, kind, len(labels), part=part)
    dataset = SimpleNamespace(origins=[origin], complete=np.ones(len(labels), bool), grid=None)
    result = Result(3, labels, paths, np.zeros((len(labels), 2)))
    failures = write_copies(path.parent, dataset, result)
    copy = path.parent / "annotated" / path.name
    assert copy.exists() != bool(failures)
    return next(iter(failures.values()), copy)


def annotate_twice(path, kind):
    """Annotate with sub-clusters, and that copy again without them."""
    before = path.read_bytes()
    first = annotate(path, kind, 0 * LABELS, np.array(["0.10"] * N))
    assert isinstance(first, Path), first
    second = annotate(first, kind)
    assert isinstance(second, Path), second
    assert path.read_bytes() == before
    return second


def subsets(columns):
    return st.lists(st.sampled_from(sorted(columns)), min_size=1, unique=True)


def fits_columns(rng):
    whole, real = rng.integers(1, 100, N), np.where(LABELS, rng.normal(size=N), np.nan)
    ragged = [np.arange(size) for size in rng.integers(0, 5, N)]
    return {
        "L": {"array": whole > 50},
        "11X": {"array": rng.random((N, 11)) > 0.5},
        "B": {"array": whole},
        "I": {"array": whole, "null": int(whole[0])},
        "1I": {"array": (whole + 40_000).astype("u2"), "bzero": 2**15},
        "J": {"array": whole, "unit": "Jy"},
        "D": {"array": whole * 0.5 + 3, "bscale": 0.5, "bzero": 3},
        "K": {"array": whole + 2**62},
        "1K": {"array": whole.astype("u8") + np.uint64(2**63), "bzero": 2**63},
        "E": {"array": real, "disp": "F8.3"},
        "6D": {"array": rng.normal(size=(N, 3, 2)), "dim": "(2,3)"},
        "C": {"array": real * 1j},
        "M": {"array": real + 1j},
        "7A": {"array": [f" a{value}" for value in whole]},
        "PJ()": {"array": np.array([*ragged, None], object)[:N]},
        "QD()": {"array": np.array([*(own / 3 for own in ragged), None], object)[:N]},
        "PA()": {"array": np.array(["x" * (1 + len(own)) for own in ragged], object)},
    }


@settings(max_examples=25)
@given(subsets(fits_columns(np.random.default_rng(0))), st.integers(0, 99), st.booleans())
def test_a_fits_table_keeps_every_type_of_column(tmp_path_factory, forms, seed, checksum):
    columns = fits_columns(np.random.default_rng(seed))
    unit = fits.BinTableHDU.from_columns(
        [fits.Column(f"c{j}", form, **columns[form]) for j, form in enumerate(forms)]
    )
    unit.header.comments["TTYPE1"] = "a remark"
    path = tmp_path_factory.mktemp("fits") / "table.fits"
    fits.HDUList([fits.PrimaryHDU(), unit, fits.ImageHDU(np.arange(3))]).writeto(
        path, checksum=checksum
    )
    with fits.open(path) as old, fits.open(annotate_twice(path, "fits")) as new:
        assert [unit.verify_checksum() for unit in new] == [1 if checksum else 2] * 3
        assert new[1].columns.names == [*old[1].columns.names, "bfemjax"]
        assert new[1].header.comments["TTYPE1"] == "a remark"
        assert_array_equal(new[1].data["bfemjax"], LABELS)
        for name in old[1].columns.names:
            assert_equal(list(new[1].data[name]), list(old[1].data[name]))


def test_a_fits_table_of_text_keeps_its_nulls(tmp_path):
    columns = [
        fits.Column("n", "I5", null="-99", array=[-99, *range(8)]),
        fits.Column("x", "F7.2", array=LABELS / 4),
    ]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "text.fits", checksum=True)
    with fits.open(annotate_twice(tmp_path / "text.fits", "fits")) as new:
        assert (new[1].header["TNULL1"], new[1].columns.names) == ("-99", ["n", "x", "bfemjax"])
        assert new[1].data.view(np.ndarray)["n"][0].strip() == b"-99"
        assert_array_equal(np.c_[4 * new[1].data["x"], new[1].data["bfemjax"]].T, [LABELS] * 2)


def test_earlier_labels_are_replaced_wherever_they_are(tmp_path):
    names = {"bfemjax": 0 * LABELS, "later": LABELS + 7}
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "J", array=own, unit=name[:1]) for name, own in names.items()]
    )
    table.writeto(tmp_path / "table.fits")
    new = fits.getdata(annotate(tmp_path / "table.fits", "fits"))
    assert (new.names, new.columns["later"].unit, new.tolist()[1]) == (
        ["later", "bfemjax"],
        "l",
        [8, 1],
    )
    fits.writeto(tmp_path / "image.fits", np.eye(N))
    with fits.open(
        annotate(annotate(tmp_path / "image.fits", "fits", part=0), "fits", part=0)
    ) as new:
        assert [unit.name for unit in new] == ["PRIMARY", "BFEMJAX"]


def test_fits_cards_that_depart_from_the_standard_keep_their_bytes(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "J", array=LABELS)])
    table.header.update(OBSERVER="M?ller", SEEING=1.5, LOWER="kept")
    table.writeto(path := tmp_path / "table.fits")
    cards = {b"M?ller": b"M\xfcller", b"  1.5": b"  NaN", b"LOWER   ": b"lower   "}
    content = path.read_bytes()
    for old, new in cards.items():
        content = content.replace(old, new)
    path.write_bytes(content)
    odd = content[content.index(b"OBSERVER") :][:240]
    assert odd in annotate_twice(path, "fits").read_bytes()


def test_topcat_is_told_to_read_the_table_and_not_its_own_list_of_columns(tmp_path):
    listed = np.frombuffer(b'<VOTABLE><TABLE><FIELD name="x"/></TABLE></VOTABLE>', "u1")
    first = fits.PrimaryHDU(listed, fits.Header({"VOTMETA": True}))
    table = fits.BinTableHDU.from_columns([fits.Column("x", "J", array=LABELS)])
    fits.HDUList([first, table]).writeto(tmp_path / "plus.fits", checksum=True)
    with fits.open(annotate_twice(tmp_path / "plus.fits", "fits")) as new:
        assert (new[0].header["VOTMETA"], new[0].verify_checksum()) == (False, 1)
        assert_array_equal(new[0].data, listed)


def arrow_columns(rng):
    whole, real = rng.integers(1, 100, N), np.where(LABELS, rng.normal(size=N), np.nan)
    absent, words = rng.random(N) < 0.3, [f"é{value % 3}" for value in whole]
    kinds = "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"
    stamps = {
        f"time {unit}": pa.array(whole, pa.timestamp(unit, "Europe/Oslo"))
        for unit in ("ms", "us", "ns")
    }
    return (
        stamps
        | {kind: pa.array(whole.astype(kind), mask=absent) for kind in kinds}
        | {
            "half": pa.array(real.astype("f2")),
            "NaN": pa.array(real, mask=absent),
            "huge": pa.array(whole.astype("u8") + np.uint64(2**63)),
            "bool": pa.array(whole > 50, mask=absent),
            "text": pa.array(words),
            "long text": pa.array(words, pa.large_string()),
            "bytes": pa.array([b"\xff\0"] * N),
            "fixed bytes": pa.array([b"ab"] * N, pa.binary(2)),
            "levels": pa.array(pd.Categorical(words, ["é2", "unused", "é1", "é0"], ordered=True)),
            "decimal": pa.array([decimal.Decimal(int(value)) / 100 for value in whole]),
            "date": pa.array(whole.astype("i4"), pa.date32()),
            "clock": pa.array(whole, pa.time64("us")),
            "duration": pa.array(whole, pa.duration("ns")),
            "list": pa.array([real[:size].tolist() for size in range(N)]),
            "vector": pa.FixedSizeListArray.from_arrays(np.repeat(real, 2), 2),
            "struct": pa.array([{"x": x, "word": w} for x, w in zip(real, words, strict=True)]),
            "map": pa.array([[("x", x)] for x in real], pa.map_(pa.string(), pa.float64())),
            "null": pa.nulls(N),
        }
    )


@settings(max_examples=25)
@given(subsets(arrow_columns(np.random.default_rng(0))), st.integers(0, 99), st.integers(2, N))
def test_a_parquet_file_keeps_every_type_of_column(tmp_path_factory, names, seed, group):
    table = pa.table(arrow_columns(np.random.default_rng(seed)), metadata={"by": "us"}).select(
        names
    )
    parquet.write_table(table, path := tmp_path_factory.mktemp("parquet") / "t.parquet", group)
    old, new = parquet.ParquetFile(path), parquet.ParquetFile(annotate_twice(path, "parquet"))
    assert (new.num_row_groups, new.schema_arrow.metadata) == (old.num_row_groups, {b"by": b"us"})
    assert new.read()["bfemjax"].to_pylist() == LABELS.tolist()
    rest = new.read().drop_columns("bfemjax")
    assert rest.schema == old.schema_arrow
    assert repr(rest.to_pylist()) == repr(old.read().to_pylist())


@pytest.mark.parametrize("names", [[0, 1], [0.5, 1.5], pd.MultiIndex.from_product([["a"], [1, 2]])])
def test_pandas_opens_a_copy_whose_columns_are_not_named_by_text(names, tmp_path):
    pd.DataFrame(np.eye(N, 2), columns=names).to_parquet(tmp_path / "table.parquet")
    copy = pd.read_parquet(annotate_twice(tmp_path / "table.parquet", "parquet"))
    assert_array_equal(copy, np.c_[np.eye(N, 2), LABELS])


def test_keys_that_only_a_parquet_footer_has_are_kept(tmp_path):
    import polars

    frame = polars.DataFrame({"x": LABELS / 2})
    frame.write_parquet(path := tmp_path / "t.parquet", metadata={"licence": "CC-BY"})
    copy = annotate_twice(path, "parquet")
    assert polars.read_parquet_metadata(copy)["licence"] == "CC-BY"
    assert polars.read_parquet(copy).drop("bfemjax").equals(frame)


def test_parquets_sorting_columns_are_kept_as_an_earlier_result_moves(tmp_path):
    table = pa.table({"bfemjax": 0 * LABELS, "x": LABELS, "y": -np.arange(N)})
    order = [parquet.SortingColumn(2, descending=True), parquet.SortingColumn(0)]
    parquet.write_table(table, path := tmp_path / "t.parquet", 5, sorting_columns=order)
    copy = parquet.read_metadata(annotate_twice(path, "parquet"))
    assert copy.row_group(1).sorting_columns == (parquet.SortingColumn(1, descending=True),)


@pytest.mark.parametrize(
    "key", ["org.apache.spark.sql.parquet.row.metadata", "parquet.avro.schema"]
)
def test_another_programs_list_of_columns_gets_ours(key, tmp_path):
    own = {"name": "x", "type": "double", "metadata": {"comment": "kept"}}
    table = pa.table({"x": LABELS / 2})
    with parquet.ParquetWriter(path := tmp_path / "t.parquet", table.schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({key: json.dumps({"fields": [own]})})
    footer = parquet.read_metadata(annotate_twice(path, "parquet")).metadata
    first, added = json.loads(footer[key.encode()])["fields"]
    assert (first, added["name"]) == (own, "bfemjax")


def test_old_timestamps_past_2262_are_read_and_kept(tmp_path):
    days = [datetime.datetime(9999, 12, 31)] * N
    table = pa.table({"end": days, "x": LABELS / 2, "y": LABELS / 3})
    parquet.write_table(table, path := tmp_path / "t.parquet", use_deprecated_int96_timestamps=True)
    copy = parquet.ParquetFile(annotate(path, "parquet"), coerce_int96_timestamp_unit="us")
    assert copy.read()["end"].to_pylist() == days
    assert read_dataset([path], ReadOptions()).carried["end"][0].startswith("9999-12-31")


def obs_columns(rng):
    whole = rng.integers(1, 100, N)
    words = [f"é{value % 3}" for value in whole]
    return {kind: whole.astype(kind) for kind in ("i1", "u8", "f4", "bool")} | {
        "NaN": np.where(LABELS, rng.normal(size=N), np.nan),
        "text": [f"cell {row}" for row in range(N)],
        "levels": pd.Categorical([None, *words[1:]], ["é2", "unused", "é1", "é0"], ordered=True),
        "numbered": pd.Categorical(whole % 2),
        "nullable": pd.array([None, *whole[1:]], "Int64"),
        "flags": pd.array([None, *(whole[1:] > 50)], "boolean"),
    }


@given(subsets(obs_columns(np.random.default_rng(0))), st.integers(0, 99))
def test_an_h5ad_file_keeps_every_type_of_column(tmp_path_factory, names, seed):
    rng = np.random.default_rng(seed)
    obs = pd.DataFrame(obs_columns(rng))[names].rename("cell{}".format)
    uns = {"nested": {"words": ["a", "é"], "none": np.zeros(0), "nan": np.nan}}
    adata = anndata.AnnData(
        sparse.csr_matrix(rng.normal(size=(N, 2))), obs, uns=uns, obsm={"frame": obs}
    )
    adata.write_h5ad(path := tmp_path_factory.mktemp("h5ad") / "cells.h5ad", compression="gzip")
    old, new = anndata.read_h5ad(path), anndata.read_h5ad(annotate_twice(path, "hdf5"))
    assert new.obs.pop("bfemjax").cat.codes.tolist() == LABELS.tolist()
    pd.testing.assert_frame_equal(new.obs, old.obs)
    pd.testing.assert_frame_equal(new.obsm["frame"], old.obsm["frame"])
    assert_equal([new.uns, new.X.toarray()], [old.uns, old.X.toarray()])


def test_an_h5ad_file_whose_column_names_have_a_fixed_length_is_copied(tmp_path):
    obs = pd.DataFrame({"kind": LABELS}).rename("cell{}".format)
    anndata.AnnData(np.eye(N, 2), obs).write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        file["obs"].attrs["column-order"] = np.array([b"kind"])
    assert "kind" in read_dataset([path], ReadOptions()).carried
    assert list(anndata.read_h5ad(annotate_twice(path, "hdf5")).obs) == ["kind", "bfemjax"]


def test_fcs_keywords_with_a_doubled_delimiter_keep_their_bytes(tmp_path):
    import flowio

    with (path := tmp_path / "a.fcs").open("wb") as file:
        flowio.create_fcs(file, [1.0] * N, ["a"], metadata_dict={"ratio": "x" * 30})
    odd = b"//CD4/a//b/EMPTY//NEXT/value"
    path.write_bytes(path.read_bytes().replace(b"/" + b"x" * 30, odd.ljust(31)))
    assert odd in annotate(path, "fcs", part=0).read_bytes()


def test_an_h5ad_file_of_the_oldest_layout_takes_a_column(tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"] = np.eye(N, 2)
        file["obs"] = np.array(
            [(f"c{j}", j % 2) for j in range(N)], [("index", "S2"), ("kind", "i1")]
        )
        file["var"] = np.array([("a",), ("b",)], [("index", "S1")])
        file["uns/kind_categories"] = np.array([b"x", b"y"])
    new = anndata.read_h5ad(annotate_twice(tmp_path / "old.h5ad", "hdf5"))
    assert new.obs.iloc[1].tolist() == ["y", "1"]


def test_an_fcs_file_keeps_its_other_bytes_and_says_that_it_was_changed():
    import io

    import flowio

    marks = {"flowCore_$P1Rmax": "9", "flowCore_$P1Rmin": "0"}
    flowio.create_fcs(file := io.BytesIO(), [1.0, 2.0] * N, ["a", "b"], metadata_dict=marks)
    copy = with_channel(with_channel(file.getvalue() + b"a vendor's block", 0, LABELS), 0, LABELS)
    ((text, _),) = fcs.data_sets(copy)
    assert (text["originality"], text["flowcore_$p3rmax"]) == ("DataModified", "255")
    assert copy.endswith(b"00000000a vendor's block")


@pytest.mark.parametrize("name", ["bits24", "stext", "v32_mixed", "guava"])
def test_an_instruments_fcs_file_passes_the_check(name, tmp_path):
    content = shared(f"inputs/instruments/{name}.fcs").read_bytes()
    (tmp_path / "a.fcs").write_bytes(content)
    labels = np.zeros(fcs.events_shape(*fcs.data_sets(content)[0])[0], int)
    assert annotate(tmp_path / "a.fcs", "fcs", labels, part=0) == tmp_path / "annotated" / "a.fcs"


def write_original(kind, path):
    import flowio
    from astropy.table import Table

    frame = pd.DataFrame({"x": LABELS + 1234.5})
    if kind == "fcs":
        with path.open("wb") as file:
            flowio.create_fcs(file, frame.x.tolist(), ["x"])
    elif kind == "parquet":
        frame.to_parquet(path, compression=None)
    elif kind == "fits":
        Table.from_pandas(frame).write(path, format="fits")
    else:
        anndata.AnnData(frame.to_numpy()).write_h5ad(path)


@pytest.mark.parametrize(
    ("kind", "dtype", "lost"),
    [
        ("fits", ">f8", "column 'x'"),
        ("parquet", "<f8", "column 'x'"),
        ("hdf5", "<f8", "X"),
        ("fcs", "<f4", "events"),
    ],
)
def test_one_changed_value_is_named_and_leaves_no_copy(kind, dtype, lost, tmp_path, monkeypatch):
    module = {"hdf5": h5ad, "fcs": fcs, "parquet": io.parquet}.get(kind, fits_copy)
    write = module.write_copy

    def spoil(source, target, origin, result):
        write(source, target, origin, result)
        old, new = (np.array(value, dtype).tobytes() for value in (1235.5, 1235.25))
        target.write_bytes(target.read_bytes().replace(old, new))

    monkeypatch.setattr(module, "write_copy", spoil)
    write_original(kind, tmp_path / "file")
    assert annotate(tmp_path / "file", kind, part=int(kind == "fits")).endswith(f"{lost}.")


def test_the_other_results_are_written_without_a_copy_that_would_lose(
    tmp_path, monkeypatch, capsys
):
    def lose(source, target, origin, result):
        pd.read_parquet(source.path).drop(columns="x5").to_parquet(target)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bfemjax.io.parquet.write_copy", lose)
    pd.DataFrame(blobs()[0]).add_prefix("x").to_parquet("table.parquet")
    assert (
        main(["fit", "table.parquet", "-k", "3", "--no-assess", "--annotate", "--out", "out"]) == 1
    )
    assert "would have lost or changed the column 'x5'" in capsys.readouterr().err
    assert (Path("out/labels.csv").exists(), Path("out/annotated").exists()) == (True, False)
