import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.metrics import silhouette_score

import bfemjax
from bfemjax import plot
from bfemjax.model.fit import cluster_styles
from tests.support import blobs, round_blobs, scattered


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_ellipses_hold_95_per_cent_of_each_gaussian(fitted):
    Y, _, fit = fitted
    ax = pyplot.subplots()[1]
    assert plot.subspace(fit, Y, ax) is ax
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(Y)
    for patch, mean, covariance in zip(
        ax.patches, fit.latent_means, fit.latent_covariances, strict=True
    ):
        rim = patch.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - mean
        assert_allclose((rim @ np.linalg.inv(covariance) * rim).sum(1), 5.9915, atol=1e-3)


def test_one_axis_gives_histograms_and_more_than_two_a_pair_grid():
    Y, labels = blobs()
    ax = plot.subspace(bfemjax.fit(Y, 3, prior_mean=[0.0], prior_variance=9.0, latent_dim=1), Y)
    assert (sum(bar.get_height() for bar in ax.patches), len(ax.lines)) == (len(Y), 3)
    grid = plot.subspace(bfemjax.fit(Y, 3, f_step="likelihood", latent_dim=4, init=labels), Y)
    assert [[len(ax.patches) for ax in row] for row in grid] == [[3, 0, 0], [3, 3, 0], [3, 3, 3]]


def drawn(ax):
    groups = [points.get_offsets() for points in ax.collections]
    return np.concatenate(groups), np.repeat(range(len(groups)), list(map(len, groups)))


def test_chance_clusters_are_drawn_left_out_and_the_axes_say_so(fitted):
    noise = np.random.default_rng(0).normal(size=(100, 1000))
    fit = bfemjax.fit(noise, 3)
    honest, flattering = plot.subspace(fit, noise), plot.subspace(fit, noise, left_out=False)
    assert silhouette_score(*drawn(honest)) < 0.4 < 0.6 < silhouette_score(*drawn(flattering))
    assert "left out" in honest.get_xlabel()
    assert (
        "left out" not in flattering.get_xlabel() + plot.subspace(fitted[2], fitted[0]).get_xlabel()
    )


def test_canonical_axes_are_uncorrelated(fitted):
    ax = plot.subspace(fitted[2], fitted[0], canonical=True)
    assert abs(np.corrcoef(drawn(ax)[0].T)[0, 1]) < 1e-9
    assert "Canonical" in ax.get_xlabel()


def test_bound_and_profiles_draw_the_fits_numbers(fitted):
    Y, _, fit = fitted
    assert_allclose(plot.bound(fit).lines[0].get_ydata(), fit.elbo_history)
    for ax in (None, pyplot.subplots(2, 2)[1]):
        lines = [line for panel in np.ravel(plot.profiles(fit, Y, ax)) for line in panel.lines]
        assert_allclose(
            [line.get_ydata() for line in lines], [Y[fit.labels == k].mean(0) for k in range(3)]
        )


def test_loadings_show_names_as_plain_text(fitted):
    names = (r"$\broken{$", "b", "c", "d", "e", "f")
    ax = plot.loadings(dataclasses.replace(fitted[2], feature_names=names))
    ax.figure.canvas.draw()
    assert {label.get_text() for label in ax.get_yticklabels()} == set(names)


@pytest.mark.parametrize(("criterion", "drawn"), [("icl", "icl"), ("auto", "support")])
def test_criteria_has_a_line_for_each_submodel_and_rings_the_choice(criterion, drawn):
    selection = bfemjax.select(round_blobs()[0], range(1, 5), criterion=criterion)
    ax = plot.criteria(selection)
    assert len(ax.lines) == 6
    assert ax.collections[0].get_offsets().tolist() == [[3, getattr(selection.best, drawn)]]


@pytest.fixture(scope="module")
def sixty():
    Y, labels = scattered([15] * 60, 8, distance=30)
    return Y, bfemjax.fit(Y, 60, init=labels, model="DB", max_iter=1)


def test_sixty_clusters_each_have_their_own_style_and_numbers_do_not_overlap(sixty):
    Y, fit = sixty
    assert len(set(cluster_styles(fit))) == 60
    ax = plot.subspace(fit, Y, pyplot.subplots()[1])
    places = np.array([text.get_position() for text in ax.texts]) / np.ptp(drawn(ax)[0], axis=0)
    assert len(places) > 30
    assert pdist(places, "chebyshev").min() > 0.04
    assert [text.get_text() for text in ax.get_legend().texts] == [str(k) for k in range(60)]


def test_one_cluster_is_drawn_beside_its_nearest_neighbours(sixty):
    Y, fit = sixty
    ax = plot.subspace(fit, Y, cluster=7)
    shown = {int(text.get_text()) for text in ax.texts}
    means = np.array([Y[fit.labels == k].mean(0) for k in range(60)])
    assert len(shown) == 5
    assert shown > set(np.argsort(np.linalg.norm(means - means[7], axis=1))[:2].tolist())
    assert silhouette_score(*drawn(ax)) > 0.6
    with pytest.raises(ValueError, match="cluster=60 has no rows.*0 to 59"):
        plot.subspace(fit, Y, cluster=60)
