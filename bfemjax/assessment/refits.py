"""Refits on some of the rows, from fresh starts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.search.chains import leader, refine
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch, in_own_axes
from bfemjax.search.starts import propose

_FOLDS = 3
# A large table's refits each have many rows of most clusters, and so differ less among themselves.
_ROUNDS, _ROUNDS_IF_LARGE = 4, 2
# A refit's work grows at least as K², so rounds stop once they have fitted this many clusters.
_CLUSTERS = 60


class Likeness(NamedTuple):
    """Each cluster's best Jaccard index in a refit, and its partner among that refit's."""

    jaccard: Floats
    partners: NDArray[np.int64]


def count(k: int, is_large: bool) -> int:
    """Return the number of refits for a K."""
    return _FOLDS * min(_ROUNDS_IF_LARGE if is_large else _ROUNDS, -(-_CLUSTERS // k))


def refit(
    problem: Problem, rows: Reduced, rng: np.random.Generator, is_large: bool
) -> Iterator[Outcome]:
    """Search afresh on two thirds of some distinct rows, leaving each row out equally often.

    `is_large` says that the rows come from a large table, whose search the refits must follow.
    """
    (k,), n, jobs = problem.counts, len(rows.weights), []
    # A refit needs at least two rows for each cluster.
    size = min(max(n - n // _FOLDS, 2 * k), n)
    for _ in range(count(k, is_large) // _FOLDS):
        order = rng.permutation(n)
        for fold in range(_FOLDS):
            jobs.append((np.roll(order, fold * n // _FOLDS)[:size], int(rng.integers(2**31))))

    def search(job: tuple[NDArray[np.int64], int]) -> Outcome:
        kept, seed = job
        sketch = Sketch(in_own_axes(rows.take(kept)), problem.summary, seed)
        sketch.is_large = is_large
        chains = refine(problem, sketch, propose(problem, sketch))[k]
        return chains[leader(chains)].outcome

    return in_parallel(search, jobs)


def likeness(labels: Any, others: Any, weights: Floats, n_clusters: int) -> Likeness:
    """Compare a partition with a refit's partition of the same rows."""
    from scipy.optimize import linear_sum_assignment

    shared = np.bincount(labels * n_clusters + others, weights, n_clusters**2)
    shared = shared.reshape(n_clusters, n_clusters)
    jaccard = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1e-300)
    return Likeness(jaccard.max(1), linear_sum_assignment(jaccard, maximize=True)[1])
