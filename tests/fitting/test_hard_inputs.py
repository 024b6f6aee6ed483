import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bfemjax
from tests.support import ari, blobs, compilations, shared_table

Y = blobs()[0]
NAMES = list("abcdef")


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


def assert_finite(fit):
    for field in dataclasses.fields(fit):
        for value in map(np.asarray, jax.tree.leaves(getattr(fit, field.name))):
            assert value.dtype.kind != "f" or np.isfinite(value).all(), field.name


def changed(row, column, value, dtype=float):
    table = Y.astype(dtype)
    table[row, column] = value
    return table


@pytest.mark.parametrize(
    "change",
    [lambda Y: Y * 1e-6, lambda Y: Y * 1e6, lambda Y: Y + 1e6, lambda Y: Y[:, [3, 1, 5, 0, 2, 4]]],
)
@pytest.mark.parametrize("gap", [1.0, 5.0])
def test_units_and_column_order_do_not_change_the_labels(change, gap):
    table = blobs(gap=gap)[0]
    assert_array_equal(bfemjax.fit(change(table), 3).labels, bfemjax.fit(table, 3).labels)


@pytest.mark.parametrize("model", ["DkB", "AkBk"])
def test_a_constant_column_is_named_and_changes_nothing(model):
    with pytest.warns(UserWarning, match="constant column 'still'") as caught:
        fit = bfemjax.fit(pd.DataFrame(Y, columns=NAMES).assign(still=0.1), 3, model=model)
    plain = bfemjax.fit(Y, 3, model=model)
    assert caught[0].filename == __file__
    assert_array_equal(fit.labels, plain.labels)
    assert_allclose(fit.icl, plain.icl)


@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("shrinkage", [None, 0])
def test_dependent_columns_give_a_finite_fit(f_step, shrinkage):
    table = np.c_[Y[:, :4], Y[:, 0], Y[:, 1] + Y[:, 2]]
    fit = bfemjax.fit(table, 3, f_step=f_step, shrinkage=shrinkage)
    assert_finite(fit)
    assert ari(blobs()[1], fit.labels) > 0.5


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("ignore:The fit with K = 3 collapsed")
@pytest.mark.parametrize(
    "table",
    [
        Y.astype(np.float32),
        (10 * Y).astype(np.int16),
        Y > 3,
        np.asfortranarray(Y),
        read_only(Y.copy()),
        Y.astype(">f8"),
        Y.tolist(),
        pd.DataFrame(Y),
        pd.DataFrame(Y, dtype="Float64"),
        pl.DataFrame(Y),
        sparse.csr_array(Y),
        sparse.coo_matrix(Y),
    ],
    ids=lambda table: type(table).__name__,
)
def test_every_kind_of_array_fits_as_float64_and_is_not_changed(table):
    def cells():
        return np.array(table.toarray() if sparse.issparse(table) else table, dtype=float)

    before = cells()
    assert bfemjax.fit(table, 3).elbo == bfemjax.fit(before, 3).elbo
    assert_array_equal(cells(), before)


