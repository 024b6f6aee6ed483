import anndata
import flowio
import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bfemjax
from bfemjax.cli import main
from bfemjax.io import fcs
from bfemjax.io.fcs import with_channel
from tests.support import ari, blobs, nested, shared

Y, LABELS = blobs()
NAMES = list("abcdef")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def annotated(tmp_path, *words):
    """Run the command, check that no input changed, and return the clusters."""
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    assert main(["fit", "-k", "3", "--no-assess", "--annotate", "--out", "out", *words]) == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    return pd.read_csv("out/labels.csv").cluster.fillna(-1).to_numpy(int)


def cells(values=Y):
    obs = pd.DataFrame({"batch": np.tile(["x", "y"], len(values) // 2)}).rename("cell{}".format)
    return anndata.AnnData(values.copy(), obs, pd.DataFrame(index=NAMES))


def test_an_h5ad_file_keeps_all_it_had_and_scanpy_draws_the_result(tmp_path):
    import scanpy

    adata = cells()
    adata.layers["counts"], adata.uns["note"] = sparse.csr_matrix(Y.round()), "kept"
    adata.write_h5ad("cells.h5ad")
    with h5py.File("cells.h5ad", "r+") as file:
        file["uns/note"].attrs["unknown"] = 7
    labels, copy = annotated(tmp_path, "cells.h5ad"), anndata.read_h5ad("out/annotated/cells.h5ad")
    assert copy.obs.bfemjax.tolist() == list(map(str, labels))
    assert_allclose(copy.obsm["X_bfemjax"], bfemjax.transform(bfemjax.load("out/model.npz"), Y))
    assert copy.obs.drop(columns="bfemjax").equals(adata.obs)
    assert_array_equal(copy.layers["counts"].toarray(), Y.round())
    with h5py.File("out/annotated/cells.h5ad") as file:
        assert file["uns/note"].attrs["unknown"] == 7
    ax = scanpy.pl.embedding(copy, "bfemjax", color="bfemjax", show=False)
    assert len(ax.collections[0].get_offsets()) == 120
    pyplot.close("all")


def test_an_anndata_object_gets_labels_paths_two_axes_and_loadings():
    values, kinds = nested()
    adata = cells(values + 15 * (np.arange(200) % 2)[:, None])
    given = {"covariates": adata.obs[["batch"]]}
    fit = bfemjax.subdivide(bfemjax.fit(adata, 2, **given), adata, n_clusters=range(2, 5), **given)
    bfemjax.annotate(adata, fit, key="ours")
    assert adata.obs.ours.cat.codes.tolist() == fit.labels.tolist()
    assert ari(kinds, adata.obs.ours_subcluster) == 1
    assert adata.obsm["X_ours"].shape == (200, 2)
    assert_allclose(adata.obsm["X_ours"][:, :1], bfemjax.transform(fit, adata, **given))
    assert_array_equal(adata.varm["ours"], fit.subspace)
    adata.write_h5ad("cells.h5ad")
    assert anndata.read_h5ad("cells.h5ad").uns["ours"]["n_clusters"] == 2


def test_a_fit_of_an_embedding_is_recognised(fitted):
    adata = cells(Y[::-1])
    adata.obsm["X_pca"] = Y
    bfemjax.annotate(adata, fitted[2])
    assert adata.obs.bfemjax.cat.codes.tolist() == fitted[2].labels.tolist()


def test_each_fcs_file_gets_one_more_channel(tmp_path):
    for name, rows in (("a.fcs", Y[:50]), ("b.fcs", Y[50:])):
        with (tmp_path / name).open("wb") as file:
            flowio.create_fcs(file, rows.ravel().tolist(), NAMES, metadata_dict={"tube": "é/1"})
    labels = annotated(tmp_path, "a.fcs", "b.fcs")
    old, new = flowio.FlowData("b.fcs"), flowio.FlowData("out/annotated/b.fcs")
    assert (new.pnn_labels, new.text["tube"]) == ([*NAMES, "bfemjax"], "é/1")
    assert_array_equal(new.as_array(), np.c_[old.as_array(), labels[50:]])


@pytest.mark.parametrize(
    "name",
    [
        "formats/events.fcs",
        *(f"inputs/instruments/{n}.fcs" for n in ("bits24", "stext", "v32_mixed", "guava")),
    ],
)
def test_an_instruments_fcs_file_keeps_its_events_and_keywords(name):
    content = shared(name).read_bytes()
    (old, data), *_ = fcs.data_sets(content)
    events = fcs.read_events(old, data)
    labels = np.arange(len(events)) % 300
    twice = with_channel(with_channel(content, 0, 0 * labels), 0, labels)
    (new, data), *_ = fcs.data_sets(twice)
    assert_array_equal(fcs.read_events(new, data), np.c_[events, labels])
    changed = {key for key in old if new[key] != old[key]}
    assert {key for key in changed if not key.startswith(("begin", "end", "next"))} == {"par"}


def test_a_parquet_file_gets_a_column_with_nulls_for_dropped_rows(tmp_path):
    frame = pd.DataFrame(Y, columns=NAMES, index=pd.Index(range(5, 125), name="id"))
    frame = frame.assign(
        site=pd.Categorical(np.tile(["=x", "y"], 60)), a=frame.a.mask(frame.index == 8)
    )
    frame.to_parquet("table.parquet")
    labels = annotated(tmp_path, "table.parquet", "--missing", "drop")
    copy = pd.read_parquet("out/annotated/table.parquet")
    pd.testing.assert_frame_equal(copy.drop(columns="bfemjax"), frame)
    assert (copy.bfemjax.fillna(-1).tolist(), labels[3]) == (labels.tolist(), -1)


def test_a_fits_table_gets_a_column_and_its_other_units_keep_their_bytes(tmp_path):
    table = Table(Y, names=NAMES, meta={"SURVEY": "ours"}, units={"a": "Jy"})
    table["name"], table["id"] = (
        [f"s{row}" for row in range(120)],
        np.arange(120, dtype="u2") + 40_000,
    )
    last = fits.ImageHDU(np.arange(7, dtype="u2"), name="AFTER")
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table), last]).writeto(
        "table.fits", checksum=True
    )
    labels, copy = annotated(tmp_path, "table.fits"), Table.read("out/annotated/table.fits", 1)
    assert_array_equal(copy["bfemjax"], labels)
    assert all((copy[name] == table[name]).all() for name in table.colnames)
    assert (copy.meta["SURVEY"], copy["a"].unit) == ("ours", "Jy")
    assert (tmp_path / "out/annotated/table.fits").read_bytes()[-5760:] == (
        tmp_path / "table.fits"
    ).read_bytes()[-5760:]
    with fits.open("out/annotated/table.fits") as units:
        assert [unit.verify_checksum() for unit in units] == [1, 1, 1]


