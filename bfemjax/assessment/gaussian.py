"""The test against one Gaussian.

Given its covariance, a Gaussian table is as likely under any rotation of its rows that keeps the
mean. So its principal components are a random orthonormal frame, times their deviations. Tables
drawn that way have exactly Y's sample covariance, and nothing has to be estimated, even when
there are more columns than rows.
"""

import numpy as np

from bfemjax.engine.kmeans import Labels
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.search.evidence import weigh
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.sketch import AXES, Sketch, in_own_axes
from bfemjax.search.starts import STARTS, Order, kmeans_on

SIMULATIONS = 39
ROWS = 1024

_ALL_AXES = 128
_ITERATIONS = 15
# More clusters cost more, and say no more about whether there are any.
_MAX_CLUSTERS = 8
_AT_ONCE = 8


def p_value(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> float:
    """Return how often the search gains as much on a Gaussian table as on these distinct rows."""
    x = x - x.mean(0)
    norms, ones = np.einsum("ij,ij->i", x, x), np.ones(len(x))
    x = in_own_axes(Reduced(x, norms, ones, None, None)).coordinates[:, :_ALL_AXES]
    k = min(max(problem.counts[0], 2), _MAX_CLUSTERS, len(x))
    lengths = np.linalg.norm(x, axis=0)
    # What lies outside these axes is shared out evenly, in the table as in its likenesses.
    outside = max(problem.summary.variances.sum() - lengths @ lengths / len(x), 0)

    def prepare(seed: int | None) -> tuple[Sketch, list[Labels]]:
        table = x
        if seed is not None:
            noise = np.random.default_rng(seed).normal(size=x.shape)
            table = np.linalg.qr(noise - noise.mean(0))[0] * lengths
        rows = Reduced(table, np.einsum("ij,ij->i", table, table) + outside, ones, None, None)
        sketch = Sketch(rows, problem.summary, problem.seed)
        return sketch, _starts(sketch, Order(k, k, problem.seed))

    seeds, gains = [None, *rng.integers(2**62, size=SIMULATIONS)], []
    for first in range(0, len(seeds), _AT_ONCE):
        sketches, lanes = [], []
        for sketch, starts in in_parallel(prepare, seeds[first : first + _AT_ONCE]):
            table = problem.engine.place_reduced("null", sketch.leading(AXES), problem.summary)
            cell = Cell(k)
            lanes += [problem.lane(table, cell, start, max_iter=_ITERATIONS) for start in starts]
            sketches += [sketch] * len(starts)
        for sketch, chain in zip(sketches, problem.engine.run(lanes), strict=True):
            split = chain.sound and chain.labels.any()
            gains.append(weigh(sketch.regression, chain.labels, len(x)).gain if split else -np.inf)
    best = np.reshape(gains, (len(seeds), -1)).max(1)
    return float((best >= best[0]).mean())


def _starts(sketch: Sketch, order: Order) -> list[Labels]:
    """Return starts that need no graph, which would cost too much for every simulated table."""
    whitened = kmeans_on(sketch, sketch.view(order.k + 2, 1), order)
    return [STARTS["kmeans"](sketch, order), whitened, STARTS["flat"](sketch, order)]
