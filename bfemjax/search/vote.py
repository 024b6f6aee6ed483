"""The fourth stage: the candidates vote, unless the answer is evident.

The winner has the highest weighted mean ARI with all the candidates (Fritsch and Ickstadt 2009).
"""

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.partitions import Labels, contingency
from bfemjax.search.context import SearchContext
from bfemjax.search.problem import Candidate, Problem, VoteResult
from bfemjax.search.score import Scores, are_gaussian, are_separated
from bfemjax.search.tuning import TUNING

_MOST_ANSWERS = 3


def vote(
    problem: Problem, context: SearchContext, candidates: list[Candidate], scores: Scores
) -> VoteResult:
    """Return the winner and its alternatives."""
    counts = np.array([candidate.n_clusters for candidate in candidates])
    sound = np.isfinite(scores.scores)
    reason, weights = _weigh(problem, context, candidates, scores)
    supports = scores.agreements @ weights
    ranks = np.zeros(len(candidates))
    for k in np.unique(counts):
        own = _softmax(np.where(counts == k, scores.scores, -np.inf))
        ranks[counts == k] = (scores.agreements @ own - 2 * ~sound)[counts == k]

    # A chain wins a tie, since it is a model already, and chains come first.
    eligible = sound | (weights > 0)
    answers = [int(np.where(eligible, supports.round(9), -np.inf).argmax())]
    if reason in ("vote", "connected") and problem.scored:
        answers = _with_alternatives(answers[0], candidates, scores.agreements, weights, eligible)
    return VoteResult(reason, answers, ranks, supports.clip(0, 1), scores.hard_ratios)


def _weigh(
    problem: Problem, context: SearchContext, candidates: list[Candidate], scores: Scores
) -> tuple[str, Floats]:
    """Return the reason that decides, and each candidate's weight in the vote."""
    pcs = context.sample.pcs
    counts = np.array([candidate.n_clusters for candidate in candidates])
    weights = _softmax(scores.scores)

    n_rows = (pcs.mixed or pcs.rows).weights.sum()
    error = n_rows**-0.5
    prices = np.where(np.isfinite(scores.scores), (counts - 1) * np.log(n_rows) / n_rows, np.inf)
    likeliest = int((scores.hard_ratios - prices).argmax())
    labels = candidates[likeliest].labels
    # Categories are not Gaussian, and have no cuts.
    if pcs.mixed is None:
        connected = _match_connected_groups(context, candidates) & np.isfinite(scores.scores)
        is_alike = scores.agreements[likeliest] > TUNING.same_answer
        if (
            scores.soft_ratios[likeliest] - prices[likeliest] > error
            and (is_alike & (counts <= counts[likeliest]))[connected].all()
            and are_gaussian(pcs.rows.coordinates, labels, pcs.rows.weights)
            and are_separated(pcs.regression, labels)
        ):
            return "gaussian", np.eye(len(counts))[likeliest]
        if connected.any():
            among = _softmax(np.where(connected, scores.scores, -np.inf))
            return "connected", TUNING.evident * among + (1 - TUNING.evident) * weights

    # Slices of a uniform cloud have a log ratio of zero on average, but the best of many has this.
    if scores.hard_ratios[likeliest] - prices[likeliest] > error * np.sqrt(np.log(n_rows)):
        return "vote", weights
    return "none", np.eye(len(counts))[counts.argmin()] if counts.min() == 1 else weights


def _match_connected_groups(
    context: SearchContext, candidates: list[Candidate]
) -> NDArray[np.bool_]:
    """Mark the candidates that equal the connected groups, or unions of them if K is lower."""
    k = min(context.n_connected, max(candidate.n_clusters for candidate in candidates))
    connected = context.trees[0].cut(context.n_connected)[context.places]

    def keeps(labels: Labels) -> bool:
        counts = contingency(connected, labels)
        return bool((counts.max(1) >= TUNING.held * counts.sum(1)).all())

    return np.array([c.n_clusters == k and keeps(c.labels) for c in candidates])


def _softmax(scores: Floats) -> Floats:
    """Turn scores into weights. If every candidate has collapsed, the first gets all."""
    if not np.isfinite(scores).any():
        return np.eye(len(scores))[0]
    odds = np.exp(scores - scores.max())
    return np.asarray(odds / odds.sum())


def _with_alternatives(
    winner: int,
    candidates: list[Candidate],
    agreements: Floats,
    weights: Floats,
    eligible: NDArray[np.bool_],
) -> list[int]:
    """Add the candidates that most raise the mean of each voter's best ARI with some answer.

    Each must have half of the full support. The weights are flattened by a square root, since an
    alternative is for a less likely view.
    """
    eligible = eligible & (agreements @ weights > 0.5)
    weights = np.sqrt(weights) / np.sqrt(weights).sum()
    answers = [winner]
    while len(answers) < _MOST_ANSWERS:
        if trees := [tree for i in answers if (tree := candidates[i].tree) is not None]:
            # All the answers that are made of components share one model of them.
            eligible = eligible & [c.tree is None or c.tree is trees[0] for c in candidates]
        covered = agreements[answers].max(0)
        rises = (np.maximum(agreements, covered) - covered) @ weights
        rises[~eligible | (covered > TUNING.same_answer)] = 0
        if rises.max() < TUNING.worth_showing:
            break
        answers.append(int(rises.argmax()))
    return answers
