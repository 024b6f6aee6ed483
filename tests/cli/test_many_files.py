import gzip

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax.cli import main
from bfemjax.io import outputs
from bfemjax.io.dataset import read_dataset
from bfemjax.io.sources import ReadOptions
from bfemjax.model.clustered import ClusteredTable
from tests.support import ari, blobs, nested, shaded, shared, survey

Y, LABELS = blobs()
FRAME = pd.DataFrame(Y, columns=list("abcdef")).assign(kind=[f"k{k}" for k in LABELS])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return main([*words, *["--no-assess"] * (words[0] == "fit")])


def result(name, folder="out"):
    return pd.read_csv(f"{folder}/{name}.csv", dtype={"cluster": str, "subcluster": str})


def test_files_are_stacked_by_name_counted_and_adjusted_for(capsys):
    FRAME[:50].to_csv("=one.csv", index=False)
    (shifted := FRAME[50:].copy())[list("abcdef")] += 20
    shifted.iloc[:, ::-1].rename(columns={"a": "A"}).to_parquet("two.parquet", index=False)
    assert (
        run("fit", "=one.csv", "two.parquet", "-k", "3", "--adjust-for", "file", "--out", "out")
        == 0
    )
    labels, counts = result("labels"), result("counts").set_index("cluster")
    assert ari(LABELS, labels.cluster) > 0.95
    assert labels.file.tolist() == ["'=one.csv"] * 50 + ["two.parquet"] * 70
    assert_array_equal(counts, pd.crosstab(labels.cluster, labels.file))
    assert list(counts) == ["'=one.csv", "two.parquet"]

    assert run("predict", "out/model.npz", "two.parquet", "--count-by", "kind", "--out", "new") == 0
    assert result("labels", "new").cluster.tolist() == labels.cluster[50:].tolist()
    assert sorted(result("counts", "new")) == ["cluster", "k0", "k1", "k2"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (FRAME.drop(columns="c"), "two.csv lacks the column 'c', which one.csv has"),
        (FRAME.assign(g=Y[:, 0]), "one.csv lacks the column 'g', which two.csv has"),
        (FRAME.assign(c="x"), "two.csv has text in the column 'c'"),
        (FRAME.assign(c=FRAME.c.mask(FRAME.index == 4)), "line 6 of two.csv, column 'c'"),
        (
            FRAME.assign(c=FRAME.c.astype(object).mask(FRAME.index == 4, "x")),
            "In two.csv: The cell",
        ),
    ],
    ids=["fewer", "more", "text", "gap", "bad cell"],
)
def test_an_error_names_the_file_and_the_column(other, message, capsys):
    FRAME.to_csv("one.csv", index=False)
    other.to_csv("two.csv", index=False)
    assert run("fit", "one.csv", "two.csv") == 1
    assert message in capsys.readouterr().err


def test_files_of_one_name_are_told_apart_and_may_differ_in_what_is_ignored(tmp_path):
    paths = [tmp_path / sample / "data.csv" for sample in ("s1", "s2")]
    for path, frame in zip(paths, (FRAME, FRAME.assign(g=Y[:, 0])), strict=True):
        path.parent.mkdir()
        frame.to_csv(path, index=False)
    dataset = read_dataset(paths, ReadOptions(ignore=("g",)))
    assert (dataset.names, set(dataset.carried["file"])) == (
        [*"abcdef"],
        {"s1/data.csv", "s2/data.csv"},
    )
    with pytest.raises(ValueError, match="named twice"):
        read_dataset([paths[0]] * 2, ReadOptions())


def test_a_second_header_is_called_that(tmp_path, capsys):
    text = FRAME.to_csv(index=False) + FRAME.iloc[:, ::-1].to_csv(index=False)
    (tmp_path / "joined.csv").write_text(text)
    assert run("fit", "joined.csv") == 1
    assert "second header, at line 122" in capsys.readouterr().err