def test_a_fits_cube_gets_a_label_image_at_its_place_on_the_sky(tmp_path):
    world = WCS(naxis=3)
    world.wcs.ctype, world.wcs.crval = ["RA---TAN", "DEC--TAN", "WAVE"], [150, 2, 5e-7]
    world.wcs.cdelt = [-1e-3, 1e-3, 1e-9]
    cube = Y.reshape(10, 12, 6).transpose(2, 0, 1).copy()
    cube[:, 0, 1] = np.nan
    fits.writeto("cube.fits", cube, world.to_header())
    labels = annotated(tmp_path, "cube.fits")
    with fits.open("out/annotated/cube.fits") as units:
        assert_array_equal(units[0].data, cube)
        assert_array_equal(units["BFEMJAX"].data, labels.reshape(10, 12))
        place = WCS(units["BFEMJAX"].header).pixel_to_world_values(3, 7)
    assert_allclose(place, world.pixel_to_world_values(3, 7, 0)[:2])


def test_another_format_is_refused_before_the_work(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bfemjax.fitting.api.select", None)
    pd.DataFrame(Y, columns=NAMES).to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "--annotate", "--out", "out"]) == 1
    assert "table.csv is not one" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_input_in_the_place_of_its_copy_is_not_replaced(tmp_path, capsys):
    (tmp_path / "annotated").mkdir()
    pd.DataFrame(Y, columns=NAMES).to_parquet("annotated/table.parquet")
    assert main(["fit", "annotated/table.parquet", "--annotate", "--overwrite", "--out", "."]) == 1
    assert "is an input" in capsys.readouterr().err


def test_a_copy_that_fails_leaves_the_earlier_results(tmp_path, monkeypatch):
    def fail(source, target, origin, result):
        target.write_bytes(b"PAR1")
        raise OSError("No space left")

    def held():
        return {path: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}

    pd.DataFrame(Y, columns=NAMES).to_parquet("table.parquet")
    annotated(tmp_path, "table.parquet")
    before = held()
    monkeypatch.setattr("bfemjax.io.parquet.write_copy", fail)
    flags = "-k", "2", "--no-assess", "--annotate", "--overwrite", "--out", "out"
    assert main(["fit", "table.parquet", *flags]) == 1
    assert held() == before
