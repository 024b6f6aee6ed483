import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_iris

import bfemjax
from tests.support import ari, blobs, shared_table


def test_the_recipe_gives_the_papers_figure_on_iris():
    Y, classes = load_iris(return_X_y=True)
    fits = [bfemjax.fit(Y, 3, recipe="paper", seed=seed) for seed in range(5)]
    assert np.mean([ari(classes, fit.labels) for fit in fits]) > 0.895
    assert (len(fits[0].starts), fits[0].options["shrinkage"]) == (1, 0)
    assert_array_equal(bfemjax.BayesianFisherEM(recipe="paper").fit(Y).labels_, fits[0].labels)


def test_the_recipe_gives_the_papers_figure_on_wine27():
    Y, classes = shared_table("wine27")
    assert ari(classes, bfemjax.fit(Y, 3, recipe="paper").labels) > 0.925


def test_options_named_beside_the_recipe_win():
    Y, options = blobs(gap=3)[0], {"init": "random", "shrinkage": 0.2, "model": "AB"}
    assert bfemjax.fit(Y, 3, recipe="paper", **options).elbo == bfemjax.fit(Y, 3, **options).elbo
    selection = bfemjax.select(Y, (2, 3), recipe="paper")
    assert (selection.criterion, set(selection.table.model)) == ("icl", {"DkB"})
    with pytest.raises(ValueError, match="Unknown recipe 'book'"):
        bfemjax.fit(Y, 3, recipe="book")


@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"init": "random", "seed": 4}])
def test_a_fits_options_are_saved_and_give_it_again(options, tmp_path):
    Y = blobs(gap=3)[0]
    fit = bfemjax.fit(Y, 3, **options)
    bfemjax.save(tmp_path / "model.npz", fit)
    loaded = bfemjax.load(tmp_path / "model.npz")
    assert (loaded.options, loaded.method) == (json.loads(json.dumps(fit.options)), fit.method)
    again = dict(loaded.options)
    assert again.pop("version") == bfemjax.__version__
    assert again["shrinkage"] == (0 if "recipe" in options else 6 / 126)
    assert bfemjax.fit(Y, **again).elbo == pytest.approx(fit.elbo, rel=1e-12)
    assert "K = 3" in fit.method
    assert f"seed {options.get('seed', 0)}" in fit.method


def test_a_selections_options_and_method_say_what_chose():
    Y = blobs()[0]
    best = bfemjax.select(Y, (2, 3), criterion="bic", init="ward", sample_weight=np.ones(120)).best
    assert (best.options["n_clusters"], best.options["sample_weight"]) == ([2, 3], "given")
    assert "BIC chose K = 3, among K = 2, 3" in best.method
    assert "Ward" in best.method


@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
@pytest.mark.parametrize("function", [bfemjax.fit, bfemjax.select])
def test_under_a_transformation_the_error_points_to_run_grid(transformation, function):
    with pytest.raises(ValueError, match=r"core\.run_grid"):
        transformation(lambda Y: function(Y, 3))(np.zeros((2, 9, 4)))
