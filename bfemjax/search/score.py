"""The third stage: one score for every candidate, which is the logarithm of its weight."""

from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels, agreements, by_appearance
from bfemjax.graph.metric import spread_of
from bfemjax.graph.moments import moments_of
from bfemjax.search.candidates import part_clusters
from bfemjax.search.evidence import Gains, gain_with_categories, gains_of
from bfemjax.search.records import Candidate
from bfemjax.search.scene import Scene
from bfemjax.search.sketch import Sketch
from bfemjax.search.tuning import TUNING


class Scores(NamedTuple):
    """Each candidate's score and gains, and the ARI of each pair of candidates."""

    scores: Floats
    hard_gains: Floats
    soft_gains: Floats
    agreements: Floats


def score(scene: Scene, candidates: list[Candidate]) -> Scores:
    """Score every candidate. One with a cluster that has collapsed scores minus infinity."""
    sketch = scene.sample.sketch
    weight_of_information = _weight_of_information(scene)

    def judge(candidate: Candidate) -> tuple[float, float, float]:
        if np.ptp(candidate.labels) == 0:
            return -np.inf, 0, 0
        gains = _gains(sketch, candidate.labels)
        information = scene.graph.information(on_survey(scene, candidate))
        own = merit(sketch, candidate.labels, gains) + weight_of_information * information
        return own if _is_sound(candidate, sketch) else -np.inf, gains.hard, gains.soft

    keys = [(c.n_clusters, c.tree is None, by_appearance(c.labels).tobytes()) for c in candidates]
    distinct = dict(zip(keys, candidates, strict=True))
    judged = dict(zip(distinct, sketch.each(judge, list(distinct.values())), strict=True))
    scores, hard, soft = np.array([judged[key] for key in keys]).T

    pairs = agreements([candidate.labels for candidate in candidates], sketch.rows.weights)
    counts = np.array([candidate.n_clusters for candidate in candidates])
    rivals = (counts[:, None] == counts) & ~np.eye(len(counts), dtype=bool)
    agreement = (pairs * rivals).sum(1) / np.maximum(rivals.sum(1), 1)
    # The trees are one proposal from several seeds, so they share the weight of one start.
    shared = np.log(len(scene.trees)) * np.array([c.tree is not None for c in candidates])
    return Scores(scores + TUNING.agreement * agreement - shared, hard, soft, pairs)


def _weight_of_information(scene: Scene) -> float:
    """Return the weight of the KL term. It misleads where slicing a cluster costs few links.

    That is so where the rows spread over few axes, and with categories.
    """
    if scene.sample.sketch.mixed is not None:
        return 0
    spread = spread_of(scene.x, scene.survey.sketch.rows.weights)
    return spread**2 * min(len(scene.x) / TUNING.trusted_rows, 1)


def merit(sketch: Sketch, labels: Labels, gains: Gains | None = None) -> float:
    """Return the part of the score that a partition of the sample has by itself."""
    if np.ptp(labels) == 0:
        return -np.inf
    hard, _, dim = gains or _gains(sketch, labels)
    cohesion = np.mean([graph.cohesion(labels) for graph in sketch.graphs.values()])
    per_axis = min(hard / dim, 1)
    whole = np.sign(hard) * np.log1p(abs(hard))
    return float(TUNING.cohesion * cohesion + TUNING.gain_per_axis * per_axis + TUNING.gain * whole)


def _gains(sketch: Sketch, labels: Labels) -> Gains:
    if sketch.mixed is None:
        return gains_of(sketch.regression, labels)
    gain = gain_with_categories(sketch.mixed, labels)
    return Gains(gain, gain, len(np.unique(labels)) - 1)


def _is_sound(candidate: Candidate, sketch: Sketch) -> bool:
    """Tell whether no cluster has collapsed. One of a lone row would pass for a smaller K."""
    if candidate.outcome is None:
        return True
    sizes = np.bincount(candidate.labels, sketch.rows.weights, candidate.n_clusters)
    return bool(candidate.outcome.sound and sizes.min() > 1.5 * sketch.rows.weights.min())


def on_survey(scene: Scene, candidate: Candidate) -> Labels:
    """Return a candidate's partition of the survey. Past the sample, a chain's rows go by means."""
    if candidate.tree is not None:
        return part_clusters(candidate, scene)[candidate.tree.parts]
    if scene.sample is scene.survey:
        return candidate.labels
    present, labels = np.unique(candidate.labels, return_inverse=True)
    x = scene.x[:, : TUNING.axes]
    pulls, offsets = moments_of(
        x[scene.places], scene.sample.sketch.rows.weights, labels
    ).linear_rule()
    extended = present[(x @ pulls + offsets).argmax(1)]
    extended[scene.places] = candidate.labels
    return np.asarray(extended)