@pytest.mark.filterwarnings("ignore:The fit with K = 3 collapsed")
@pytest.mark.parametrize("f_step", ["svd", "odv"])
@pytest.mark.parametrize("shape", [(100, 99), (40, 5000), "nir"], ids=str)
def test_wide_tables_give_a_finite_fit(shape, f_step):
    table = shared_table(shape)[0] if shape == "nir" else normals(*shape)
    for shrinkage in (None, 0):
        fit = bfemjax.fit(table, 3, f_step=f_step, shrinkage=shrinkage)
        assert_finite(fit)
        assert_allclose(fit.subspace.T @ fit.subspace, np.eye(2), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The fit with K = 2 collapsed")
@pytest.mark.parametrize("init", ["auto", "kmeans"])
def test_ten_copies_of_a_point_are_a_cluster(init):
    fit = bfemjax.fit(np.r_[normals(100, 4), np.full((10, 4), 10)], 2, init=init)
    assert_allclose(fit.proportions, [10 / 11, 1 / 11])
    assert_finite(fit)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("max_iter", [30, 31])
def test_a_cluster_too_small_for_its_covariance_is_reported(size, max_iter):
    table = blobs(k=2)[0]
    table[:size] += 50
    with pytest.warns(UserWarning, match="lost their variance: 2.*too few rows.*: 0"):
        bfemjax.fit(table, 3, init="kmeans", tol=0, max_iter=max_iter)


def test_far_too_many_clusters_are_reported_as_collapsed():
    with pytest.warns(UserWarning, match="K = 40 collapsed"):
        fit = bfemjax.fit(normals(200, 6), 40, init="kmeans", n_init=2)
    assert fit.status == "collapsed"
    assert fit.collapsed.any()
    assert_finite(fit)


@pytest.mark.filterwarnings("ignore:The fit with K = 2 collapsed")
def test_a_tiny_table_ends_at_once():
    fit = bfemjax.fit(normals(10, 5), 2)
    assert fit.n_iter < 50
    assert_finite(fit)


def test_the_winner_of_several_starts_is_reported_and_repeatable():
    table = normals(1000, 5)
    fit, again = (bfemjax.fit(table, 5, init="random", n_init=4, seed=1) for _ in range(2))
    assert_array_equal(fit.labels, bfemjax.predict(fit, table))
    assert len(set(fit.starts.elbo)) == 4
    assert fit.elbo == fit.starts.elbo[fit.starts.status != "collapsed"].max() == again.elbo
    assert_array_equal(fit.responsibilities, again.responsibilities)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (np.tile(Y[:2], (9, 1)), {}, "above the 2 distinct rows"),
        (Y[:, :1], {}, "only one column"),
        (Y[:0], {}, "no rows"),
        (np.ones((9, 3)), {}, "all rows are equal"),
        (
            pd.DataFrame(changed(17, 2, np.nan), columns=NAMES),
            {},
            "1 missing .* row 17, column 'c'",
        ),
        (changed(3, 4, -np.inf), {}, "infinite .* row 3, column 4"),
        (changed(5, 1, "tall", object).tolist(), {}, "text .* 'tall', in row 5, column 1"),
        (np.ma.masked_array(Y, changed(2, 0, np.inf) == np.inf), {}, "row 2, column 0"),
        (Y.reshape(60, 2, 6), {}, "two axes"),
        ([[1, 2], [3]], {}, "differ in length"),
        (Y + 1j, {}, "complex"),
        (Y, {"missing": "drop"}, "Unknown missing"),
        (changed(3, 4, np.inf), {"missing": "model"}, "infinite .* row 3, column 4"),
        (pd.DataFrame(Y, columns=list("abcdea")), {}, "several columns named 'a'"),
        (Y, {"model": "VVV"}, "Unknown model 'VVV'.*DkBk"),
        (Y, {"f_step": "gs"}, "Unknown f_step 'gs'.*odv"),
        (Y, {"init": "hclust"}, "Unknown init"),
        (Y, {"n_clusters": 0}, "at least 1"),
        (Y, {"n_clusters": 2.5}, "whole number"),
        (Y, {"n_clusters": [2, 3]}, "use select"),
        (Y, {"latent_dim": 3}, "K − 1 = 2"),
        (Y, {"latent_dim": 7, "f_step": "likelihood"}, "6 columns"),
        (Y, {"shrinkage": 1.5}, "shrinkage"),
        (Y, {"tol": np.nan}, "tol"),
        (Y, {"dtype": "int8"}, "dtype"),
        (Y, {"sparsity": 0.1}, "applies only"),
        (Y, {"prior_mean": [1, 2, 3]}, "d = 2"),
        (Y, {"subsample": 1.5}, "subsample"),
        (Y, {"shard": "rows"}, "needs a mesh"),
        (Y, {"sample_weight": np.ones(7)}, r"shape \(7,\).*120 rows"),
        (Y, {"sample_weight": np.r_[1, -1, np.ones(118)]}, "-1 in row 1"),
        (Y, {"sample_weight": np.zeros(120)}, "all zero"),
        (Y, {"sample_weight": np.full(120, 1 / 120)}, "sums to 1,"),
        (Y, {"known_labels": np.full(120, 3)}, "3 in row 0"),
        (Y, {"init": np.arange(120) % 2}, "no row to cluster 2"),
        (Y, {"init": np.ones((120, 3))}, "sum to 1"),
        (np.broadcast_to(0.0, (40_000, 40_000)), {}, "limit is 30,000"),
    ],
)
def test_bad_input_is_refused_with_its_cause_before_any_compilation(table, options, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        bfemjax.fit(table, **{"n_clusters": 3} | options)
    assert not seen


def test_values_too_large_to_square_are_refused():
    with pytest.raises(ValueError, match="too large or too small"):
        bfemjax.fit(Y * 1e200, 3)


def test_work_that_cannot_fit_in_memory_is_refused_before_allocating():
    with pytest.raises(MemoryError, match="GB of memory.*subsample"):
        bfemjax.fit(np.broadcast_to(0.0, (10**9, 10**4)), 3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_predict_matches_columns_by_name_or_refuses(frame):
    table = frame(dict(zip(NAMES, Y.T, strict=True)))
    fit = bfemjax.fit(table, 3)
    assert_array_equal(bfemjax.predict(fit, table[NAMES[::-1]]), fit.labels)
    with pytest.raises(ValueError, match="lacks columns .* 'f'"):
        bfemjax.predict(fit, frame(dict(zip("abcdeg", Y.T, strict=True))))
    with pytest.raises(ValueError, match="5 columns.*fitted on 6"):
        bfemjax.predict(fit, Y[:, :5])
    with pytest.raises(ValueError, match="row 1, column 1"):
        bfemjax.predict(fit, changed(1, 1, np.nan))
