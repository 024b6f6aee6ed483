import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

from bfemjax.report.pictures import lay_out


@pytest.mark.parametrize("seed", range(3))
def test_long_clusters_that_cross_on_straight_axes_do_not_on_the_map(seed):
    rng, labels = np.random.default_rng(seed), np.arange(3000) % 8
    along = rng.uniform(-3, 3, 3000)
    centres, directions = rng.normal(size=(2, 8, 12))[:, labels]
    x = centres + along[:, None] * directions + 0.3 * rng.normal(size=(3000, 12))
    places = lay_out(x, 6 * labels + (along + 3).astype(int), labels, 0)
    nearest = NearestNeighbors(n_neighbors=10).fit(places).kneighbors()[1]
    assert (labels[nearest] != labels[:, None]).mean() < 0.002
