"""Files that look like one thing to a guess, and are another to their own library."""

import os
import struct
import sys

import anndata
import flowio
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import bfemjax
from bfemjax.cli import main
from tests.io.test_formats import CELLS, COUNTS, FILES, FRAME, GENES, h5ad
from tests.support import blobs, shared


def ten_x(matrix="matrix.mtx", barcodes="barcodes.tsv", genes="features.tsv", kinds=None):
    def write(path):
        path.mkdir(exist_ok=True)
        io.mmwrite(path / matrix, sparse.coo_array(COUNTS.T.astype(int)))
        (path / barcodes).write_text("\n".join(CELLS))
        lines = zip(GENES, GENES, kinds or ["Gene Expression"] * 12, strict=True)
        (path / genes).write_text("\n".join(map("\t".join, lines)))

    return write


def cell_ranger_2(path):
    matrix = sparse.csr_array(COUNTS)
    with h5py.File(path, "w") as file:
        parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        for name, part in (
            parts | {"shape": [12, 30], "barcodes": CELLS, "gene_names": GENES}
        ).items():
            file[f"GRCh38/{name}"] = part


def anndata_06(path):
    with h5py.File(path, "w") as file:
        file["X"] = COUNTS
        for name, index in (("obs", CELLS), ("var", GENES)):
            file[name] = np.array([(cell,) for cell in index], [("index", "S8")])


def mudata(path):
    with h5py.File(path, "w") as file:
        anndata.io.write_elem(file, "mod", {"rna": anndata.AnnData(FRAME)})
        for name, part in (
            ("obs", FRAME[[]]),
            ("var", FRAME.T[[]]),
            ("obsm", {"X_umap": COUNTS[:, :2]}),
        ):
            anndata.io.write_elem(file, name, part)


def loom(path):
    with h5py.File(path, "w") as file:
        file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = COUNTS.T, GENES, CELLS


def sparse_73(path):
    matrix = sparse.csc_array(COUNTS)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X/data"], file["X/ir"], file["X/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["X"].attrs["MATLAB_sparse"], file["coords"] = 30, COUNTS[:, :2].T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def fits_table(*columns, name=None, kind=fits.BinTableHDU, **cards):
    def write(path):
        sky = [fits.Column(key, "D", array=COUNTS[:, 0] + 0.5) for key in ("ra", "dec")]
        unit = kind.from_columns([*sky, *columns], name=name)
        unit.writeto(path)
        for key, value in cards.items():
            fits.setval(path, key, value=value, ext=1)

    return write


WHOLE = {
    "counts": ten_x("GSM1_counts.mtx", "GSM1_barcodes.tsv", "GSM1_genes.tsv"),
    "prefixed": ten_x(*(f"a_matrix_{n}" for n in ("matrix.mtx", "barcodes.tsv", "features.tsv"))),
    "peaks": ten_x(genes="peaks.bed"),
    "barcodes-alone": ten_x(genes="other.txt"),
    "old.h5": cell_ranger_2,
    "old.h5ad": anndata_06,
    "multi.h5mu": mudata,
    "cells.loom": loom,
    "sparse.mat": sparse_73,
    "variable.fits": fits_table(fits.Column("flux", "PD()", array=list(COUNTS))),
    "tdim.fits": fits_table(fits.Column("flux", "12D", dim="(12,1)", array=COUNTS[:, None])),
    "slash.fits": fits_table(fits.Column("flux", "12D", array=COUNTS), name="J/A+A/600/A1"),
}


@pytest.mark.parametrize("name", WHOLE)
def test_the_main_data_is_read_with_a_row_for_each_sample(read, name):
    assert_array_equal(read(WHOLE[name], name=name).values, COUNTS)


def test_only_one_type_of_feature_is_clustered(read):
    write = ten_x(kinds=["Gene Expression"] * 9 + ["Antibody Capture"] * 3)
    dataset = read(write, name="10x")
    assert dataset.names == GENES[:9]
    assert "--sheet picks another of 'Antibody Capture' (3)" in " ".join(dataset.notes)
    assert read(write, "--sheet", "Antibody Capture", name="10x").names == GENES[9:]


def test_an_h5ad_gives_what_was_asked_for_or_says_why_not(read, tmp_path):
    cells = anndata.AnnData(FRAME, obsm={"protein": FRAME.iloc[:, :4].assign(kind="a")})
    cells.raw, cells.X = cells, None
    assert read(cells.write_h5ad, "--sheet", "protein", name="c.h5ad").names == GENES[:4]
    with pytest.raises(ValueError, match="no table 'X'. It has 'raw/X'"):
        read(cells.write_h5ad, "--sheet", "X", name="c.h5ad")
    h5ad(tmp_path / "new.h5ad")
    with h5py.File(tmp_path / "new.h5ad", "r+") as file:
        file["X"].attrs["encoding-version"] = "9.0.0"
    with pytest.raises(ValueError, match="not an AnnData file that can be read"):
        read(None, name=tmp_path / "new.h5ad")


