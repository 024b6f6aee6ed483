"""The fourth stage: which candidate is the answer, and how far the others support it.

The vote's winner has the highest weighted mean ARI with all the candidates (Fritsch and Ickstadt
2009). `_decide` says when the answer is another.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.partitions import Labels, agreement, contingency
from bfemjax.search.context import SearchContext
from bfemjax.search.principal_components import PURSUITS, PrincipalComponents
from bfemjax.search.problem import USUAL_CLUSTERS, Candidate, Problem, VoteResult
from bfemjax.search.score import Scores, are_gaussian, stand_apart
from bfemjax.search.tuning import TUNING

_MOST_ANSWERS = 3
_NEGLIGIBLE = 1e-4


class _Evidence(NamedTuple):
    """Each candidate's hard and soft log-likelihood ratio less its price, in units of √n.

    `pursuit` is what projection pursuit would add to a hard ratio in pure noise.
    """

    hard: Floats
    soft: Floats
    pursuit: Floats


def vote(
    problem: Problem, context: SearchContext, candidates: list[Candidate], scores: Scores
) -> VoteResult:
    """Return the answer and its alternatives."""
    pcs = context.sample.pcs
    counts = scores.counts
    sound = scores.sound
    evidence = _evidence(pcs, candidates, scores)
    ranks, eligible = _rank(pcs, scores, evidence)
    winner = _elect(scores, eligible)
    reason, answer = _decide(context, candidates, scores, evidence, winner)
    # Gaussian clusters that are apart are the distinct groups, and so are those of categories.
    is_counted = pcs.mixed is not None or (reason == "gaussian" and problem.open_range)
    n_distinct = int(counts[answer]) if is_counted else context.n_distinct
    n_distinct = 1 if reason == "none" else n_distinct

    answers = [answer]
    if problem.criterion == "distinct":
        k = max(counts[sound & (counts <= n_distinct)], default=counts.min())
        answers = [answer if counts[answer] == k else _best(ranks, counts == k)]
    elif reason == "none" and counts.min() == 1:
        # The trees of a single cloud have dozens of small groups, which nobody wants to see.
        splits = sound & (counts > 1) & (counts <= USUAL_CLUSTERS)
        answers = [int(counts.argmin())]
        if splits.any():
            answers.append(_elect(scores, splits))
    elif reason != "gaussian" and problem.scored:
        answers = _with_alternatives(answer, candidates, scores)
    return VoteResult(
        reason, int(counts[answer]), answers, n_distinct, ranks, scores.scores, scores.hard_ratios
    )


def support(
    context: SearchContext,
    candidates: list[Candidate],
    verdict: VoteResult,
    source: int,
    labels: Labels,
) -> float | None:
    """Return a fitted partition's weighted mean ARI with the candidates, or None for one cluster.

    The candidate that it was fitted from has no say, so that it cannot support itself.
    """
    scores = np.where(np.arange(len(candidates)) == source, -np.inf, verdict.scores)
    if candidates[source].n_clusters == 1 or not np.isfinite(scores).any():
        return None
    weights = _weights_of(scores)
    voters = np.flatnonzero(weights > _NEGLIGIBLE)
    row_weights = context.sample.pcs.rows.weights
    found = [agreement(labels, candidates[voter].labels, row_weights) for voter in voters]
    return float(np.average(found, weights=weights[voters]).clip(0, 1))


def _rank(
    pcs: PrincipalComponents, scores: Scores, evidence: _Evidence
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return how each candidate does among those of its K, and whether it may win the vote."""
    counts = scores.counts
    sound = scores.sound
    if pcs.mixed is None:
        ranks = np.zeros(len(counts))
        for k in np.unique(counts):
            own = _weights_of(np.where(counts == k, scores.scores, -np.inf))
            ranks[counts == k] = (scores.agreements @ own - 2 * ~sound)[counts == k]
        return ranks, sound
    # Equal answers make islands in a graph, so only the likeliest chains of each K may win. With
    # numbers, those within the ratio's sampling error count as likeliest. With none the likelihood
    # is exact, and it must also pass those of fewer clusters.
    ranks = evidence.soft
    rivals = (counts[:, None] == counts) | ((counts[:, None] > counts) & ~pcs.has_numbers)
    error = float(pcs.has_numbers)
    return ranks, sound & (ranks + error >= np.where(rivals, ranks, -np.inf).max(1))


