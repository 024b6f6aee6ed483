"""The graph of neighbours, its metric, the moments of groups, and the tree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import kneighbors_graph

from bfemjax.search import graph, tree
from bfemjax.search.tree import grow_tree
from tests.support import ari, curved, scattered


def graph_of(x, weights=None):
    return graph.neighbours(x, np.ones(len(x)) if weights is None else weights)


def test_each_row_is_linked_to_its_ten_nearest():
    x = np.random.default_rng(0).normal(size=(300, 5))
    graph, expected = graph_of(x), kneighbors_graph(x, 10)
    assert set(zip(graph.sources, graph.targets, strict=True)) == set(
        zip(*expected.nonzero(), strict=True)
    )
    assert_allclose(graph.shares.sum(), 1)


def test_weights_add_no_loops_and_their_unit_does_not_matter():
    x, weights = np.random.default_rng(0).normal(size=(100, 3)), 1.0 + np.arange(100) % 7
    graph = graph_of(x, weights)
    assert (graph.sources != graph.targets).all()
    assert_allclose(graph_of(x, 1000 * weights).shares, graph.shares)


def test_cohesion_and_information_are_at_their_most_for_groups_with_no_link_between():
    x, labels = scattered([50] * 4, 5, distance=50)
    graph = graph_of(x)
    assert_allclose(graph.cohesion(labels), 0.75 + 1)
    assert_allclose(graph.information(labels), np.log(4) / (0.5 + np.log(4)), rtol=1e-6)
    assert abs(graph.cohesion(np.random.default_rng(0).permutation(labels))) < 0.1


def test_fishers_axes_find_a_direction_of_little_variance():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    x = np.c_[3 * rng.normal(size=(400, 4)), 4 * labels - 2 + 0.3 * rng.normal(size=400)]
    axes = graph.discriminant_coordinates(x - x.mean(0), np.ones(400), labels)
    assert abs(np.corrcoef(axes[:, 0], labels)[0, 1]) > 0.98
    assert graph.participation_ratio(axes, np.ones(400)) < 1.1


def test_the_separation_of_two_gaussians_is_their_distance_in_deviations():
    labels = np.arange(20_000) % 2
    x = np.random.default_rng(0).normal(size=(20_000, 3)) + 5 * np.outer(labels, [0.6, 0.8, 0])
    white = tree.whitened(tree.moments_of(7 * (x - x.mean(0)), np.ones(len(x)), labels))
    assert_allclose(tree.separations_of(white, np.array([0]), np.array([1])), 5, rtol=0.02)


@pytest.mark.parametrize("shape", ["rings", "moons"])
def test_curves_are_two_connected_groups_and_a_finer_cut_only_slices_them(shape):
    x, labels = curved(shape, 1000)
    x = np.linalg.svd(x - x.mean(0), full_matrices=False)[0][:, :2]
    tree = grow_tree(x, np.ones(1000), graph_of(x), seed=0)
    assert (tree.n_connected, tree.n_clear, ari(labels, tree.cut(2))) == (2, 2, 1)


def test_rows_of_one_known_class_are_joined_first():
    x, groups = scattered([60] * 3, 5, distance=30)
    known = np.where(np.arange(180) % 20, -1, groups % 2)
    cut = grow_tree(x, np.ones(180), graph_of(x), seed=0, known=known).cut(2)
    assert_array_equal(cut == cut[0], groups != 1)
