import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import bfemjax
from bfemjax.cli import main
from tests.support import ari, blobs, shared

CLEAN, LABELS = blobs(n=240, gap=7)
RNG = np.random.default_rng(0)
# The batches hold the types in different shares, and lie further apart than the types do.
BATCH = np.where(RNG.random(240) < 0.6, LABELS, RNG.integers(3, size=240))
AGE = RNG.uniform(20, 80, 240)
SHIFTS, SLOPE = 8 * RNG.normal(size=(4, 6)), 0.2 * RNG.normal(size=6)
Y = CLEAN + SHIFTS[BATCH] + AGE[:, None] * SLOPE
FRAME = pd.DataFrame({"batch": np.array(["x", "y", "z"])[BATCH], "age": AGE})


@pytest.fixture(scope="module")
def adjusted():
    return bfemjax.fit(Y, 3, covariates=FRAME)


def test_the_clusters_are_the_types_and_the_summary_says_what_was_taken_out(adjusted):
    assert ari(LABELS, bfemjax.fit(Y, 3).labels) < 0.6
    assert ari(LABELS, adjusted.labels) > 0.98
    batch, age = adjusted.notes
    share = SHIFTS[BATCH].var(0).sum() / Y.var(0).sum()
    assert batch.startswith("Covariate 'batch' (3 categories) explained")
    assert_allclose(float(batch.split()[5].strip("%")) / 100, share, atol=0.02)
    assert age.startswith("Covariate 'age' (a number) explained")


@pytest.mark.parametrize(
    "covariates",
    [
        np.c_[BATCH, AGE],
        FRAME.to_numpy().tolist(),
        pl.DataFrame({name: FRAME[name].tolist() for name in FRAME}),
        {"batch": pd.Categorical(BATCH / 2), "age": AGE},
    ],
    ids=["array", "rows", "polars", "dictionary"],
)
def test_every_container_gives_the_same_fit(covariates, adjusted):
    assert_allclose(bfemjax.fit(Y, 3, covariates=covariates).elbo, adjusted.elbo)


def test_prediction_assessment_and_plots_replay_the_adjustment(adjusted):
    given = {"covariates": FRAME[["age", "batch"]]}
    assert_allclose(bfemjax.predict_proba(adjusted, Y, **given), adjusted.responsibilities)
    assert_array_equal(bfemjax.predict(adjusted, Y[:1], covariates=FRAME[:1]), adjusted.labels[:1])
    assert bfemjax.score_samples(adjusted, Y, **given).mean() > -12
    assert bfemjax.unfamiliar(adjusted, Y, **given).mean() < 0.03
    assert bfemjax.assess(adjusted, Y, **given).stability.min() > 0.9
    assert len(bfemjax.plot.subspace(adjusted, Y, **given).collections) == 3
    assert len(bfemjax.plot.profiles(adjusted, Y, **given).lines) == 3
    pyplot.close("all")


def test_select_and_the_estimator_take_covariates():
    estimator = bfemjax.BayesianFisherEM(range(2, 5), model="DkB")
    x = estimator.fit_transform(Y, covariates=FRAME)
    assert ari(LABELS, estimator.predict(Y, covariates=FRAME)) > 0.98
    assert_allclose(x, bfemjax.transform(estimator.result_, Y, covariates=FRAME))


def test_a_new_batch_gets_its_offset_from_its_own_rows(adjusted):
    frame = FRAME.assign(batch=np.where(np.arange(240) < 120, "new", FRAME.batch))
    rows = CLEAN + SHIFTS[np.where(frame.batch == "new", 3, BATCH)] + AGE[:, None] * SLOPE
    with pytest.warns(UserWarning, match="new values.*'new'.*its own rows"):
        assert ari(LABELS, bfemjax.predict(adjusted, rows, covariates=frame)) > 0.98


def test_missing_values_are_filled_with_the_covariates_effect_and_weights_are_copies():
    holed = np.where(np.random.default_rng(1).random(Y.shape) < 0.1, np.nan, Y)
    weights = np.arange(240) >= 20
    holed[:20] *= 50
    fit = bfemjax.fit(holed, 3, covariates=FRAME, missing="model", sample_weight=weights)
    assert ari(LABELS[20:], fit.labels[20:]) > 0.9
    filled = bfemjax.impute(fit, holed, covariates=FRAME)
    assert_array_equal(filled[~np.isnan(holed)], holed[~np.isnan(holed)])
    assert (filled - Y)[20:][np.isnan(holed[20:])].std() < 2


