"""Files that could be misread in silence."""

import bz2
import io
import os
import sys
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

from bfemjax.io import text
from tests.support import blobs, shared

VALUES = blobs(p=4)[0].round(3)
NAMES = ["alpha", "beta", "gamma", "delta"]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("folder/table.csv", CLEAN)
        archive.writestr("__MACOSX/folder/._table.csv", "junk")


def with_footer(*names):
    footer = FRAME.agg(list(names)).round(3)
    return pd.concat([FRAME.add_prefix("s", axis=0), footer]).to_csv()


def workbook(change):
    def write(path):
        book = openpyxl.Workbook()
        for row in [NAMES, *VALUES.tolist()]:
            book.active.append(row)
        change(book)
        book.save(path)

    return write


def hide_a_sheet_in_front(book):
    sheet = book.create_sheet("old", 0)
    for row in [["x", "y"], *VALUES[:, :2].tolist()]:
        sheet.append(row)
    sheet.sheet_state = "hidden"


def put_notes_in_front(book):
    sheet = book.create_sheet("notes", 0)
    for row in (["Measured in spring"], ["Batch", 12, 2020]):
        sheet.append(row)


RNG = np.random.default_rng(0)
FORMS = {
    "named index": FRAME.set_index(pd.Index(RNG.random(120), name="mass")).to_parquet,
    "multiple index": FRAME.set_index([RNG.integers(5, size=120), RNG.random(120)]).to_parquet,
    "multiple index as text": FRAME.set_index([np.arange(120) // 7, np.arange(120) % 7]).to_csv(),
    "repeating index": pd.concat([FRAME[:70], FRAME[70:].reset_index(drop=True)]).to_csv(),
    "mean and deviation": with_footer("mean", "std"),
    "many summaries": with_footer("count", "min", "median", "max", "sum"),
    "unlabelled summaries": pd.concat([FRAME, FRAME.agg(["mean", "std"])]).to_csv(index=False),
    "savetxt": lambda path: np.savetxt(path, VALUES, header="Run 7\n" + " ".join(NAMES)),
    "comments": "# made by hand\n" + CLEAN.replace("\n", "\n# a remark, with a comma\n", 3),
    "zip": zipped,
    "hidden sheet": workbook(hide_a_sheet_in_front),
    "notes first": workbook(put_notes_in_front),
} | {f"bzip2 level {level}": bz2.compress(CLEAN.encode(), level) for level in (1, 6, 9)}


@pytest.mark.parametrize("form", FORMS)
def test_exactly_the_table_is_read(read, form):
    dataset = read(FORMS[form], name="table")
    assert dataset.names == NAMES
    assert_allclose(dataset.values, VALUES, rtol=1e-15)


@pytest.mark.parametrize(
    "name",
    [
        "cp1252.csv",
        "hidden-sheet.xlsx",
        "level6.csv.bz2",
        "mean-and-std-footer.csv",
        "named-index.parquet",
        "repeating-index.csv",
        "savetxt.txt",
        "zipped.csv.zip",
    ],
)
def test_the_shared_files_read_as_the_clean_one(read, name):
    clean = read(None, name=shared("inputs/clean.csv")).values
    found = read(None, name=shared(f"inputs/{name}")).values
    assert_allclose(found - found.mean(), clean - clean.mean(), atol=1e-3)


@pytest.mark.skipif(os.name == "nt", reason="makes a named pipe")
def test_a_pipe_and_standard_input_lose_no_row(read, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert_array_equal(read(None, name=pipe).values, VALUES)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert_array_equal(read(None, name="-").values, VALUES)


def test_a_row_of_errors_in_a_sheet_keeps_its_place(read):
    def spoil(book):
        for cell in book.active[52]:
            cell.value = "#REF!"

    dataset = read(workbook(spoil), "--missing", "drop", name="table.xlsx")
    assert_array_equal(dataset.complete, np.arange(120) != 50)


@pytest.mark.parametrize(
    "wavelengths",
    [[400, 410, 420, 430, 425, 435, 445, 455], [400, 410, 420, 430, 430, 440, 450, 460]],
)
def test_wavelengths_that_overlap_or_repeat_are_a_header(read, wavelengths):
    spectra = np.c_[VALUES, VALUES[::-1]]
    assert_array_equal(
        read(pd.DataFrame(spectra, columns=wavelengths).to_csv(index=False)).values, spectra
    )


def test_western_text_is_not_taken_for_another_script(read):
    frame = FRAME.set_axis(["año", "niño", "c", "d"], axis=1)
    assert read(frame.to_csv(index=False).encode("cp1252")).names == list(frame)
    prices = FRAME.assign(price=[f"{12.5 + i:.2f} €".replace(".", ",") for i in range(120)])
    dataset = read(prices.to_csv(index=False, sep=";", decimal=",").encode("cp1252"))
    assert_array_equal(dataset.values, np.c_[VALUES, 12.5 + np.arange(120)])


def test_a_workbook_reads_as_its_user_sees_it(read):
    def add_columns(book):
        sheet = book.active
        sheet["E1"], sheet["E2"], sheet["E62"], sheet["F1"] = "group", "first", "second", "dose"
        sheet.merge_cells("E2:E61")
        sheet.merge_cells("E62:E121")
        for row in range(2, 122):
            sheet.cell(row, 6, 1.234)

    dataset = read(workbook(add_columns), "--decimal", ",", "--ignore", "dose", name="table.xlsx")
    assert_array_equal(dataset.values, VALUES)
    assert dataset.carried == {"group": ["first"] * 60 + ["second"] * 60, "dose": ["1.234"] * 120}


@pytest.mark.parametrize("cell", ['"Bob" said', 'say "hi" , ok', '5" nail'])
def test_quotes_within_a_cell_stay_as_they_are(read, cell):
    header, *rows = FRAME.to_csv(index=False, sep="\t").splitlines()
    dataset = read("\n".join([f"{header}\tnote", *(f"{row}\t{cell}" for row in rows)]))
    assert_array_equal(dataset.values, VALUES)
    assert set(dataset.carried["note"]) == {cell}


def test_nanoseconds_and_long_identifiers_are_carried_exactly(read):
    ids = [None, *(1237648720693755918 + np.arange(119)).tolist()]
    times = pa.array(1_700_000_000_000_000_001 + np.arange(120), pa.timestamp("ns"))
    table = pa.table({"objid": ids, "seen": times} | dict(zip(NAMES, VALUES.T, strict=True)))
    dataset = read(lambda path: parquet.write_table(table, path))
    assert dataset.names == NAMES
    assert dataset.carried["objid"] == ["", *map(str, ids[1:])]
    assert dataset.carried["seen"][0].endswith("20.000000001")


LABELLED = FRAME.assign(id=[f"{i:04}" for i in range(120)], note="x, y")
LARGE_FORMS = {
    "plain": LABELLED.to_csv(index=False),
    "decimal commas": LABELLED.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n"),
    "title and footer": "Survey\n\n" + with_footer("mean", "std") + "Source: the laboratory\n",
    "gaps": LABELLED.assign(beta=FRAME.beta.where(FRAME.index != 70)).to_csv(na_rep="NA"),
    "an empty row": FRAME.where(FRAME.index.to_series() != 60, axis=0).to_csv(index=False),
}


@pytest.mark.parametrize("form", LARGE_FORMS)
def test_arrow_parses_a_large_file_to_the_same_result(read, form, monkeypatch):
    expected = read(LARGE_FORMS[form], "--missing", "drop")
    monkeypatch.setattr(text, "_BULK_BYTES", 0)
    monkeypatch.setattr(text, "gather", None)
    found = read(LARGE_FORMS[form], "--missing", "drop")
    assert_array_equal(found.values, expected.values)
    assert_array_equal(found.complete, expected.complete)
    assert (found.names, found.carried, found.notes) == (
        expected.names,
        expected.carried,
        expected.notes,
    )


def test_a_bad_cell_in_a_large_file_is_still_named(read, monkeypatch):
    monkeypatch.setattr(text, "_BULK_BYTES", 0)
    spoilt = FRAME.astype(object)
    spoilt.iloc[65, 1] = "3.2o"
    with pytest.raises(ValueError, match="line 67, column 'beta' is '3.2o'"):
        read(spoilt.to_csv(index=False))
