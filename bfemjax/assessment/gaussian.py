"""The test against one Gaussian.

Given its covariance, a Gaussian table is as likely under any rotation of its rows that keeps the
mean. So its principal components are a random orthonormal frame, times their deviations. Tables
drawn that way have exactly Y's sample covariance, and nothing has to be estimated, even when
there are more columns than rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.search.evidence import gains_of as left_out_gains
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.sketch import Sketch, in_own_axes
from bfemjax.search.starts import VIEWS, kmeans_on
from bfemjax.search.tuning import TUNING

SIMULATIONS = 39
ROWS = 1024

ALL_AXES = 128
ITERATIONS = 15
# More clusters cost more, and say no more about whether there are any.
MAX_CLUSTERS = 8
_AT_ONCE = 8
# A lead of this many times the range of seven gains is about 13 of their deviations.
_OUT_OF_REACH = 5


def p_value(problem: Problem, x: Floats, rng: np.random.Generator) -> float:
    """Return how often the search gains as much on a Gaussian table as on these distinct rows."""
    x = x - x.mean(0)
    norms, ones = np.einsum("ij,ij->i", x, x), np.ones(len(x))
    x = in_own_axes(Reduced(x, norms, ones, None, None)).coordinates[:, :ALL_AXES]
    return rank_among_likenesses(partial(_best_gains, problem, x), rng)


def rank_among_likenesses(
    gains_of: Callable[[list[int | None]], list[float]], rng: np.random.Generator
) -> float:
    """Return the share of a table's likenesses, itself included, that gain as much as it does."""
    # The table itself goes first, without a seed.
    seeds: list[int | None] = [None, *rng.integers(2**62, size=SIMULATIONS)]
    gains: list[float] = []
    for first in range(0, len(seeds), _AT_ONCE):
        gains += gains_of(seeds[first : first + _AT_ONCE])
        own, *others = gains
        if own > max(others) + _OUT_OF_REACH * (max(others) - min(others)):
            break
    return float(sum(gain >= own for gain in gains) / len(seeds))


def _best_gains(problem: Problem, x: Floats, seeds: list[int | None]) -> list[float]:
    """Search the table of each seed briefly, and return the most that was gained on each."""
    k = min(max(problem.counts[0], 2), MAX_CLUSTERS, len(x))
    sketches, lanes = [], []
    for sketch, starts in in_parallel(partial(_prepare, problem, x, k), seeds):
        table = problem.engine.place_reduced("null", sketch.leading(TUNING.axes), problem.summary)
        lanes += [problem.lane(table, Cell(k), start, max_iter=ITERATIONS) for start in starts]
        sketches += [sketch] * len(starts)
    gains = []
    for sketch, chain in zip(sketches, problem.engine.run(lanes), strict=True):
        split = chain.sound and np.ptp(chain.labels) > 0
        gains.append(left_out_gains(sketch.regression, chain.labels).hard if split else -np.inf)
    return list(np.reshape(gains, (len(seeds), -1)).max(1).tolist())


def _prepare(problem: Problem, x: Floats, k: int, seed: int | None) -> tuple[Sketch, list[Labels]]:
    """Return the sketch and the starts of a table, or with a seed of a Gaussian likeness of it."""
    lengths = np.linalg.norm(x, axis=0)
    # What lies outside these axes is shared out evenly, in the table as in its likenesses.
    outside = max(problem.summary.variances.sum() - lengths @ lengths / len(x), 0)
    if seed is not None:
        x = likeness(x, np.random.default_rng(seed))
    rows = Reduced(x, np.einsum("ij,ij->i", x, x) + outside, np.ones(len(x)), None, None)
    sketch = Sketch.of(rows, problem.summary.variances.sum(), problem.seed)
    return sketch, quick_starts(sketch, k)


def likeness(components: Floats, rng: np.random.Generator) -> Floats:
    """Draw a Gaussian table with exactly the covariance of these principal components."""
    noise = rng.normal(size=components.shape)
    return np.asarray(np.linalg.qr(noise - noise.mean(0))[0] * np.linalg.norm(components, axis=0))


def quick_starts(sketch: Sketch, k: int) -> list[Labels]:
    """Return starts that need no graph, which would cost too much for every simulated table."""
    views = VIEWS["kmeans"](sketch, k), sketch.view(k + 2, 1), VIEWS["flat"](sketch, k)
    return [kmeans_on(sketch, x, k, sketch.seed, runs=1) for x in views]