@pytest.mark.parametrize("form", ["map", "sparse", "wide sparse"])
def test_large_tables_are_adjusted_by_blocks(form, tmp_path, monkeypatch):
    values = Y @ np.random.default_rng(2).normal(size=(6, 250)) if form == "wide sparse" else Y
    values = values + 0.5 * np.random.default_rng(3).normal(size=values.shape)
    whole = bfemjax.fit(values, 3, covariates=FRAME)
    monkeypatch.setattr("bfemjax.preprocessing.containers._SMALL_ENTRIES", 0)
    monkeypatch.setattr("bfemjax.preprocessing.containers._DENSE_ENTRIES", 0)
    np.save(tmp_path / "Y.npy", values)
    table = np.load(tmp_path / "Y.npy", mmap_mode="r") if form == "map" else csr_array(values)
    fit = bfemjax.fit(table, 3, covariates=FRAME)
    assert_array_equal(fit.labels, whole.labels)
    assert_array_equal(bfemjax.predict(fit, table, covariates=FRAME), fit.labels)


def test_a_covariate_of_noise_changes_nothing():
    fit = bfemjax.fit(CLEAN, 3, covariates={"coin": np.arange(240) % 2, "age": AGE})
    assert fit.elbo == bfemjax.fit(CLEAN, 3).elbo
    assert all("nothing was taken out" in note for note in fit.notes)


@pytest.mark.parametrize("flipped", [0, 12])
def test_a_covariate_that_repeats_the_clusters_gets_a_warning(flipped):
    covariate = (LABELS + (np.arange(240) < flipped)) % 3
    with pytest.warns(UserWarning, match="nearly the same as the clusters"):
        fit = bfemjax.fit(CLEAN, 3, covariates=covariate)
    assert "nearly the same as the clusters" in " ".join(fit.notes)
    assert not flipped or ari(LABELS, fit.labels) > 0.98


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (AGE[:100], "has 100 values, but Y has 240"),
        (np.where(AGE > 79, np.nan, AGE), "missing or infinite"),
        (FRAME.batch.where(AGE < 79), "'batch' is missing"),
        ([f"cell {row}" for row in range(240)], "240 categories"),
        (pd.DataFrame({"day": pd.date_range("2020-01-01", periods=240)}), "'day' holds dates"),
        ("batch", "one value for each row"),
    ],
    ids=["short", "nan", "null", "names", "dates", "text"],
)
def test_unusable_covariates_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.fit(Y, 3, covariates=covariates)


def test_prediction_needs_the_fits_covariates_and_no_others(adjusted, fitted):
    with pytest.raises(ValueError, match=r"adjusted for covariates \('batch', 'age'\)"):
        bfemjax.predict(adjusted, Y)
    with pytest.raises(ValueError, match="lacks 'age'"):
        bfemjax.predict(adjusted, Y, covariates=FRAME[["batch"]])
    with pytest.raises(ValueError, match="without covariates"):
        bfemjax.predict(fitted[2], Y, covariates=FRAME)


def test_the_command_line_adjusts_and_the_model_remembers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(Y, columns=list("abcdef")).join(FRAME)
    table.to_csv("table.csv", index=False)
    table.drop(columns="age").to_csv("short.csv", index=False)
    flags = ["-k", "3", "--adjust-for", "batch,age", "--no-assess", "--out", "fit"]
    assert main(["fit", "table.csv", *flags]) == 0
    assert "(3 categories) explained" in (tmp_path / "fit" / "report.html").read_text("utf-8")
    assert main(["predict", "fit/model.npz", "table.csv", "--out", "new"]) == 0
    assert ari(LABELS, pd.read_csv("new/labels.csv").cluster) > 0.98
    assert main(["predict", "fit/model.npz", "short.csv"]) == 1
    assert "no column 'age'" in capsys.readouterr().err


def test_batches_that_hold_different_types_are_not_centred():
    with np.load(shared("batches/jurkat_293t.npz")) as table:
        fit = bfemjax.fit(table["Y"], 2, covariates=table["batch"])
        assert ari(table["y"], fit.labels) >= 0.95
