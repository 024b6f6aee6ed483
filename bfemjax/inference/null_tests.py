"""The test against one Gaussian.

Given its covariance, a Gaussian table is as likely under any rotation of its rows that keeps the
mean. So its principal components are a random orthonormal frame, times their deviations. Tables
drawn that way have exactly Y's sample covariance, and nothing has to be estimated, even when
there are more columns than rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bfemjax.numerics.arrays import Floats, Levels, leading_axes
from bfemjax.numerics.partitions import Labels
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.placement import ProjectedRows
from bfemjax.runtime.tables import Rows
from bfemjax.search.candidates import VIEWS, kmeans_on
from bfemjax.search.principal_components import PrincipalComponents, in_own_axes
from bfemjax.search.problem import ModelSpec, Problem
from bfemjax.search.score import log_ratios_of, log_ratios_with_categories
from bfemjax.search.subsample import draw_subsample
from bfemjax.search.tuning import TUNING

SIMULATIONS = 39
ROWS = 1024

ALL_AXES = 128
ITERATIONS = 15
# More clusters cost more, and say no more about whether there are any.
MAX_CLUSTERS = 8
_AT_ONCE = 8
# A lead of this many times the range of seven statistics is about 13 of their deviations.
_OUT_OF_REACH = 5


def gaussian_p_value(problem: Problem, x: Floats, rng: np.random.Generator) -> float:
    """Return how often a Gaussian table is as clustered as these distinct rows."""
    x = x - x.mean(0)
    norms = np.einsum("ij,ij->i", x, x)
    ones = np.ones(len(x))
    x = in_own_axes(ProjectedRows(x, norms, ones, None, None)).coordinates[:, :ALL_AXES]
    return _rank_among_replicates(partial(_gaussian_statistics, problem, x), rng)


def _rank_among_replicates(
    statistics_of: Callable[[list[int | None]], list[float]], rng: np.random.Generator
) -> float:
    """Return the share of null replicates, and the table itself, that reach its statistic."""
    # The table itself goes first, without a seed.
    seeds: list[int | None] = [None, *rng.integers(2**62, size=SIMULATIONS)]
    statistics: list[float] = []
    for first in range(0, len(seeds), _AT_ONCE):
        statistics += statistics_of(seeds[first : first + _AT_ONCE])
        own, *others = statistics
        if own > max(others) + _OUT_OF_REACH * (max(others) - min(others)):
            break
    return float(sum(statistic >= own for statistic in statistics) / len(seeds))


def _gaussian_statistics(problem: Problem, x: Floats, seeds: list[int | None]) -> list[float]:
    """Search the table of each seed briefly, and return each one's highest log-likelihood ratio."""
    k = min(max(problem.counts[0], 2), MAX_CLUSTERS, len(x))
    all_pcs = []
    chains = []
    for pcs, starts in in_parallel(partial(_prepare, problem, x, k), seeds):
        table = problem.runtime.place_projected("null", pcs.leading(TUNING.axes), problem.summary)
        chains += [
            problem.chain(table, ModelSpec(k), start, max_iter=ITERATIONS) for start in starts
        ]
        all_pcs += [pcs] * len(starts)
    statistics = []
    for pcs, outcome in zip(all_pcs, problem.runtime.run(chains), strict=True):
        split = outcome.sound and np.ptp(outcome.labels) > 0
        statistics.append(log_ratios_of(pcs.regression, outcome.labels).hard if split else -np.inf)
    return list(np.reshape(statistics, (len(seeds), -1)).max(1).tolist())


def _prepare(
    problem: Problem, x: Floats, k: int, seed: int | None
) -> tuple[PrincipalComponents, list[Labels]]:
    """Return the principal components and starts of a table, or with a seed of a null replicate."""
    lengths = np.linalg.norm(x, axis=0)
    # What lies outside these axes is shared out evenly, in the table as in its replicates.
    outside = max(problem.summary.variances.sum() - lengths @ lengths / len(x), 0)
    if seed is not None:
        x = gaussian_replicate(x, np.random.default_rng(seed))
    rows = ProjectedRows(x, np.einsum("ij,ij->i", x, x) + outside, np.ones(len(x)), None, None)
    pcs = PrincipalComponents.of(rows, problem.summary.variances.sum(), problem.seed)
    return pcs, quick_starts(pcs, k)


def gaussian_replicate(components: Floats, rng: np.random.Generator) -> Floats:
    """Draw a Gaussian table with exactly the covariance of these principal components."""
    noise = rng.normal(size=components.shape)
    return np.asarray(np.linalg.qr(noise - noise.mean(0))[0] * np.linalg.norm(components, axis=0))


def quick_starts(pcs: PrincipalComponents, k: int) -> list[Labels]:
    """Return starts that need no graph, which would cost too much for every simulated table."""
    views = VIEWS["kmeans"](pcs, k), pcs.view(k + 2, 1), VIEWS["flat"](pcs, k)
    return [kmeans_on(pcs, x, k, pcs.seed, runs=1) for x in views]


def shuffled_p_value(problem: Problem, rng: np.random.Generator) -> float:
    """Return how often Gaussian numbers beside shuffled categories are this clustered."""
    # Equal answers are common, and are evidence, so each distinct row has its copies back.
    copies = np.maximum(problem.rows.weights / np.median(problem.rows.weights), 1).round()
    index = rng.permutation(np.arange(len(copies)).repeat(copies.astype(int)))[:ROWS]
    rows = problem.rows.take(index)
    x = rows.values - rows.values.mean(0)
    x = x @ leading_axes(x, ALL_AXES) if x.any() else x[:, :0]
    rows = replace(rows, values=x, weights=np.ones(len(x)))
    return _rank_among_replicates(partial(_shuffled_statistics, problem, rows), rng)


def _shuffled_statistics(problem: Problem, rows: Rows, seeds: list[int | None]) -> list[float]:
    """Search the table of each seed briefly, and return each one's highest log-likelihood ratio."""
    runtime = problem.runtime
    statistics = []
    for seed in seeds:
        drawn = rows if seed is None else _shuffled_replicate(rows, np.random.default_rng(seed))
        own = replace(problem, rows=drawn, summary=runtime.summarize(drawn, False))
        subsample = draw_subsample(own, len(drawn.weights))
        k = min(max(problem.counts[0], 2), MAX_CLUSTERS, len(subsample.sources))
        table = runtime.place_projected("null", subsample.given, own.summary)
        chains = [
            own.chain(table, ModelSpec(k), start, max_iter=ITERATIONS)
            for start in quick_starts(subsample.pcs, k)
        ]
        found = (outcome.labels for outcome in runtime.run(chains) if np.ptp(outcome.labels))
        ratios = (log_ratios_with_categories(subsample.given, labels).hard for labels in found)
        statistics.append(max(ratios, default=0.0))
    return statistics


def _shuffled_replicate(rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw Gaussian numbers, and shuffle each category column by itself."""
    levels = rows.levels
    assert levels is not None
    columns = np.split(levels.indicators, levels.firsts[1:], axis=1)
    shuffled = Levels(np.hstack([rng.permutation(column) for column in columns]), levels.columns)
    return replace(rows, values=gaussian_replicate(rows.values, rng), levels=shuffled)
