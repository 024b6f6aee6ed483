import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax.cli import main
from tests.support import ari, python, round_blobs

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
        "confidence",
        "outlier",
    ]
    assert_array_equal(labels.cluster, bfemjax.select(Y, range(1, 5)).best.labels)
    assert_array_equal(labels.kind, FRAME.kind)
    assert_allclose(labels.iloc[:, 1:4], fit.responsibilities)
    assert_allclose(
        pd.read_csv(result / "projection.csv").filter(like="axis"), bfemjax.transform(fit, Y)
    )
    assert_allclose(pd.read_csv(result / "loadings.csv", index_col=0), fit.subspace)
    assert len(pd.read_csv(result / "criteria.csv")) == 24
    assert labels.confidence.mean() > 0.9
    assert list(pd.read_csv(result / "markers.csv")) == ["cluster", "column", "effect_size"]


def test_names_and_cells_stay_text_in_a_spreadsheet(result):
    assert "'=a" in set(pd.read_csv(result / "markers.csv").column)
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
    assert run("demo", "--no-assess") == 0
    assert float(capsys.readouterr().out.split("ARI ")[1].split()[0]) > 0.65


def test_the_verdict_is_printed_unless_it_is_skipped(table, tmp_path, capsys):
    assert run("fit", table, "-k", 3) == 0
    assert "All 3 clusters come back" in capsys.readouterr().out
    assert run("fit", table, "-k", 3, "--no-assess", "--out", tmp_path) == 0
    assert "come back" not in capsys.readouterr().out
    assert "confidence" not in pd.read_csv(tmp_path / "labels.csv")
    assert len(pd.read_csv(tmp_path / "markers.csv"))


def test_outliers_and_bad_cells_are_named_by_their_line_and_marked(tmp_path, capsys):
    frame = FRAME.copy()
    frame.loc[7, ["c", "d", "e"]], frame.loc[20, "c"] = (500, -300, 200), 700
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert run("fit", tmp_path / "t.csv", "-k", "2-4", "--no-assess", "--out", tmp_path) == 0
    out, err = capsys.readouterr()
    assert "Outliers in the file: line 9." in out
    assert "Rows with bad cells in the file: line 22." in out
    assert "--scale" not in err
    labels = pd.read_csv(tmp_path / "labels.csv")
    assert (*np.flatnonzero(labels.outlier), *np.flatnonzero(labels.bad_cells)) == (7, 20)


def test_missing_values_are_modelled_when_asked_and_a_saved_model_takes_them(tmp_path, capsys):
    FRAME.assign(c=FRAME.c.where(FRAME.index % 9 > 0)).to_csv(tmp_path / "t.csv", index=False)
    assert run("fit", tmp_path / "t.csv", "-k", 3) == 1
    assert "--missing model" in capsys.readouterr().err
    flags = tmp_path / "t.csv", "--missing", "model", "--out"
    assert run("fit", "-k", 3, *flags, tmp_path / "fit") == 0
    assert run("predict", tmp_path / "fit" / "model.npz", *flags, tmp_path / "new") == 0
    first, again = (pd.read_csv(tmp_path / name / "labels.csv") for name in ("fit", "new"))
    assert ari(LABELS, first.cluster) > 0.9
    assert_allclose(again.probability_0, first.probability_0, atol=1e-12)


def test_raw_counts_get_a_hint_and_a_model_remembers_the_logarithm(tmp_path, capsys):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(size=80) * 1.5 + rng.normal(size=(3, 80)))
    counts = rng.poisson(rates[LABELS] * rng.lognormal(size=(120, 1), sigma=0.6) * 3)
    pd.DataFrame(counts).add_prefix("gene").add_prefix("cell", axis=0).T.to_csv(tmp_path / "t.csv")
    flags = tmp_path / "t.csv", "--transpose"
    assert run("fit", *flags, "-k", 3, "--no-assess") == 0
    assert "--log" in capsys.readouterr().err
    assert run("fit", *flags, "-k", 3, "--no-assess", "--log", "--out", tmp_path / "fit") == 0
    assert run("predict", tmp_path / "fit" / "model.npz", *flags, "--out", tmp_path / "new") == 0
    first, again = (pd.read_csv(tmp_path / name / "labels.csv") for name in ("fit", "new"))
    assert ari(LABELS, first.cluster) == 1
    assert first.row_name[5] == "cell5"
    assert_array_equal(again.cluster, first.cluster)
    model = bfemjax.load(tmp_path / "fit" / "model.npz")
    assert_allclose(bfemjax.predict_proba(model, counts)[:, 0], first.probability_0, atol=1e-12)


