"""Refits on some of the rows, from fresh starts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.core import Config
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.metric import WIDTH
from bfemjax.model.density import Density
from bfemjax.search import cuts, parts
from bfemjax.search.chains import leader, refine
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch
from bfemjax.search.starts import propose
from bfemjax.search.survey import density_of_chain, take_survey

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


def count(k: int, by_parts: bool) -> int:
    """Return the number of refits. Those by parts have many rows, and differ less."""
    return _FOLDS * (1 if by_parts else min(_ROUNDS, -(-_CLUSTERS // k)))


def refit(problem: Problem, rng: np.random.Generator, by_parts: bool) -> Iterator[Refit | None]:
    """Search afresh on two thirds of some distinct rows, leaving each row out equally often.

    A refit that fails outright is None.
    """
    sketch = take_survey(problem, len(problem.rows.weights)).sketch
    (k,), n, jobs = problem.counts, len(sketch.order), []
    # A refit needs at least two rows for each cluster.
    size = min(max(n - n // _FOLDS, 2 * k), n)
    for _ in range(count(k, by_parts) // _FOLDS):
        order = rng.permutation(n)
        for fold in range(_FOLDS):
            jobs.append((np.roll(order, fold * n // _FOLDS)[:size], int(rng.integers(2**31))))

    def search(job: tuple[NDArray[np.int64], int]) -> Refit | None:
        kept, seed = job
        if by_parts:
            return _by_parts(problem, sketch.rows.take(kept), seed)
        return _by_chains(problem, sketch.thinned(kept, problem.joint.summary, seed))

    return in_parallel(search, jobs)


def _by_chains(problem: Problem, sketch: Sketch) -> Refit | None:
    (k,) = problem.counts
    chains = refine(problem, sketch, propose(problem, sketch))[k]
    best = chains[leader(chains)].outcome
    return Refit(density_of_chain(best, problem.summary), np.eye(k)) if best.usable else None


def _by_parts(problem: Problem, rows: Reduced, seed: int) -> Refit:
    """Grow a tree. Its parts only have to label rows, so their moments stand in for a chain."""
    (k,), rows = problem.counts, rows.leading(WIDTH)
    tree = parts.group(rows, parts.first_parts(rows, seed), seed, k).tree
    fine = replace(problem, config=parts.CONFIG)
    groups = cuts.Groups.of(rows, tree.parts, rows.basis)
    model = cuts.as_gaussians(fine, cuts.fisher_step(fine, groups, tree.cuts[-1]), Config.model)
    cut = tree.cuts[min(k, len(tree.cuts)) - 1]
    return Refit(Density(model, problem.summary.n_features), np.eye(k)[cut])


def likeness(labels: Any, others: Any, weights: Floats, n_clusters: int) -> Likeness:
    """Compare a partition with a refit's partition of the same rows."""
    from scipy.optimize import linear_sum_assignment

    shared = np.bincount(labels * n_clusters + others, weights, n_clusters**2)
    shared = shared.reshape(n_clusters, n_clusters)
    jaccard = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1e-300)
    return Likeness(jaccard.max(1), linear_sum_assignment(jaccard, maximize=True)[1])
