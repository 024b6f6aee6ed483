"""Refits on some of the rows, from fresh starts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.engine.threads import in_parallel
from bfemjax.model.density import Density
from bfemjax.search.candidates import cut_trees, part_clusters, sweep_chains
from bfemjax.search.parts import fit_parts
from bfemjax.search.problem import Problem
from bfemjax.search.scene import set_scene
from bfemjax.search.score import score
from bfemjax.search.vote import vote

_FOLDS, _ROUNDS = 3, 4
# A refit's work grows at least as K², so rounds stop once they have fitted this many clusters.
_CLUSTERS = 60


class Refit(NamedTuple):
    """A refit's Gaussians, and the matrix that sums their probabilities into its clusters'."""

    density: Density
    members: Floats


class Likeness(NamedTuple):
    """Each cluster's best Jaccard index in a refit, and its partner among that refit's."""

    jaccard: Floats
    partners: NDArray[np.int64]


def count(k: int, is_large: bool) -> int:
    """Return the number of refits. Those of a large table have many rows, and differ less."""
    return _FOLDS * (1 if is_large else min(_ROUNDS, -(-_CLUSTERS // k)))


def refit(problem: Problem, rng: np.random.Generator, is_large: bool) -> Iterator[Refit | None]:
    """Search afresh on two thirds of some distinct rows, leaving each row out equally often.

    A refit that fails outright is None.
    """
    (k,) = problem.counts
    n = len(problem.rows.weights)
    # A refit needs at least two rows for each cluster.
    size = min(max(n - n // _FOLDS, 2 * k), n)
    problems = []
    for _ in range(count(k, is_large) // _FOLDS):
        order = rng.permutation(n)
        for fold in range(_FOLDS):
            weights = np.zeros(n)
            kept = np.roll(order, fold * n // _FOLDS)[:size]
            weights[kept] = problem.rows.weights[kept]
            rows = replace(problem.rows, weights=weights)
            problems.append(replace(problem, rows=rows, seed=int(rng.integers(2**31))))
    return in_parallel(_search, problems)


def _search(problem: Problem) -> Refit | None:
    """Return the model of the vote's winner. It only has to label rows, so it is not finished."""
    scene = set_scene(problem, lambda *_: None)
    candidates = sweep_chains(problem, scene)
    if problem.allows_parts:
        candidates += cut_trees(problem, scene)
    winner = candidates[vote(problem, scene, candidates, score(scene, candidates)).answers[0]]
    members = np.eye(winner.n_clusters)
    outcome = winner.outcome
    if winner.tree is not None:
        outcome = fit_parts(problem, scene, winner.tree)
        members = members[part_clusters(winner, scene)]
    if outcome is None or not outcome.usable:
        return None
    density = Density(outcome, problem.summary.n_features, concentrations=outcome.concentrations)
    return Refit(density, members)


def likeness(labels: Any, others: Any, weights: Floats, n_clusters: int) -> Likeness:
    """Compare a partition with a refit's partition of the same rows."""
    from scipy.optimize import linear_sum_assignment

    shared = np.bincount(labels * n_clusters + others, weights, n_clusters**2)
    shared = shared.reshape(n_clusters, n_clusters)
    jaccard = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1e-300)
    return Likeness(jaccard.max(1), linear_sum_assignment(jaccard, maximize=True)[1])