def test_predict_takes_a_header_in_another_case_and_a_row_of_dashes(result, tmp_path):
    header, *rows = FRAME.rename(columns=str.upper).to_csv(index=False).splitlines()
    (tmp_path / "t.csv").write_text("\n".join([header, ",".join("-" * 8), *rows]))
    assert run("predict", result / "model.npz", tmp_path / "t.csv", "--out", tmp_path) == 0
    first, again = (pd.read_csv(folder / "labels.csv") for folder in (result, tmp_path))
    assert_array_equal(again.cluster, first.cluster)


def test_an_empty_row_keeps_its_place_in_the_output(result, tmp_path):
    FRAME.where(FRAME.index.to_series() != 50, axis=0).to_csv(tmp_path / "t.csv", index=False)
    flags = "--missing", "drop", "--out", tmp_path
    assert run("predict", result / "model.npz", tmp_path / "t.csv", *flags) == 0
    expected = pd.read_csv(result / "labels.csv").cluster.where(FRAME.index != 50)
    assert_array_equal(pd.read_csv(tmp_path / "labels.csv").cluster, expected)


def test_a_result_that_cannot_be_replaced_loses_neither_old_nor_new(
    result, table, tmp_path, monkeypatch, capsys
):
    def replace(path, target, move=Path.replace):
        if target.name == "projection.csv":
            raise PermissionError(13, "Permission denied")
        return move(path, target)

    for name in ("labels.csv", "projection.csv"):
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(Path, "replace", replace)
    assert run("predict", result / "model.npz", table, "--out", tmp_path, "--overwrite") == 1
    assert [path.read_text() for path in tmp_path.glob("*.csv")] == ["old", "old"]
    (kept,) = tmp_path.glob("new-results-*")
    assert str(kept) in capsys.readouterr().err
    assert [len(pd.read_csv(path)) for path in sorted(kept.iterdir())] == [3, 120, 120]


def test_no_cache_keeps_no_program(table, tmp_path, monkeypatch):
    monkeypatch.setenv("BFEMJAX_CACHE_DIR", str(tmp_path / "programs"))
    python("-m", "bfemjax", "fit", table, "-k", 3, "--no-assess", "--no-cache")
    assert not list(tmp_path.rglob("*.program"))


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


def test_bootstrap_adds_intervals_to_the_files_and_the_report(table, tmp_path, capsys):
    assert run("fit", table, "-k", 3, "--bootstrap", "--no-assess", "--out", tmp_path) == 0
    assert "95% intervals from 200 resamples" in capsys.readouterr().out
    found = bfemjax.bootstrap(bfemjax.load(tmp_path / "model.npz"), FRAME)
    means, counts = (pd.read_csv(tmp_path / name) for name in ("means.csv", "counts.csv"))
    for name in ("estimate", "standard_error", "low", "high"):
        assert_allclose(means[name], getattr(found.means, name).ravel())
        assert_allclose(counts[name], getattr(found.proportions, name))
    assert_allclose(means["estimate"], means["mean"], atol=0.05)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"<td>{found.proportions.low[0]:.3f}</td>" in page
    assert "<td>&lt;script&gt;b&lt;/script&gt;</td>" in page


def test_the_noise_cross_validation_and_several_d_reach_the_fit(table, tmp_path):
    flags = "-k", "2-3", "--model", "DB", "--criterion", "cv", "--latent-dim", "1-2", "--no-assess"
    assert run("fit", table, *flags, "--noise", "isotropic", "--out", tmp_path) == 0
    fit = bfemjax.load(tmp_path / "model.npz")
    assert (fit.noise, fit.n_clusters, fit.latent_dim) == ("isotropic", 3, 2)
    criteria = pd.read_csv(tmp_path / "criteria.csv")
    assert (criteria.latent_dim.tolist(), criteria.cv.argmax()) == ([1, 1, 2], 2)
    assert "<th>d</th><th>CV</th>" in (tmp_path / "report.html").read_text("utf-8")
