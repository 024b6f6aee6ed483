"""Each field's own files."""

import gzip
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

from tests.support import shared

COUNTS = np.random.default_rng(0).poisson(2, (30, 12)).astype(float)
CELLS, GENES = [f"cell{i}" for i in range(30)], [f"gene{j}" for j in range(12)]
KINDS, WAVES = ["a", "b", "c"] * 10, 4000 + 2.5 * np.arange(12)
FRAME = pd.DataFrame(COUNTS, pd.Index(CELLS, object), GENES)


def h5ad(path):
    obs = pd.DataFrame({"kind": pd.Categorical(KINDS), "depth": COUNTS.sum(1)}, CELLS)
    cells = anndata.AnnData(sparse.csr_matrix(COUNTS), obs, pd.DataFrame(index=GENES))
    cells.layers["double"] = 2 * COUNTS
    cells.write_h5ad(path)


def ten_x(path):
    path.mkdir()
    with gzip.open(path / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_array(COUNTS.T))
    features = "".join(f"ID{j}\t{gene}\tGene Expression\n" for j, gene in enumerate(GENES))
    (path / "features.tsv.gz").write_bytes(gzip.compress(features.encode()))
    (path / "barcodes.tsv.gz").write_bytes(gzip.compress("\n".join(CELLS).encode()))


def fits_image(path):
    unit = fits.PrimaryHDU(COUNTS, fits.Header({"CRVAL1": 4000, "CDELT1": 2.5}))
    fits.HDUList([unit, fits.BinTableHDU(Table({"kind": KINDS}))]).writeto(path)


def fits_vectors(path):
    Table({"kind": KINDS, "wave": [WAVES] * 30, "flux": COUNTS, "ivar": 1 + COUNTS}).write(path)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"] = COUNTS.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SPECTRUM = [f"{wave:g}" for wave in WAVES]
FILES = {
    "cells.h5ad": (h5ad, GENES, {"row_name": CELLS, "kind": KINDS}),
    "10x": (ten_x, GENES, {"row_name": CELLS}),
    "plain.mtx": (lambda path: io.mmwrite(path, sparse.coo_array(COUNTS)), None, {}),
    "image.fits": (fits_image, SPECTRUM, {"kind": KINDS}),
    "vectors.fits": (fits_vectors, SPECTRUM, {"kind": KINDS}),
    "table.fits": (Table.from_pandas(FRAME.assign(kind=KINDS)).write, GENES, {"kind": KINDS}),
    "old.mat": (
        lambda path: io.savemat(path, {"spectra": COUNTS, "wavelength": WAVES, "kind": KINDS}),
        SPECTRUM,
        {"kind": KINDS},
    ),
    "new.mat": (matlab_73, None, {}),
    "frame.rds": (
        lambda path: rdata.write_rds(path, FRAME.assign(kind=pd.Categorical(KINDS))),
        GENES,
        {"row_name": CELLS, "kind": KINDS},
    ),
    "matrix.rda": (lambda path: rdata.write_rda(path, {"m": COUNTS, "n": 3}), None, {}),
    "arrays.npz": (lambda path: np.savez(path, Y=COUNTS, kind=KINDS), None, {"kind": KINDS}),
    "sparse.npz": (lambda path: sparse.save_npz(path, sparse.csc_array(COUNTS)), None, {}),
    "frame.feather": (FRAME.assign(kind=KINDS).to_feather, GENES, {"row_name": CELLS}),
}


@pytest.mark.parametrize("name", FILES)
def test_numbers_names_and_annotations_come_through(read, name):
    write, names, carried = FILES[name]
    dataset = read(write, name=name)
    assert_array_equal(dataset.values, COUNTS)
    assert dataset.names == names if names else not dataset.named
    assert {key: dataset.carried.get(key) for key in carried} == carried


@pytest.mark.parametrize("name", [name for name in FILES if name != "10x"])
def test_a_truncated_file_is_never_called_bad_text(read, name, tmp_path):
    FILES[name][0](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match=name) as caught:
        read(content[: len(content) * 2 // 5], name=name)
    assert "encoding" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"SQLite format 3\0", "SQLite"), (b"\x80\x04\x95", "pickle"), (b"\x89PNG\r\n", "an image")],
)
def test_another_known_format_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_of_several_candidates_the_obvious_one_is_taken_or_all_are_listed(read):
    def two(path):
        np.savez(path, train=COUNTS, test=COUNTS[:20])

    with pytest.raises(ValueError, match="'train' .*'test' .*--sheet"):
        read(two, name="two.npz")
    assert len(read(two, "--sheet", "test", name="two.npz").values) == 20
    assert "--sheet" in read(h5ad, name="cells.h5ad").notes[0]
    assert_array_equal(read(h5ad, "--sheet", "double", name="cells.h5ad").values, 2 * COUNTS)


def test_a_gene_table_is_transposed_with_its_names(read):
    dataset = read(FRAME.T.rename_axis("symbol").to_csv(sep="\t"), "--transpose")
    assert (dataset.names, dataset.carried["row_name"]) == (GENES, CELLS)
    assert_allclose(dataset.values, COUNTS)


def test_without_the_extra_the_error_gives_the_command(read, tmp_path, monkeypatch):
    fits_image(tmp_path / "image.fits")
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[formats\]"'):
        read(None, name=tmp_path / "image.fits")


@pytest.mark.parametrize(
    ("name", "shape"), [("10x", (80, 240)), ("Yale.mat", (165, 1024)), ("fruit.rda", (1096, 256))]
)
def test_real_files_have_their_published_shape(read, name, shape):
    assert read(None, name=shared(f"formats/{name}")).values.shape == shape


def test_one_spectrum_is_not_taken_for_a_table(read):
    with pytest.raises(ValueError, match="one spectrum"):
        read(None, name=shared("formats/spec-0266-51602-0013.fits"))
