import pickle
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

import bfemjax
from bfemjax.model.selection import pack, unpack
from bfemjax.numerics.arrays import softmax
from tests.support import blobs


@given(st.integers(1, 20), st.integers(2, 50), st.floats(0, 100))
def test_packing_keeps_every_probability_that_matters(k, n, spread):
    tau = softmax(spread * np.random.default_rng(n).normal(size=(n, k)))
    assert_allclose(unpack([pack(tau[:1]), pack(tau[1:])]), tau, rtol=0, atol=k * 1e-12)


def test_rows_that_are_sure_take_a_few_bytes():
    tau = np.eye(16)[np.arange(1000) % 16]
    assert len(pickle.dumps(pack(tau))) < tau.nbytes / 20


@pytest.mark.parametrize("gaps", [False, True])
def test_a_packed_selection_has_every_field_of_every_fit(gaps, monkeypatch):
    Y, labels = blobs()
    Y[7] = 1e4
    Y[::9, 2] = np.nan if gaps else Y[::9, 2]
    known = np.where((np.arange(120) < 6) & (labels < 2), labels, -1)
    options = {"models": "DkB", "known_labels": known, "missing": "model"}
    plain = bfemjax.select(Y, [2, 3, 4], **options)
    monkeypatch.setattr("bfemjax.fitting.assembly._DENSE_ENTRIES", 0)
    packed = pickle.loads(pickle.dumps(bfemjax.select(Y, [2, 3, 4], **options)))
    assert not isinstance(packed.by_k, dict)
    assert packed.by_k[3] is packed.best
    assert (list(packed.by_k), 5 in packed.by_k) == ([2, 3, 4], False)
    for k, fit in packed.by_k.items():
        assert fit.outliers[7]
        assert_equal(packed.by_k.labelled(k).labels, fit.labels)
        assert_allclose(fit.responsibilities, plain.by_k[k].responsibilities, atol=1e-10)
        for name in {field.name for field in fields(fit)} - {"responsibilities", "gaps"}:
            ours, theirs = getattr(fit, name), getattr(plain.by_k[k], name)
            if isinstance(ours, float) or getattr(ours, "dtype", None) == np.float64:
                assert_allclose(ours, theirs, atol=1e-10)
            else:
                assert_equal(ours, theirs)
