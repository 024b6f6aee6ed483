from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.support import ari, blobs, curved, survey

FIELDS = (
    "center", "scale", "subspace", "proportions", "latent_means", "latent_mean_covariances",
    "latent_covariances", "noise_variances", "prior_mean", "prior_variance",
)  # fmt: skip


def case(name):
    """Return a table, the options of its fit, and what the fit does not keep."""
    Y = blobs()[0]
    if name == "categories":
        return survey()[0], {"categories": "all"}, {}
    if name == "categories alone":
        return survey()[0].iloc[:, :8], {"categories": "all"}, {}
    if name == "parts":
        return curved("rings", 1500)[0], {"n_clusters": 2}, {}
    if name == "prepared":
        batch = np.arange(120) % 2
        options = {"transform": "asinh", "scale": True}
        return np.c_[Y + batch[:, None], np.ones(120)], options, {"covariates": batch}
    if name == "weights":
        return Y, {"bayesian": False, "init": "kmeans"}, {"sample_weight": 1 + np.arange(120) % 3}
    return Y, {"n_clusters": 1 if name == "one cluster" else 3}, {}


@pytest.mark.parametrize(
    "name",
    ["plain", "one cluster", "weights", "prepared", "categories", "categories alone", "parts"],
)
def test_a_fit_goes_into_the_core_and_back_exactly(name):
    Y, options, beside = case(name)
    fit = bfemjax.fit(Y, **{"n_clusters": 3} | options | beside)
    model = fit.parts or fit
    assert (fit.parts is not None) == (name == "parts")
    data, state, config = bfemjax.to_core(fit, Y, **beside)
    assert_allclose(state.responsibilities, model.responsibilities, atol=1e-9)
    assert_allclose(state.elbo, model.elbo, rtol=1e-9)
    assert bfemjax.from_core(data, state, config, like=fit) is fit
    back = bfemjax.from_core(data, state, config)
    for field in FIELDS:
        assert_array_equal(getattr(back, field), getattr(model, field))
    assert_array_equal(back.labels, model.labels)
    assert_allclose([back.icl, back.bic], [model.icl, model.bic], rtol=1e-9)
    assert (back.status, back.n_iter) == (model.status, model.n_iter)


@pytest.mark.parametrize("name", ["prepared", "categories", "parts"])
def test_a_model_changed_in_the_core_is_saved_assessed_and_predicts(name, tmp_path, x64):
    Y, options, beside = case(name)
    fit = bfemjax.fit(Y, **{"n_clusters": 3} | options | beside)
    data, state, config = bfemjax.to_core(fit, Y, **beside)
    config = replace(config, model="DB", max_iter=2)
    state = core.run(data, core.restart(data, state, config), config)
    bfemjax.save(tmp_path / "model.npz", bfemjax.from_core(data, state, config, like=fit))
    changed = bfemjax.load(tmp_path / "model.npz")
    assert ((changed.parts or changed).model, changed.n_clusters) == ("DB", fit.n_clusters)
    assert ari(changed.labels, fit.labels) > 0.9
    assert_allclose(
        bfemjax.predict_proba(changed, Y, **beside), changed.responsibilities, atol=1e-8
    )
    assert bfemjax.unfamiliar(changed, Y, **beside).mean() < 0.1
    assert "run by hand" in changed.method
    if name == "prepared":
        assert "default search" in " ".join(repr(bfemjax.assess(changed, Y, **beside)).split())
        assert bfemjax.plot.subspace(changed, Y, **beside) is not None


def test_a_padded_chain_from_the_core_loses_its_padding():
    Y, labels = blobs()
    data, config = core.prepare(Y.astype("float32")), core.Config()
    state = core.run(data, core.init(data, np.eye(5)[labels], config), config)
    fit = bfemjax.from_core(data, state, config)
    assert (fit.n_clusters, fit.latent_dim, fit.status) == (3, 2, "converged")
    assert_array_equal(bfemjax.predict(fit, Y), fit.labels)
    with pytest.raises(ValueError, match="takes one chain"):
        bfemjax.from_core(data, jax.tree.map(lambda leaf: leaf[None], state), config)
    with pytest.raises(ValueError, match=r"has 6 columns .* like has 5"):
        bfemjax.from_core(data, state, config, like=bfemjax.fit(Y[:, :5], 3))


def test_other_rows_get_their_own_labels(fitted):
    Y, _, fit = fitted
    back = bfemjax.from_core(*bfemjax.to_core(fit, Y[::-1]), like=fit)
    assert_array_equal(back.labels, fit.labels[::-1])
