import os
import signal
import subprocess
import sys
import time

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import bfemjax
from bfemjax.cli import main
from bfemjax.denoising.files import read_image
from tests.support import blobs, python, round_blobs
from tests.test_denoising import CLEAN, noisy, psnr

Y, LABELS = round_blobs()
FRAME = pd.DataFrame(Y, columns=["=a", "<script>b</script>", "c", "d", "e", "f"]).assign(
    kind=np.array(["x", "y", "z"])[LABELS], note="@SUM(A1)"
)


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "table.csv"
    FRAME.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def result(table):
    assert (
        run("fit", table, "-k", "1-4", "--label-column", "kind", "--out", table.parent / "result")
        == 0
    )
    return table.parent / "result"


def test_fit_writes_every_file_in_the_rows_order(result):
    fit, labels = bfemjax.load(result / "model.npz"), pd.read_csv(result / "labels.csv")
    assert list(labels) == [
        "cluster",
        "probability_0",
        "probability_1",
        "probability_2",
        "kind",
        "note",
    ]
    assert_array_equal(labels.cluster, bfemjax.select(Y, range(1, 5)).best.labels)
    assert_array_equal(labels.kind, FRAME.kind)
    assert_allclose(labels.iloc[:, 1:4], fit.responsibilities)
    assert_allclose(
        pd.read_csv(result / "projection.csv").filter(like="axis"), bfemjax.transform(fit, Y)
    )
    assert_allclose(pd.read_csv(result / "loadings.csv", index_col=0), fit.subspace)
    assert len(pd.read_csv(result / "criteria.csv")) == 24


def test_names_and_cells_stay_text_in_the_page_and_in_a_spreadsheet(result):
    page = (result / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;b" in page
    assert page.count("src=") == page.count('src="data:image/png') == 5
    assert pd.read_csv(result / "labels.csv").note[0] == "'@SUM(A1)"
    assert pd.read_csv(result / "loadings.csv").variable[0] == "'=a"


def test_predict_matches_columns_by_name_and_keeps_a_row_for_a_dropped_one(
    result, tmp_path, capsys
):
    changed = FRAME[FRAME.columns[::-1]].assign(extra=1.5)
    changed.loc[3, "c"] = np.nan
    changed.to_csv(tmp_path / "new.csv", index=False)
    assert (
        run(
            "predict",
            result / "model.npz",
            tmp_path / "new.csv",
            "--missing",
            "drop",
            "--out",
            tmp_path,
        )
        == 0
    )
    expected = pd.read_csv(result / "labels.csv").cluster.where(FRAME.index != 3)
    assert_array_equal(pd.read_csv(tmp_path / "labels.csv").cluster, expected)
    FRAME.drop(columns="c").to_csv(tmp_path / "new.csv", index=False)
    assert run("predict", result / "model.npz", tmp_path / "new.csv") == 1
    assert "lacks columns that the model needs: 'c'" in capsys.readouterr().err


def test_earlier_results_stay_unless_asked(result, table, tmp_path, capsys):
    (tmp_path / "labels.csv").write_text("mine")
    arguments = ("predict", result / "model.npz", table, "--out", tmp_path)
    assert run(*arguments) == run("fit", table, "--out", tmp_path) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "labels.csv").read_text() == "mine"
    assert run(*arguments, "--overwrite") == 0
    assert (tmp_path / "labels.csv").read_text().startswith("cluster")


