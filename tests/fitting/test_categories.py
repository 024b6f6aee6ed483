import pickle

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bfemjax
from tests.support import ari, survey

FRAME, LABELS = survey()
QUESTIONS = [f"q{j}" for j in range(8)]
ANSWERS = FRAME[QUESTIONS]


@pytest.fixture(scope="module")
def mixed():
    return bfemjax.fit(FRAME, 3, categories="all", scale=True)


@pytest.fixture(scope="module")
def alone():
    return bfemjax.select(ANSWERS, range(1, 5), categories="all").best


def test_the_text_columns_carry_the_groups(mixed):
    assert ari(LABELS, mixed.labels) > 0.98
    assert (mixed.feature_names, list(mixed.categories)) == (("age", "income"), QUESTIONS)
    q0 = mixed.categories["q0"]
    counts = pd.crosstab(mixed.labels, FRAME.q0)[list(q0.levels)].to_numpy() + 1
    assert_allclose(q0.probabilities, counts / counts.sum(1, keepdims=True), atol=0.01)
    assert_allclose(bfemjax.predict_proba(mixed, FRAME.iloc[:, ::-1]), mixed.responsibilities)


def test_a_table_with_no_numbers_chooses_k(alone):
    assert (alone.n_clusters, alone.subspace.shape) == (3, (0, 0))
    assert ari(LABELS, alone.labels) > 0.98
    assert_array_equal(bfemjax.predict(alone, ANSWERS), alone.labels)


@pytest.mark.parametrize("numbers", [0, 1, 3])
def test_random_answers_are_one_cluster(numbers):
    rng = np.random.default_rng(numbers)
    frame = pd.DataFrame(rng.choice([*"abc"], (200, 8))).add_prefix("q")
    common = rng.normal(size=200)
    frame = frame.assign(**{f"x{j}": common + rng.normal(size=200) for j in range(numbers)})
    assert bfemjax.select(frame, range(1, 5), categories="all").best.n_clusters == 1


@pytest.mark.parametrize(
    "container",
    [
        lambda frame: pl.DataFrame(frame.to_dict("list")),
        pa.Table.from_pandas,
        lambda frame: frame.astype(dict.fromkeys(QUESTIONS, "category")),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: anndata.AnnData(frame.iloc[:, 8:].rename(str), frame[QUESTIONS].rename(str)),
    ],
    ids=["polars", "arrow", "categorical", "objects", "lists", "anndata"],
)
def test_every_container_gives_the_same_fit(container, mixed):
    table = container(FRAME)
    fit = bfemjax.fit(table, 3, categories="all", scale=True)
    assert_allclose(fit.responsibilities, mixed.responsibilities, atol=1e-9)
    assert_array_equal(bfemjax.predict(fit, table), fit.labels)


def test_numeric_codes_are_named_by_name_or_position_and_match_in_any_spelling():
    codes = ANSWERS.apply(lambda column: 5 * pd.factorize(column)[0]).assign(flag=LABELS == 0)
    fit = bfemjax.fit(codes, 3, categories=list(codes))
    assert fit.categories["q0"].levels == ("0", "5", "10", "15")
    assert fit.categories["flag"].levels == ("False", "True")
    assert_allclose(bfemjax.predict_proba(fit, codes.astype(float)), fit.responsibilities)
    by_place = bfemjax.fit(codes.to_numpy(float), 3, categories=range(9))
    assert_allclose(by_place.responsibilities, fit.responsibilities, atol=1e-9)


def test_a_missing_value_and_an_unseen_level_are_left_out_of_the_likelihood(alone):
    blank, distant = ANSWERS[:4].map(lambda _: None), ANSWERS[:4].assign(q0="up")
    assert_allclose(bfemjax.predict_proba(alone, blank), [alone.proportions] * 4)
    assert_allclose(bfemjax.score_samples(alone, blank), 0, atol=1e-12)
    with pytest.warns(UserWarning, match="did not see count as missing: 'up' in 'q0'"):
        found = bfemjax.predict_proba(alone, distant)
    assert_allclose(found, bfemjax.predict_proba(alone, distant.assign(q0=np.nan)))
    answers = blank.assign(q1=list(alone.categories["q1"].levels))
    assert_allclose(np.exp(bfemjax.score_samples(alone, answers)).sum(), 1)


