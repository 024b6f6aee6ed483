import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

VALUES = np.array(
    [[5.1, -3.5, 1400], [4.9, 3.25, 20], [4.7, 3.2, 13], [4.6, 3.1, 13], [5.123, 3.6, 7]]
)
FRAME = pd.DataFrame(VALUES, columns=["größe", "b", "c"]).assign(
    note=["été", "x, y", 'a "b"', "007", "e"]
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


SAVED_FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "declared delimiter": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "thousands": CLEAN.replace("1400.0", '"1,400.0"').replace("-3", "−3"),
    "brackets": CLEAN.replace("-3.5", "(3.5)"),
    "trailing minus": CLEAN.replace("-3.5", "3.5-"),
    "title": "Survey, spring\n\nExported 2020,,,\n" + CLEAN,
    "empty rows": HEADER + "\n,,,\n".join(ROWS) + "\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "units": HEADER + "cm,kg,,\n" + "".join(ROWS),
    "serial dates": FRAME.assign(date=45306).to_csv(index=False),
    "footer": CLEAN + "Source: the laboratory\n",
    "R's write.csv": FRAME.to_csv(),
    "R's write.table": FRAME.to_csv(index_label=False, sep="\t"),
    "counter": FRAME.assign(number=[3, 1, 2, 5, 4]).to_csv(index=False),
    "identifier": FRAME.assign(patient_id=[31, 107, 2, 58, 44]).to_csv(index=False),
    "xlsx": lambda path: FRAME.to_excel(
        path, index=False, startrow=2, startcol=1, engine="openpyxl"
    ),
    "parquet": FRAME.to_parquet,
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    dataset = read(SAVED_FORMS[form], name="table.xlsx" if form == "xlsx" else "table.csv")
    assert_array_equal(dataset.values, VALUES)
    assert dataset.names == ["größe", "b", "c"]
    assert dataset.cells("note") == FRAME.note.tolist()


def test_files_without_a_header_keep_their_first_row(read):
    for content, name in (
        ("".join(ROWS), "table.csv"),
        (lambda path: np.save(path, VALUES), "table.npy"),
    ):
        dataset = read(content, name=name)
        assert_array_equal(dataset.values, VALUES)
        assert not dataset.named


def test_wavelengths_are_a_header(read):
    dataset = read(pd.DataFrame(VALUES, columns=[400, 402, 404]).to_csv(index=False))
    assert dataset.names == ["400", "402", "404"]


def test_it_says_what_it_used_and_left_out_and_can_be_overruled(read):
    content = FRAME.assign(n=range(5)).to_csv(index=False)
    notes = " ".join(read(content, "--ignore", "b").notes)
    assert "Using 2 columns: größe, c" in notes
    assert all(part in notes for part in ("b (ignored)", "note (text)", "n (a row counter"))
    assert read(content, "--use", "n").names == ["größe", "b", "c", "n"]


def test_missing_values_are_dropped_or_filled_when_asked(read):
    content = CLEAN.replace("3.25", "NA")
    dropped = read(content, "--missing", "drop")
    assert_array_equal(dropped.values, VALUES[[0, 2, 3, 4]])
    assert dropped.complete.tolist() == [True, False, True, True, True]
    assert read(content, "--missing", "mean").values[1, 1] == pytest.approx(1.6)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN.replace("3.25", "3.2o"), [], "line 3, column 'b' is '3.2o'"),
        (CLEAN.replace("3.25", '"3,25"'), [], "line 3, column 'b' is '3,25'"),
        (CLEAN.replace("3.25", "32%"), [], "line 3, column 'b' is '32%'"),
        (CLEAN.replace("3.25", ""), [], "1 missing value, the first at line 3, column 'b'"),
        (CLEAN.replace("3.25,", ""), [], "Line 3 .* 3 cells"),
        (CLEAN.replace("007", '"007'), [], "Line 5 .* quote"),
        ("a;b\n1,234;5\n2,345;5\n", [], "--decimal"),
        (CLEAN, ["--label-column", "notes"], "Did you mean 'note'"),
        (CLEAN, ["--ignore", "b,c"], "at least two"),
        (CLEAN.replace("007", "0\0"), [], "line 5 has a byte"),
        (HEADER, [], "no rows"),
        ("\n", [], "empty"),
        (gzip.compress(CLEAN.encode())[:40], [], "truncated"),
        (b"PK\x03\x04junk", [], "not a workbook"),
        (b"PAR1junk", [], "not a Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_faulty_file_gets_a_message_naming_the_cause(read, content, flags, message):
    with pytest.raises(ValueError, match=message):
        read(content, *flags)