def test_weights_known_classes_and_the_warning_about_spreads(tmp_path, capsys):
    frame = FRAME.assign(w=2, known=FRAME.kind.where(FRAME.index < 30), c=FRAME.c * 1000)
    frame.to_csv(tmp_path / "table.csv", index=False)
    flags = (
        "fit",
        tmp_path / "table.csv",
        "-k",
        3,
        "--weight-column",
        "w",
        "--known-column",
        "known",
    )
    assert run(*flags) == 0
    assert "Column 'c' has" in capsys.readouterr().err
    assert run(*flags, "--scale") == 0
    out, err = capsys.readouterr()
    expected = bfemjax.fit(
        Y,
        3,
        scale=True,
        sample_weight=np.full(120, 2),
        known_labels=np.where(FRAME.index < 30, LABELS, -1),
    )
    assert (f"ICL {expected.icl:.2f}" in out, "z is cluster 2" in out, err) == (True, True, "")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-k", "500"], "distinct rows"),
        (["--model", "VVV"], "Unknown model"),
        (["--ignore", "g"], "no column 'g'"),
    ],
)
def test_a_mistake_prints_one_message(table, flags, message, capsys):
    assert run("fit", table, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bfemjax: error: ")
    assert message in line


def test_help_and_version_do_not_load_jax():
    assert python("-m", "bfemjax", "--version") == f"bfemjax {bfemjax.__version__}\n"
    python(
        "-c",
        "import sys; from bfemjax.cli import parser; parser().format_help(); assert "
        "not {'jax', 'numpy'} & set(sys.modules)",
    )


def test_demo_clusters_the_digits(capsys):
    assert run("demo") == 0
    assert float(capsys.readouterr().out.split("ARI ")[1].split()[0]) > 0.65


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder with XDG_CACHE_HOME")
def test_a_second_run_finds_every_program_in_a_private_cache(table, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    python("-m", "bfemjax", "fit", table, "-k", 3, env=environment)
    programs = sorted((tmp_path / "bfemjax").iterdir())
    pd.DataFrame(blobs(1)[0]).add_prefix("v").to_csv(tmp_path / "other.csv", index=False)
    python("-m", "bfemjax", "fit", tmp_path / "other.csv", "-k", 3, env=environment)
    assert any("advance" in path.name for path in programs)
    assert sorted((tmp_path / "bfemjax").iterdir()) == programs
    assert (tmp_path / "bfemjax").stat().st_mode & 0o077 == 0


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_an_endless_fit_without_a_traceback(table, tmp_path):
    flags = ["-k", "3", "--tol", "0", "--max-iter", str(10**9), "--checkpoint", tmp_path]
    # A background job inherits an ignored SIGINT, so restore what a terminal would give.
    script = (
        "import signal; signal.signal(signal.SIGINT, "
        "signal.default_int_handler); import bfemjax.__main__"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, "fit", table, *flags], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            while process.poll() is None and not (tmp_path / "checkpoint.json").exists():
                time.sleep(0.05)
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=100)[1].splitlines()[-1] == "bfemjax: interrupted."
        finally:
            process.kill()
    assert process.returncode == 130


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_denoise_keeps_depth_and_alpha(suffix, dtype, tmp_path):
    unit = np.iinfo(dtype).max // 255
    grey = (noisy(CLEAN).clip(0, 255) * unit).astype(dtype)
    pixels = np.dstack([grey, grey, grey, grey[::-1]])
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    assert run("denoise", tmp_path / "in.png", tmp_path / f"out{suffix}", "--sigma", 20 * unit) == 0
    result = read_image(tmp_path / f"out{suffix}").pixels
    assert result.dtype == dtype
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert psnr(CLEAN, result[..., 0] / unit) > psnr(CLEAN, grey / unit) + 5


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_format_is_turned_upright_alike(orientation, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    pixels = CLEAN.astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.jpg", exif=exif, quality=100)
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(0x0112, "H", 1, orientation, True)])
    jpeg, png, tiff = (
        read_image(tmp_path / f"a.{kind}").pixels.astype(int) for kind in ("jpg", "png", "tif")
    )
    assert jpeg.shape == (pixels.shape if orientation < 5 else pixels.shape[::-1])
    assert_allclose(png, jpeg, atol=3)
    assert_array_equal(png, tiff)


def test_denoise_refuses_what_would_lose_something(table, tmp_path, capsys):
    Image.fromarray(CLEAN.astype(np.uint8)).save(tmp_path / "in.png")
    for source, target, message in (
        (tmp_path / "in.png", "in.png", "is an input"),
        (tmp_path / "in.png", "out.jpg", ".png or .tif"),
        (table, "out.png", "not a PNG, TIFF or JPEG"),
        (tmp_path / "absent.png", "out.png", "No such file"),
    ):
        assert run("denoise", source, tmp_path / target, "--overwrite") == 1
        assert message in capsys.readouterr().err
