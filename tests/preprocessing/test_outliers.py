import numpy as np
import pandas as pd
import pytest

import bfemjax
from tests.support import ari, blobs, correlated

Y, LABELS = blobs(gap=7)


def spoilt(rows, value):
    frame = pd.DataFrame(Y.copy(), columns=list("abcdef"))
    frame.loc[rows, ["b", "c", "e"]] = value * np.array([1, -0.3, 0.2])
    return frame


@pytest.mark.parametrize("scale", [False, True])
def test_outliers_take_no_cluster_and_are_named(scale):
    selection = bfemjax.select(spoilt([7], 300), range(2, 5), models="DkB", scale=scale)
    fit, summary = selection.best, " ".join(repr(selection).split())
    assert np.flatnonzero(fit.outliers).tolist() == [7]
    assert (len(fit.labels), ari(LABELS[~fit.outliers], fit.labels[~fit.outliers])) == (120, 1)
    assert "Row 7 is an outlier" in summary
    assert "column 'b' holds 300" in summary


def test_a_row_near_overflow_is_an_outlier_too():
    fit = bfemjax.fit(spoilt([7], 1e300), 3)
    assert fit.outliers.sum() == 1
    assert np.isfinite(fit.responsibilities).all()


@pytest.mark.parametrize("shape", [(240, 2), (240, 30), (60, 200), (1000, 5)], ids=str)
def test_clean_gaussian_clusters_have_none(shape):
    assert not bfemjax.fit(correlated(*shape, 2)[0], 2).outliers.any()


def test_a_small_far_cluster_is_still_a_cluster():
    table = Y.copy()
    table[:6] = 40 + np.random.default_rng(0).normal(size=(6, 6))
    fit = bfemjax.select(table, range(2, 6)).best
    assert not fit.outliers.any()
    assert ari(np.r_[[3] * 6, LABELS[6:]], fit.labels) == 1


@pytest.mark.filterwarnings("ignore:The fit with K")
def test_a_named_start_sets_no_row_aside():
    assert not bfemjax.fit(spoilt([7], 100), 3, init="kmeans").outliers.any()
