"""What a partition of the sketch has going for it."""

from collections.abc import Sequence

import numpy as np

from bfemjax.basics.partitions import Labels, agreement, by_appearance
from bfemjax.engine.lanes import Outcome
from bfemjax.graph.tree import AXES
from bfemjax.search.evidence import PLAIN_GAP, Evidence, gain_with_categories, is_gaussian, weigh
from bfemjax.search.records import Standing
from bfemjax.search.sketch import Sketch

# The weights of the gain and the agreement, beside a cohesion of weight one.
_GAIN, _AGREEMENT = 0.7, 0.5
_PLAIN_ROWS = 5


def judge_all(
    sketch: Sketch, outcomes: Sequence[Outcome], partitions: Sequence[Labels]
) -> list[Standing]:
    """Judge chains by their partitions of the sketch. Equal ones get exactly one standing."""
    jobs = [
        (by_appearance(labels), len(outcome.sizes), outcome.sound)
        for outcome, labels in zip(outcomes, partitions, strict=True)
    ]
    keys = [(labels.tobytes(), k, sound) for labels, k, sound in jobs]
    distinct = dict(zip(keys, jobs, strict=True))
    standings = sketch.each(lambda job: _judge(sketch, *job), list(distinct.values()))
    judged = dict(zip(distinct, standings, strict=True))
    return [judged[key] for key in keys]


def with_agreement(
    sketch: Sketch, standing: Standing, labels: Labels, rivals: Sequence[Labels]
) -> Standing:
    """Add to a score how well the partitions from other starts agree with this one."""
    if not rivals or labels.min() == labels.max():
        return standing
    agreed = np.mean([agreement(labels, rival, sketch.rows.weights) for rival in rivals])
    return standing._replace(score=standing.score + _AGREEMENT * float(agreed))


def _judge(sketch: Sketch, labels: Labels, k: int, sound: bool) -> Standing:
    weights = sketch.rows.weights
    if labels.min() == labels.max():
        return Standing(sound and k == 1)
    n = weights.sum()
    if sketch.mixed is None:
        found = weigh(sketch.regression, labels, n)
    else:
        # No gap is measured: categories are never plain, since they are not Gaussian.
        gain = gain_with_categories(sketch.mixed, labels)
        found = Evidence(gain, own_gain=-np.inf, gap=0, dim=k - 1)
    cohesion = float(np.mean([graph.cohesion(labels) for graph in sketch.graphs.values()]))
    score = float(cohesion + _GAIN * min(found.gain / found.dim, 1))
    price = (k - 1) * np.log(n) / n
    gain = max(found.gain, found.own_gain - price * found.dim * (found.dim + 1) / 4) - price
    smallest = np.bincount(labels, weights, k).min()
    # A cluster of one row would let a partition pass for one with a smaller K.
    sound = sound and smallest > 1.5 * min(weights.min(), 1)
    plain = smallest >= _PLAIN_ROWS and is_plain(sketch, labels, found)
    return Standing(bool(sound), score, float(gain), found.gain, n**-0.5, bool(plain), cohesion)


def is_plain(sketch: Sketch, labels: Labels, evidence: Evidence) -> bool:
    """Tell whether clusters are Gaussian and well apart, so that their gain can be believed."""
    x, _, weights, *_ = sketch.rows
    return evidence.gap > PLAIN_GAP and is_gaussian(x[:, :AXES], labels, weights)