def test_impute_fills_numbers_and_levels_from_the_rows_cluster():
    frame = FRAME.assign(age=FRAME.age + 60 * LABELS)
    holed = frame.copy()
    holed.loc[::5, "q0"], holed.loc[1::5, "age"] = None, np.nan
    fit = bfemjax.fit(holed, 3, categories="all", scale=True, missing="model")
    filled = pd.DataFrame(bfemjax.impute(fit, holed), columns=["age", "income", *QUESTIONS])
    assert (filled.q0 == frame.q0)[::5].mean() > 0.75
    assert (filled.q1 == frame.q1).all()
    assert (filled.age - frame.age)[1::5].std() < 15


def test_all_passes_over_identifiers_and_columns_with_roles_and_says_which():
    frame = FRAME.assign(name=[f"p{row}" for row in range(200)], site=np.tile(["a", "b"], 100))
    with pytest.warns(UserWarning, match="passes over 'name' .a name or identifier., 'site'"):
        fit = bfemjax.fit(frame, 3, categories="all", covariates=frame[["site"]])
    assert list(fit.categories) == QUESTIONS


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FRAME, {}, "name it in categories="),
        (FRAME, {"categories": ["q00"]}, "Did you mean 'q0'"),
        (
            ANSWERS,
            {"categories": "all", "transform": "log"},
            "transform applies to the columns of n",
        ),
        (pd.DataFrame({"id": range(3000), "x": 1.0}), {"categories": ["id"]}, "3,000 levels"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.fit(table, 3, **options)


def test_prediction_names_an_absent_category(mixed):
    with pytest.raises(ValueError, match="lacks category columns that the model has: 'q3'"):
        bfemjax.predict(mixed, FRAME.drop(columns="q3"))


def test_weights_are_copies_and_known_rows_keep_their_cluster():
    options = {"categories": "all", "max_iter": 5, "tol": 0}
    weighted = bfemjax.fit(FRAME, 3, init=LABELS, sample_weight=1 + (FRAME.index < 40), **options)
    copied = bfemjax.fit(
        pd.concat([FRAME, FRAME[:40]]), 3, init=np.r_[LABELS, LABELS[:40]], **options
    )
    assert_allclose(weighted.icl, copied.icl)
    known = np.where(FRAME.index < 12, 2 - LABELS, -1)
    guided = bfemjax.fit(FRAME, 3, categories="all", known_labels=known, init="kmeans")
    assert (guided.labels == 2 - LABELS).mean() > 0.98


@pytest.mark.parametrize("name", ["mixed", "alone"])
def test_the_model_is_saved_assessed_and_drawn(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    bfemjax.save(tmp_path / "model.npz", fit)
    for again in (bfemjax.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit))):
        assert_equal(vars(again), vars(fit))
    found = bfemjax.assess(fit, FRAME)
    assert (found.p_value, found.has_gap, found.coordinates.shape) == (0.025, True, (200, 2))
    assert found.stability.min() > 0.9
    assert found.markers.column[0].split("=")[0] in QUESTIONS
    assert len(bfemjax.plot.subspace(fit, FRAME).patches) == 3
    assert "q0=east" in [t.get_text() for t in bfemjax.plot.profiles(fit, FRAME).get_xticklabels()]
    pyplot.close("all")
    assert bfemjax.unfamiliar(fit, survey(seed=1)[0]).mean() < 0.1


def test_answers_that_suit_no_cluster_are_unfamiliar():
    answers = survey(columns=16)[0].iloc[:, :16]
    fit = bfemjax.fit(answers, 3, categories="all")
    assert bfemjax.unfamiliar(fit, answers[:5].map(lambda _: "east")).all()


def test_assess_finds_no_evidence_in_random_answers():
    frame = pd.DataFrame(np.random.default_rng(0).choice([*"abc"], (100, 8)))
    found = bfemjax.assess(bfemjax.fit(frame, 2, categories="all"), frame)
    assert found.p_value > 0.05


def test_the_estimator_fits_predicts_and_samples(mixed):
    estimator = bfemjax.BayesianFisherEM(3, categories="all", scale=True).fit(FRAME)
    assert_array_equal(estimator.predict(FRAME), mixed.labels)
    rows, clusters = estimator.sample(300)
    drawn = pd.DataFrame(rows, columns=FRAME.columns)
    assert (bfemjax.predict(mixed, drawn) == clusters).mean() > 0.95
