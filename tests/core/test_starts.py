import jax
import numpy as np
import pytest

from bfemjax import core
from tests.support import ari, blobs

pytestmark = pytest.mark.usefixtures("x64")


def test_traceable_starts_work_under_vmap():
    Y, labels = blobs(gap=12)
    data, keys = jax.jit(core.prepare)(Y), jax.random.split(jax.random.key(0), 4)
    for start in jax.vmap(lambda key: core.kmeans_start(data, key, 3))(keys):
        assert ari(labels, np.argmax(start, 1)) == 1
    random = np.asarray(jax.vmap(lambda key: core.random_start(data, key, 3))(keys))
    assert (random.sum(1) == 40).all()
    assert abs(ari(random[0].argmax(1), random[1].argmax(1))) < 0.1