def test_means_and_paths_are_written_for_clusters_and_sub_clusters():
    values, kinds = nested()
    frame = pd.DataFrame(values, columns=list("abcdef")).assign(
        copies=1 + (kinds < 2) * (np.arange(200) % 2)
    )
    frame.loc[::7, "e"] = np.nan
    frame.to_csv("table.csv", index=False)
    flags = "--weight-column", "copies", "--missing", "model", "--out", "out"
    assert run("fit", "table.csv", "-k", "2", "--subdivide", *flags) == 0
    paths, means = result("labels").subcluster, result("means").set_index(["cluster", "column"])
    assert ari(kinds, paths) == 1
    assert result("counts").values.tolist() == [["0", 134], ["0.0", 67], ["0.1", 67], ["1", 66]]
    for path in ("0", "0.1", "1"):
        own = frame[paths.str.startswith(path)]
        own = own.loc[own.index.repeat(own.copies), list("abcdef")]
        assert_allclose(means.loc[path], np.c_[own.mean(), own.quantile([0.1, 0.9]).T])
    assert run("predict", "out/model.npz", "table.csv", "--missing", "model", "--out", "new") == 0
    assert result("labels", "new").subcluster.equals(paths)


def write_spectra(folder, count=60):
    """Spectra in three layouts, on grids that start apart, each with a ruined pixel masked."""
    folder.mkdir()
    rng, kinds = np.random.default_rng(0), np.arange(count) % 2
    for row, kind in enumerate(kinds):
        loglam = 3.6 + 0.002 * (np.arange(30) + row % 5)
        flux = (
            5 + 2 * np.exp(-(((loglam - 3.62 - 0.02 * kind) / 0.006) ** 2)) + rng.normal(0, 0.1, 30)
        )
        bad, path = np.arange(30) == 5 + row % 20, folder / f"{row:02}.fits"
        if row % 3 == 0:
            Table({"flux": flux + 1e3 * bad, "loglam": loglam, "ivar": 1.0 * ~bad}).write(path)
        elif row % 3 == 1:
            columns = {"WAVE": [10**loglam], "FLUX": [flux + 1e3 * bad], "QUAL": [4 * bad]}
            Table(columns).write(path)
        else:
            header = fits.Header({"CRVAL1": loglam[0], "CD1_1": 0.002, "CRPIX1": 1, "DC-FLAG": 1})
            fits.writeto(path, np.where(bad, np.nan, flux), header)
    return kinds


def test_a_folder_of_spectra_is_a_table_with_missing_values_on_a_common_grid(tmp_path):
    kinds = write_spectra(tmp_path / "spectra")
    dataset = read_dataset([tmp_path / "spectra"], ReadOptions())
    assert_allclose(np.log10(np.array(dataset.names, float)), 3.604 + 0.002 * np.arange(30))
    assert np.isnan(dataset.values).sum(1).tolist() == [1 + abs(row % 5 - 2) for row in range(60)]
    assert_allclose(dataset.values[0, :3], fits.getdata("spectra/00.fits")["flux"][2:5], rtol=1e-5)

    assert (
        run("fit", "spectra", "-k", "2", "--only", "4050:4500", "--annotate", "--out", "out") == 0
    )
    labels = result("labels")
    assert (ari(kinds, labels.cluster), labels.file[7]) == (1, "07.fits")
    assert str(fits.getdata("out/annotated/07.fits", "BFEMJAX")["bfemjax"][0]) == labels.cluster[7]
    assert run("predict", "out/model.npz", "spectra/07.fits", "--out", "new") == 0
    assert result("labels", "new").cluster.tolist() == [labels.cluster[7]]