def test_whatever_is_passed_over_and_as_large_is_named(read):
    arrays = {
        "X": COUNTS,
        "movie": np.ones((4, 5, 6, 7)),
        "waves": COUNTS * 1j,
        "small": np.ones(7),
    }
    notes = " ".join(read(lambda path: np.savez(path, **arrays), name="a.npz").notes)
    assert "Passed over 'movie' (4 × 5 × 6 × 7), 'waves' (30 × 12)." in notes


STORED = np.r_[-32768, np.arange(29) ** 2].astype(np.int16)


@pytest.mark.parametrize(
    ("write", "gain", "offset"),
    [
        (fits_table(fits.Column("m", "I", array=STORED), TNULL3=-32768, TZERO3=32768), 1, 32768),
        (fits_table(fits.Column("m", "I", array=STORED), TNULL3=-32768, TSCAL3=0.01), 0.01, 0),
        (
            fits_table(fits.Column("m", "I6", array=STORED), kind=fits.TableHDU, TNULL3="-32768"),
            1,
            0,
        ),
    ],
    ids=["unsigned", "scaled", "text"],
)
def test_a_fits_null_is_missing_before_any_scaling(read, write, gain, offset):
    values = read(write, "--missing", "model", name="table.fits").values
    assert_allclose(values[:, 2], np.r_[np.nan, STORED[1:] * float(gain) + offset])


def test_a_packed_netcdf_variable_is_unpacked(read):
    def write(path):
        with h5py.File(path, "w") as file:
            file["data"] = np.where(COUNTS == 0, -32767, COUNTS).astype(np.int16)
            file["data"].attrs.update(_FillValue=np.int16(-32767), scale_factor=0.5, add_offset=3.0)

    values = read(write, "--missing", "model", name="packed.nc").values
    assert_allclose(values, np.where(COUNTS == 0, np.nan, COUNTS / 2 + 3))


@pytest.mark.parametrize(
    ("cards", "names"),
    [
        ({"CRVAL1": 4000, "CDELT1": 1, "PC1_1": 2.5}, ["4000", "4002.5"]),
        ({"CRVAL1": 5e-7, "CDELT1": 2e-11}, ["5e-07", "5.0002e-07"]),
        ({"CRVAL1": 400, "CD1_1": 2, "CTYPE1": "WAVE", "CUNIT1": "nm"}, ["400", "402"]),
    ],
)
def test_wavelengths_follow_the_world_coordinates_in_the_files_unit(read, cards, names):
    header = fits.Header(cards | {"CRPIX1": 1})
    assert read(lambda path: fits.writeto(path, COUNTS, header), name="a.fits").names[:2] == names


def test_categories_and_a_pandas_index_are_not_clustered(read):
    frame = FRAME.assign(plate=pd.Categorical([1, 5] * 15), run=pd.Categorical(["1", "2"] * 15))
    assert read(frame.to_parquet, name="a.parquet").names == GENES
    indexed = pd.DataFrame(blobs()[0], np.arange(120) ** 2, list("abcdef"))
    assert bfemjax.fit(pa.Table.from_pandas(indexed), 3).feature_names == tuple("abcdef")


def test_numbers_are_read_however_they_are_written(read):
    text = "%%MatrixMarket matrix coordinate integer general\n2 2 2\n1 1 1e+05\n2 2 3\n"
    assert_array_equal(read(text, name="a.mtx").values, [[1e5, 0], [0, 3]])
    for rows in (10, 150_000):
        values = read("a,b\n1.5,-nan\n" + "2.5,3.25\n" * rows, "--missing", "model").values
        assert np.isnan(values).sum() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_file_whose_name_is_not_text_gets_its_results(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"caf\xe9.npy"), blobs()[0])
    assert main(["fit", str(path), "-k", "3", "--no-assess", "--out", str(tmp_path)]) == 0
    assert "caf?.npy" in (tmp_path / "report.html").read_text("utf-8")


def r_object(kind, cells, **attributes):
    """Serialise a vector as R does, since no library writes classes that it does not know."""
    flags = kind | (0x200 if attributes else 0) | (0x100 if "class_" in attributes else 0)
    content = struct.pack(">ii", flags, len(cells))
    content += (
        b"".join(cells)
        if kind in (16, 19)
        else np.array(cells, ">f8" if kind == 14 else ">i4").tobytes()
    )
    for name, value in attributes.items():
        content += struct.pack(">ii", 0x402, 1) + r_cell(name.strip("_").replace("_", ".")) + value
    return content + struct.pack(">i", 254) * bool(attributes)


def r_cell(text):
    return (
        struct.pack(">ii", 9, -1)
        if text is None
        else struct.pack(">ii", 0x40009, len(text)) + text.encode()
    )


def r_text(*cells):
    return r_object(16, list(map(r_cell, cells)))


def rds(content):
    return b"X\n" + struct.pack(">iii", 2, 0x40000, 0x20300) + content


