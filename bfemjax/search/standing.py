"""What a partition of the sketch has going for it."""

from collections.abc import Sequence

import numpy as np

from bfemjax.engine.kmeans import Labels, renumber
from bfemjax.engine.lanes import Outcome
from bfemjax.search.evidence import PLAIN_GAP, Evidence, agreement, contingency, is_gaussian, weigh
from bfemjax.search.records import Standing
from bfemjax.search.sketch import AXES, Sketch

# The weights of the gain, the agreement and the islands, beside a cohesion of weight one.
_GAIN, _AGREEMENT, _ISLANDS = 0.7, 0.5, 0.3
_PLAIN_ROWS = 5


def judge_all(
    sketch: Sketch, outcomes: Sequence[Outcome], partitions: Sequence[Labels]
) -> list[Standing]:
    """Judge chains by their partitions of the sketch. Equal ones get exactly one standing."""
    jobs = [
        (renumber(labels), len(outcome.sizes), outcome.sound)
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
    """Add to a score how well the partitions from other starts agree with this one.

    On a large table they have no say: there the graph is a better witness than they are.
    """
    if not rivals or sketch.is_large or labels.min() == labels.max():
        return standing
    agreed = np.mean([agreement(labels, rival, sketch.rows.weights) for rival in rivals])
    return standing._replace(score=standing.score + _AGREEMENT * float(agreed))


def _judge(sketch: Sketch, labels: Labels, k: int, sound: bool) -> Standing:
    weights = sketch.rows.weights
    if labels.min() == labels.max():
        return Standing(sound and k == 1)
    n, found = weights.sum(), weigh(sketch.regression, labels, weights.sum())
    score = _score(sketch, labels, k, found)
    price = (k - 1) * np.log(n) / n
    gain = max(found.gain, found.own_gain - price * found.dim * (found.dim + 1) / 4) - price
    smallest = np.bincount(labels, weights, k).min()
    plain = (
        found.gap > PLAIN_GAP
        and smallest >= _PLAIN_ROWS
        and is_gaussian(sketch.rows.coordinates[:, :AXES], labels, weights)
    )
    # A cluster of one row would let a partition pass for one with a smaller K.
    sound = sound and smallest > 1.5 * min(weights.min(), 1)
    return Standing(bool(sound), score, float(gain), found.gain, n**-0.5, bool(plain))


def _score(sketch: Sketch, labels: Labels, k: int, evidence: Evidence) -> float:
    score = sketch.cohesion(labels)
    if sketch.is_large:
        tree = sketch.tree
        # The gain for each axis falls with K, which guards against cutting a cloud in parts. Up
        # to the number of distinct groups that guard is not needed, so all get those groups' gain.
        if k <= tree.n_distinct:
            evidence = sketch.distinct_evidence
        # Every island counts the same, since cohesion hardly notices a small one.
        homes = contingency(tree.cut(tree.n_islands), labels).argmax(1)
        score += _ISLANDS * (len(np.unique(homes)) / tree.n_islands - 1)
    return score + _GAIN * min(evidence.gain / evidence.dim, 1)
