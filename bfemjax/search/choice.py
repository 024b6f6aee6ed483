"""Which partition to keep, within one K or among several. docs/search.md gives the reasons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bfemjax.engine.summary import Summary
from bfemjax.search.evidence import agreement, is_gaussian, weigh
from bfemjax.search.kmeans import Labels
from bfemjax.search.sketch import AXES, Sketch

# The weights of the gain and of the agreement, beside a cohesion of weight one.
_GAIN, _AGREEMENT = 0.7, 0.5
# Clusters this many deviations apart overlap by about one row in a hundred.
_PLAIN_GAP = 4.5
_PLAIN_ROWS = 5
# How far past the Marchenko–Pastur edge the largest eigenvalue of isotropic noise may stray.
_EDGE_MARGIN = 1.15


class Standing(NamedTuple):
    """How one partition compares with others of the same table, whatever their K.

    Attributes:
        score: Cohesion in the neighbour graphs, gain for each axis, and agreement with rivals.
        gain: Left-out nats a row over one Gaussian, less a penalty.
        pooled_gain: The same with one shared covariance, and no penalty.
        plain: Whether the clusters are Gaussian and well apart, so that gains can be believed.
        clustered: Whether the gain exceeds its sampling error, so that there are clusters.
    """

    n_clusters: int
    sound: bool
    score: float
    gain: float
    pooled_gain: float
    plain: bool
    clustered: bool


def judge(
    sketch: Sketch, labels: Labels, k: int, sound: bool, rivals: Sequence[Labels]
) -> Standing:
    """Return the standing of a partition of the sketch. `rivals` came from other starts."""
    weights = sketch.rows.weights
    if labels.min() == labels.max():
        return Standing(k, sound and k == 1, 0.0, 0.0, 0.0, False, False)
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
    return Standing(k, bool(sound), score, float(gain), found.gain, bool(plain), gain > n**-0.5)


def prefer(standings: Sequence[Standing], n: float) -> int:
    """Return the highest score, unless plain clusters have a higher gain.

    The score cannot see clusters that differ along a direction of little variance, and it merges
    neighbours when all are far apart. They must win by twice the gain's sampling error.
    """
    best = max(range(len(standings)), key=lambda i: (standings[i].sound, standings[i].score))
    top = standings[best]
    better = [
        index
        for index, other in enumerate(standings)
        if other.sound and other.plain and other.pooled_gain > top.pooled_gain + 2 / n**0.5
    ]
    return max(better, key=lambda index: standings[index].pooled_gain, default=best)


def icl_holds(summary: Summary, standings: Sequence[Standing]) -> bool:
    """Tell whether the noise is isotropic beside the axes that the clusters of most gain need.

    Otherwise each further cluster brings an axis that absorbs correlated noise, and ICL runs away.
    """
    gaining = [standing for standing in standings if standing.sound and standing.gain > 0]
    d = max(gaining, key=lambda standing: standing.gain).n_clusters - 1 if gaining else 0
    rest, noise_dim = summary.spectrum[d:], summary.n_features - d
    # Too few directions of noise look isotropic whatever they hold.
    # With more of them than rows, ICL's price for an axis outweighs what any cluster can gain.
    if np.count_nonzero(rest) < max(d, 3) or noise_dim > summary.total:
        return False
    edge = rest.sum() / noise_dim * (1 + (noise_dim / max(summary.total - d, 1)) ** 0.5) ** 2
    return bool(rest[0] < _EDGE_MARGIN * edge)