def test_the_classes_of_an_r_frames_columns_are_respected(read):
    large = np.array([8_600_000_001, 2**53 - 1, 5, 5], np.int64)
    columns = [
        r_object(14, [1.5, 2, 3, 4]),
        r_object(14, [5.5, 6, 7, 8]),
        r_object(14, large.view(float), class_=r_text("integer64")),
        r_object(14, [0, 1, 365, 1], class_=r_text("Date")),
        r_object(13, [1, 2, -(2**31), 1], levels=r_text("7", None), class_=r_text("factor")),
    ]
    names, counting = r_text("a", "a", "reads", "visit", "kind"), r_object(13, [-(2**31), -4])
    frame = r_object(19, columns, names=names, class_=r_text("data.frame"), row_names=counting)
    dataset = read(rds(frame), name="frame.rds")
    assert dataset.names == ["a", "a_2", "reads"]
    assert dataset.values[:, 2].tolist() == large.tolist()
    assert (dataset.carried["visit"][2], dataset.carried["kind"]) == (
        "1971-01-01",
        ["7", "", "", "7"],
    )


@pytest.mark.parametrize("series", [False, True])
def test_an_r_matrix_with_named_sides_or_a_time_base_is_read(read, series):
    sides = r_object(19, [struct.pack(">i", 254), r_text(*GENES)], names=r_text("cell", "gene"))
    more = (
        {"tsp": r_object(14, [1, 30, 1]), "class_": r_text("mts", "ts", "matrix")} if series else {}
    )
    matrix = r_object(14, COUNTS.T.ravel(), dim=r_object(13, [30, 12]), dimnames=sides, **more)
    dataset = read(rds(matrix), name="matrix.rds")
    assert (dataset.names, dataset.values.tolist()) == (GENES, COUNTS.tolist())


def fcs(path, spill="2,PE-A,FITC-A,1,0.25,0.5,1"):
    true = COUNTS[:, :2] + 0.5
    seen = true @ np.array([[1, 0.25], [0.5, 1]])
    events = np.c_[np.arange(30) ** 2 / 4, COUNTS[:, 2], seen[:, ::-1], np.arange(30) * 3]
    channels, markers = ["Time", "FSC-A", "FITC-A", "PE-A", "Event #"], ["", "", "CD4", "CD8", ""]
    with path.open("wb") as file:
        flowio.create_fcs(file, events.ravel().tolist(), channels, markers, {"spillover": spill})


def test_an_fcs_file_is_compensated_and_named_by_its_markers(read):
    dataset = read(fcs, name="events.fcs")
    assert (dataset.names, list(dataset.carried)) == (["FSC-A", "CD4", "CD8"], ["Time", "Event #"])
    assert_allclose(dataset.values[:, :0:-1], COUNTS[:, :2] + 0.5, atol=1e-5)
    assert "compensation matrix to 2 channels: CD8, CD4" in dataset.notes[0]
    with pytest.raises(ValueError, match="singular"):
        read(lambda path: fcs(path, "2,PE-A,FITC-A,1,1,1,1"), name="events.fcs")


DAMAGED = {name: write for name, (write, *_) in FILES.items() if name != "10x"} | {
    "events.fcs": fcs
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in DAMAGED if not name.endswith(".mat")])
def test_a_damaged_file_is_read_or_gets_one_sentence(read, name, tmp_path):
    DAMAGED[name](tmp_path / name)
    content, rng, refusals = np.fromfile(tmp_path / name, np.uint8), np.random.default_rng(0), []
    for share in (0.03, 0.1, 0.3, 0.6):
        damaged = content[: int(0.9 * len(content))].copy()
        damaged[int(share * len(content)) :][:40] = rng.integers(256, size=40)
        try:
            read(damaged.tobytes(), name=name)
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert not any("\n" in message for message in refusals)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *(
            (name, (30, 12))
            for name in ("10x-counts", "10x-peaks", "10x-prefixed", "cellranger2.h5")
        ),
        *(
            (name, (30, 12))
            for name in ("anndata06.h5ad", "mudata.h5mu", "sparse73-and-coords.mat")
        ),
        *((name, (30, 12)) for name in ("variable-length.fits", "tdim.fits", "packed.nc")),
        ("10x-hashtags", (240, 60)),
        ("cube.fits", (600, 40)),
        ("cube.mat", (600, 40)),
        ("categorical.parquet", (120, 4)),
        ("../../formats/events.fcs", (19225, 17)),
    ],
)
def test_the_shared_files_have_their_right_shapes(read, name, shape):
    assert (
        read(None, "--missing", "model", name=shared(f"inputs/tables/{name}")).values.shape == shape
    )


def test_a_damaged_matlab_file_is_refused(read, tmp_path):
    io.savemat(tmp_path / "a.mat", {"X": COUNTS}, do_compression=True)
    content = (tmp_path / "a.mat").read_bytes()
    with pytest.raises(ValueError, match="not a MATLAB file that can be read"):
        read(content[:150] + bytes(20) + content[170:], name="a.mat")
