"""What a partition of the sketch has going for it."""

from collections.abc import Sequence

import numpy as np

from bfemjax.search.evidence import agreement, is_gaussian, weigh
from bfemjax.search.kmeans import Labels
from bfemjax.search.records import Standing
from bfemjax.search.sketch import AXES, Sketch

# The weights of the gain and of the agreement, beside a cohesion of weight one.
_GAIN, _AGREEMENT = 0.7, 0.5
# Clusters this many deviations apart overlap by about one row in a hundred.
_PLAIN_GAP = 4.5
_PLAIN_ROWS = 5


def judge(
    sketch: Sketch, labels: Labels, k: int, sound: bool, rivals: Sequence[Labels] = ()
) -> Standing:
    """Return the standing of a partition of the sketch. `rivals` came from other starts."""
    weights = sketch.rows.weights
    if labels.min() == labels.max():
        return Standing(sound and k == 1)
    n, found = weights.sum(), weigh(sketch.regression, labels, weights.sum())
    score = sketch.cohesion(labels) + _GAIN * min(found.gain / found.dim, 1)
    if rivals:
        score += _AGREEMENT * float(np.mean([agreement(labels, r, weights) for r in rivals]))
    price = (k - 1) * np.log(n) / n
    gain = max(found.gain, found.own_gain - price * found.dim * (found.dim + 1) / 4) - price
    smallest = np.bincount(labels, weights, k).min()
    plain = (
        found.gap > _PLAIN_GAP
        and smallest >= _PLAIN_ROWS
        and is_gaussian(sketch.rows.coordinates[:, :AXES], labels, weights)
    )
    # A cluster of one row would let a partition pass for one with a smaller K.
    sound = sound and smallest > 1.5 * min(weights.min(), 1)
    return Standing(bool(sound), score, float(gain), found.gain, n**-0.5, bool(plain))