def _decide(
    context: SearchContext,
    candidates: list[Candidate],
    scores: Scores,
    evidence: _Evidence,
    winner: int,
) -> tuple[str, int]:
    """Return what decides, and the candidate that it takes."""
    pcs = context.sample.pcs
    counts = scores.counts
    hard, soft, pursuit = evidence
    connected = _match_connected_groups(context, candidates) & scores.sound

    likeliest = int(hard.argmax())
    is_alike = scores.agreements[likeliest] > TUNING.same_answer
    splits_a_group = (connected & ~(is_alike & (counts <= counts[likeliest]))).any()
    if soft[likeliest] > 1 and not splits_a_group and _gaussians(pcs, candidates[likeliest]).all():
        return "gaussian", likeliest
    if connected.any():
        return "connected", _elect(scores, connected)

    # A tree can give each column's tail a cluster, so the evidence for any clusters is the chains'.
    is_chain = np.array([candidate.tree is None for candidate in candidates])
    strongest = (hard - pursuit)[is_chain if is_chain.any() else ~is_chain].max()
    # Slices of a uniform cloud have a hard ratio of zero on average, but the best of many has this.
    if strongest > np.sqrt(np.log((pcs.mixed or pcs.rows).weights.sum())):
        return "vote", winner
    if soft[winner] > 1 and (pcs.mixed is not None or _gaussians(pcs, candidates[winner]).any()):
        return "vote", winner
    return "none", winner


def _evidence(pcs: PrincipalComponents, candidates: list[Candidate], scores: Scores) -> _Evidence:
    """Return the evidence for each candidate's clusters.

    Each cluster costs log n nats. A search among all the axes finds half a nat for each in pure
    noise, even with each row left out. The soft ratio of numbers pays that too, since it is never
    far below zero. The hard ratios also compare candidates, so they all have the same price.
    """
    n_rows = (pcs.mixed or pcs.rows).weights.sum()
    n_splits = scores.counts - 1
    prices = np.where(scores.sound, n_splits * np.log(n_rows), np.inf)
    searches = n_splits * len(pcs.variances) / 2 * (pcs.mixed is None)
    is_pursuit = np.array([candidate.name in PURSUITS for candidate in candidates])
    hard = n_rows * scores.hard_ratios - prices
    soft = n_rows * scores.soft_ratios - prices - searches
    unit = np.sqrt(n_rows)
    return _Evidence(hard / unit, soft / unit, searches * is_pursuit / unit)


def _gaussians(pcs: PrincipalComponents, candidate: Candidate) -> NDArray[np.bool_]:
    """Mark the clusters that stand apart, if all are Gaussian."""
    labels = candidate.labels
    if pcs.mixed is not None or not are_gaussian(pcs.rows.coordinates, labels, pcs.rows.weights):
        return np.zeros(candidate.n_clusters, bool)
    return stand_apart(pcs.regression, labels)


def _match_connected_groups(
    context: SearchContext, candidates: list[Candidate]
) -> NDArray[np.bool_]:
    """Mark the candidates that equal the connected groups, or unions of them if K is lower."""
    if context.sample.pcs.mixed is not None:
        return np.zeros(len(candidates), bool)
    k = min(context.n_connected, max(candidate.n_clusters for candidate in candidates))
    connected = context.trees[0].cut(context.n_connected)[context.places]

    def keeps(candidate: Candidate) -> bool:
        counts = contingency(connected, candidate.labels)
        return bool((counts.max(1) >= TUNING.held * counts.sum(1)).all())

    return np.array([candidate.n_clusters == k and keeps(candidate) for candidate in candidates])


def _elect(scores: Scores, eligible: NDArray[np.bool_]) -> int:
    """Return the winner of a vote among the eligible candidates."""
    weights = _weights_of(np.where(eligible, scores.scores, -np.inf))
    return _best(scores.agreements @ weights, eligible)


def _best(values: Floats, eligible: NDArray[np.bool_]) -> int:
    """Return the eligible position of highest value. Chains come first, and so win a tie."""
    return int(np.where(eligible, np.nan_to_num(values.round(9)), -np.inf).argmax())


def _weights_of(scores: Floats) -> Floats:
    """Turn scores into weights. If every candidate has collapsed, the first gets all."""
    if not np.isfinite(scores).any():
        return np.eye(len(scores))[0]
    odds = np.exp(scores - scores.max())
    return np.asarray(odds / odds.sum())


def _with_alternatives(answer: int, candidates: list[Candidate], scores: Scores) -> list[int]:
    """Add the candidates that most raise the mean of each voter's best ARI with some answer.

    Each must have half of the full agreement. The weights are flattened by a square root, since an
    alternative is for a less likely view.
    """
    pairs = scores.agreements
    eligible = scores.sound & (pairs @ _weights_of(scores.scores) > 0.5)
    weights = _weights_of(scores.scores / 2)
    answers = [answer]
    while len(answers) < _MOST_ANSWERS:
        if trees := [tree for i in answers if (tree := candidates[i].tree) is not None]:
            # All the answers that are made of components share one model of them.
            eligible = eligible & [c.tree is None or c.tree is trees[0] for c in candidates]
        covered = pairs[answers].max(0)
        rises = (np.maximum(pairs, covered) - covered) @ weights
        rises[~eligible | (covered > TUNING.same_answer)] = 0
        if rises.max() < TUNING.worth_showing:
            break
        answers.append(int(rises.argmax()))
    return answers