def test_a_spectrum_of_the_sloan_survey_keeps_its_pixels_and_loses_the_masked_ones(tmp_path):
    original = shared("formats/spec-0266-51602-0013.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(original.read_bytes()))
    dataset, pixels = (
        read_dataset([original, tmp_path / "a.fits.gz"], ReadOptions()),
        fits.getdata(original),
    )
    expected = np.where(pixels["and_mask"] == 0, pixels["flux"], np.nan)
    assert_allclose(dataset.values, [expected] * 2, atol=0.01)


def test_a_folder_with_a_file_that_is_no_spectrum_names_it(tmp_path, capsys):
    write_spectra(tmp_path / "spectra", 3)
    fits.writeto("spectra/image.fits", Y)
    assert run("fit", "spectra") == 1
    assert "image.fits does not hold one spectrum" in capsys.readouterr().err


def test_only_and_ignore_take_names_and_ranges(tmp_path):
    names = [f"{4000 + 100 * j} nm" for j in range(6)]
    FRAME.set_axis([*names, "kind"], axis=1).to_csv(path := tmp_path / "table.csv", index=False)

    def used(**flags):
        return [names.index(name) for name in read_dataset([path], ReadOptions(**flags)).names]

    assert used(only=("4100:4300",)) == [1, 2, 3]
    assert used(only=("4000 nm,4300:",), ignore=("4350:4450",)) == [0, 3, 5]
    assert used(ignore=(":4150", "4500 nm")) == [2, 3, 4]
    with pytest.raises(ValueError, match="No column lies in the range 1:2.*from 4000 to 4500"):
        used(only=("1:2",))


def test_categories_are_hinted_at_modelled_and_predicted(capsys):
    frame, labels = survey()
    frame.loc[::6, "q1"] = None
    frame = frame.assign(name=[f"p{row}" for row in range(200)], kind=[f"k{k}" for k in labels])
    frame.to_csv("survey.csv", index=False)
    assert run("fit", "survey.csv", "-k", "3", "--label-column", "kind") == 0
    assert "q7 too, name them in --categories" in capsys.readouterr().out
    flags = "--categories", "all", "--label-column", "kind", "--ignore", "age,income"
    assert run("fit", "survey.csv", "-k", "3", *flags, "--out", "out") == 0
    assert "name (a name or identifier)" in capsys.readouterr().out
    assert ari(labels, result("labels").cluster) > 0.95
    assert bfemjax.load("out/model.npz").categories["q1"].levels == (
        "=west",
        "east",
        "none",
        "north",
    )
    assert "'=west" in set(result("labels").q0)
    assert_allclose(result("means").query("column.str.startswith('q1=')")["mean"].sum(), 3)
    assert run("predict", "out/model.npz", "survey.csv", "--out", "new") == 0
    assert result("labels", "new").cluster.equals(result("labels").cluster)


def test_a_cube_is_normalised_and_a_row_that_cannot_be_is_named_by_its_line(capsys):
    spectra, kinds = shaded()
    np.save("cube.npy", spectra.reshape(10, 15, 24))
    assert run("fit", "cube.npy", "-k", "3", "--normalize", "mean", "--out", "out") == 0
    assert ari(kinds, result("labels").cluster) == 1
    spectra[4] = 0
    pd.DataFrame(spectra).add_prefix("x").to_csv("table.csv", index=False)
    assert run("fit", "table.csv", "--normalize", "length") == 1
    assert "cannot be scaled to unit length: line 6" in capsys.readouterr().err


def test_a_files_vectors_are_the_table_and_its_clock_is_not(tmp_path):
    pd.DataFrame({"vector": list(Y.astype("f4")), "words": LABELS}).to_parquet("vectors.parquet")
    dataset = read_dataset([tmp_path / "vectors.parquet"], ReadOptions())
    assert_allclose(dataset.values, Y, rtol=1e-6)
    assert dataset.carried["words"] == list(map(str, LABELS))
    FRAME.assign(Time=np.sort(Y[:, 0])).to_csv("flow.csv", index=False)
    assert read_dataset([tmp_path / "flow.csv"], ReadOptions()).names == list("abcdef")


def test_means_and_quantiles_of_a_wide_table_pass_over_its_missing_values():
    rng = np.random.default_rng(0)
    wide = np.where(rng.random((120, 30_000)) < 0.1, np.nan, rng.normal(size=(120, 30_000)))
    fit = bfemjax.fit(Y, 3)
    lines = outputs._cluster_summaries(
        ClusteredTable(fit, wide, fit.labels, np.ones(120), 0), [""] * 30_000, None
    )
    own = pd.DataFrame(wide[fit.labels == 0, ::1000])
    found = [line[2:] for line in lines if line[0] == "0"][::1000]
    assert_allclose(found, np.c_[own.mean(), own.quantile([0.1, 0.9]).T], atol=1e-12)
