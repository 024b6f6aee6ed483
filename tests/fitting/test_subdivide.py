import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

import bfemjax
from tests.support import ari, nested, survey

Y, KINDS = nested()
FEW = {"n_clusters": range(2, 5)}


@pytest.fixture(scope="module")
def split():
    return bfemjax.subdivide(bfemjax.fit(Y, 2), Y, **FEW)


def test_a_cluster_of_two_kinds_splits_and_a_homogeneous_one_stays_whole(split):
    assert (list(split.children), set(split.paths)) == ([0], {"0.0", "0.1", "1"})
    assert ari(KINDS, split.paths) == 1
    assert abs(split.children[0].subspace[2, 0]) > 0.9 > abs(split.subspace[2, 0])
    assert "cluster 0 splits into 67, 67" in repr(split)


def test_without_children_the_paths_are_the_labels_as_text():
    fit = bfemjax.subdivide(bfemjax.fit(Y, 2), Y, clusters=[1], **FEW)
    assert fit.children == {}
    assert fit.paths.tolist() == list(map(str, fit.labels))
    assert_array_equal(bfemjax.predict(fit, Y, paths=True), fit.paths)


def test_children_are_saved_and_give_new_rows_their_paths(split, tmp_path):
    new, kinds = nested(seed=1)
    bfemjax.save(tmp_path / "model.npz", split)
    for again in (bfemjax.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(split))):
        assert_equal(vars(again.children[0]), vars(split.children[0]))
        assert_array_equal(bfemjax.predict(again, Y, paths=True), split.paths)
        assert ari(kinds, bfemjax.predict(again, new, paths=True)) == 1
    assert bfemjax.predict(split, new[2:3], paths=True).tolist() == ["1"]


def test_children_take_rows_as_their_parent_does():
    batch = {"batch": np.arange(200) % 2}
    raw = Y + 50 + 12 * batch["batch"][:, None]
    raw[::9, 4] = np.nan
    fit = bfemjax.fit(raw, 2, covariates=batch, missing="model")
    fit = bfemjax.subdivide(fit, raw, covariates=batch, **FEW)
    assert ari(KINDS, fit.paths) == 1
    rows = fit.labels == 0
    found = bfemjax.predict(fit.children[0], raw[rows], covariates={"batch": batch["batch"][rows]})
    assert_array_equal(found, fit.children[0].labels)


def test_categories_are_subdivided_too():
    frame, labels = survey()
    fit = bfemjax.subdivide(bfemjax.fit(frame, 2, categories="all"), frame, **FEW)
    assert ari(labels, fit.paths) > 0.95
    assert_array_equal(bfemjax.predict(fit, frame, paths=True), fit.paths)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.roll(Y, 1, axis=0), {}, "rows that were fitted"),
        (Y, {"clusters": [2]}, "they are 0 to 1"),
        (Y, {"transform": "asinh"}, "prepared as the fit was, with transform=None"),
        (Y, {"known_labels": KINDS}, "no known_labels"),
    ],
)
def test_bad_input_names_its_cause(rows, options, message, split):
    with pytest.raises(ValueError, match=message):
        bfemjax.subdivide(split, rows, **options)


def test_a_notebook_gets_a_short_summary_in_which_names_stay_text(split):
    frame = pd.DataFrame(Y, columns=["<b>", *"bcdef"])
    frame.iloc[[3, 40, 90], 0] = -999
    html = bfemjax.select(frame, range(2, 5))._repr_html_()
    assert "<b>The answer</b>" in html
    by_icl = bfemjax.select(frame, range(2, 5), criterion="icl")
    assert "Best of 18 candidates" in by_icl._repr_html_()
    assert "column &#x27;&lt;b&gt;&#x27; holds" in html
    assert "<td>0</td><td>134</td><td>67.0%</td><td>2</td>" in split._repr_html_()
