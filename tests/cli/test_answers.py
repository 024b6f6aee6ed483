"""levels.csv, --take and --like; and results that outlive a fault."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bfemjax
from bfemjax.cli import main
from bfemjax.io.folder import staging
from tests.support import blobs, overlapping


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(blobs()[0]).add_prefix("x").to_csv("table.csv", index=False)


def run(*words, out="out"):
    return main(["fit", "table.csv", "--no-assess", "--out", out, *words])


def test_every_answer_in_the_file_of_resolutions_can_be_taken_as_it_is(capsys):
    frame = pd.DataFrame(overlapping()[0]).add_prefix("x")
    frame.assign(x0=frame.x0.mask(frame.index == 3)).to_csv("table.csv", index=False)
    flags = "-k", "2-5", "--missing", "drop"
    assert run(*flags) == 0
    assert "alternative1" in capsys.readouterr().out
    levels = pd.read_csv("out/levels.csv")
    assert list(levels)[:5] == ["k2", "k3", "k4", "k5", "alternative1"]
    assert levels.isna().all(axis=1).tolist() == (frame.index == 3).tolist()
    for name, column in (("5", "k5"), ("alternative1", "alternative1")):
        assert run(*flags, "--take", name, out=name) == 0
        assert f"taken with --take {name}" in capsys.readouterr().out
        assert pd.read_csv(f"{name}/labels.csv").cluster.equals(levels[column])
        assert pd.read_csv(f"{name}/levels.csv").equals(levels)
        model = bfemjax.load(f"{name}/model.npz")
        assert_array_equal(bfemjax.predict(model, frame.drop(3)), levels[column].dropna())


def test_an_answer_that_is_not_offered_is_refused_with_those_that_are(capsys):
    assert run("-k", "2-3", "--take", "9") == 1
    assert "--take 9 is not among this search's answers, which are 2, 3" in capsys.readouterr().err


def test_like_keeps_the_numbers_when_the_sizes_change_their_order(capsys):
    assert run("-k", "3") == 0
    before = pd.read_csv("out/labels.csv").cluster
    kept = (before > 0) | (before.index % 3 == 0)
    pd.read_csv("table.csv")[kept].to_csv("table.csv", index=False)
    assert run("-k", "3", "--like", "out/model.npz", out="new") == 0
    assert (pd.read_csv("new/labels.csv").cluster.to_numpy() == before[kept]).mean() > 0.95
    assert pd.read_csv("new/levels.csv").k3.equals(pd.read_csv("new/labels.csv").cluster)
    assert run("--like", "out/model.npz", "--ignore", "x0", out="other") == 1
    assert "cannot label this table" in capsys.readouterr().err


def test_a_failed_assessment_or_report_does_not_cost_the_fit(monkeypatch, capsys):
    def fail(*arguments):
        raise IndexError("out of bounds")

    monkeypatch.setattr("bfemjax.inference.assess.assess_table", fail)
    monkeypatch.setattr("bfemjax.report.page.write_page", fail)
    assert main(["fit", "table.csv", "-k", "3", "--out", "out"]) == 1
    sentences = capsys.readouterr().err
    assert "was not assessed" in sentences
    assert "report.html was not written: IndexError" in sentences
    assert bfemjax.load("out/model.npz").n_clusters == 3


def test_the_next_run_tidies_up_after_one_that_was_killed(tmp_path):
    killed = staging(tmp_path / "out")
    (killed.__enter__() / "labels.csv").write_text("half")
    (mine := tmp_path / "out" / "new-results-20240101").mkdir()
    assert run("-k", "3") == 0
    assert list((tmp_path / "out").glob("new-results-*")) == [mine]


@pytest.mark.parametrize("flag", ["--out", "--checkpoint"])
def test_a_folder_that_cannot_be_written_is_called_by_its_own_name(flag, monkeypatch, capsys):
    opened = os.open

    def refuse(path, flags, *rest, **options):
        if "locked" in str(path):
            raise PermissionError(13, "Permission denied", os.fspath(path))
        return opened(path, flags, *rest, **options)

    os.makedirs("locked")  # noqa: PTH103
    monkeypatch.setattr(os, "open", refuse)
    assert main(["fit", "table.csv", "-k", "3", flag, "locked"]) == 1
    named = capsys.readouterr().err.split(": ")[2]
    assert named in ("locked", os.path.join("locked", "checkpoint.json"))  # noqa: PTH118


def test_a_pattern_that_the_shell_left_is_expanded():
    pd.read_csv("table.csv").to_csv("tablet.csv", index=False)
    assert main(["fit", "tab*.csv", "-k", "3", "--no-assess", "--out", "out"]) == 0
    assert np.unique(pd.read_csv("out/labels.csv").file).tolist() == ["table.csv", "tablet.csv"]


def test_predict_matches_a_name_whose_accent_is_decomposed():
    frame = pd.read_csv("table.csv")
    frame.rename(columns={"x0": "caf\u00e9"}).to_csv("table.csv", index=False)
    frame.rename(columns={"x0": "cafe\u0301"}).to_csv("new.csv", index=False)
    assert run("-k", "3") == main(["predict", "out/model.npz", "new.csv", "--out", "new"]) == 0
    assert pd.read_csv("new/labels.csv").cluster.equals(pd.read_csv("out/labels.csv").cluster)
