"""A call that names its `init`, and for `select` its `criterion`, keeps its numbers."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bfemjax
from tests.support import ROOT, blobs, soft_start

Y, LABELS = blobs(gap=3)
KNOWN = np.where(np.arange(120) < 20, LABELS, -1)
CALLS = {
    "kmeans": lambda: bfemjax.fit(Y, 3, init="kmeans"),
    "ward": lambda: bfemjax.fit(Y, 4, init="ward", model="AkBk", scale=True),
    "random": lambda: bfemjax.fit(Y, 3, init="random", seed=4, bayesian=False),
    "given": lambda: bfemjax.fit(Y, 3, init=soft_start(LABELS, 3), shrinkage=0),
    "known": lambda: bfemjax.fit(Y, 3, init="kmeans", known_labels=KNOWN),
    "weights": lambda: bfemjax.fit(Y, 3, init="kmeans", sample_weight=np.arange(120) % 3),
    "subsample": lambda: bfemjax.fit(Y, 3, init="kmeans", subsample=80),
    "wide": lambda: bfemjax.fit(blobs(n=30, p=90, gap=7)[0], 3, init="kmeans"),
    "odv": lambda: bfemjax.fit(Y, 3, init="kmeans", f_step="odv"),
    "select": lambda: bfemjax.select(Y, [2, 3], init="kmeans", criterion="bic").best,
}


def numbers(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = CALLS[name]()
    return [
        fit.elbo,
        fit.icl,
        fit.n_iter,
        *fit.subspace[0],
        *fit.proportions,
        *np.sort(fit.starts.elbo),
    ]


@pytest.mark.parametrize("name", CALLS)
def test_a_named_start_gives_the_numbers_of_the_first_release(name):
    expected = json.loads((ROOT / "tests" / "data" / "numbers-0.1.0.json").read_text())[name]
    assert_allclose(numbers(name), expected, rtol=1e-7)
