"""The test for a table with categories: against one Gaussian, beside columns that are shuffled."""

from dataclasses import replace
from functools import partial

import numpy as np

from bfemjax.assessment import gaussian
from bfemjax.basics.blocks import leading_axes
from bfemjax.basics.levels import Levels
from bfemjax.engine.sampling import Rows
from bfemjax.search.evidence import gain_with_categories
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.survey import take_survey


def p_value(problem: Problem, rng: np.random.Generator) -> float:
    """Return how often the search gains as much on a table whose columns have no clusters."""
    # Equal answers are common, and are evidence, so each distinct row has its copies back.
    copies = np.maximum(problem.rows.weights / np.median(problem.rows.weights), 1).round()
    index = rng.permutation(np.arange(len(copies)).repeat(copies.astype(int)))[: gaussian.ROWS]
    rows = problem.rows.take(index)
    x = rows.values - rows.values.mean(0)
    x = x @ leading_axes(x, gaussian.ALL_AXES) if x.any() else x[:, :0]
    rows = replace(rows, values=x, weights=np.ones(len(x)))
    return gaussian.rank_among_likenesses(partial(_best_gains, problem, rows), rng)


def _best_gains(problem: Problem, rows: Rows, seeds: list[int | None]) -> list[float]:
    """Search the table of each seed briefly, and return the most that was gained on each."""
    engine, gains = problem.engine, []
    for seed in seeds:
        drawn = rows if seed is None else _likeness(rows, np.random.default_rng(seed))
        own = replace(problem, rows=drawn, summary=engine.summarize(drawn, False))
        survey = take_survey(own, len(drawn.weights))
        k = min(max(problem.counts[0], 2), gaussian.MAX_CLUSTERS, len(survey.sources))
        table = engine.place_reduced("null", survey.given, own.summary)
        lanes = [
            own.lane(table, Cell(k), start, max_iter=gaussian.ITERATIONS)
            for start in gaussian.quick_starts(survey.sketch, k)
        ]
        found = (chain.labels for chain in engine.run(lanes) if np.ptp(chain.labels))
        gains.append(
            max((gain_with_categories(survey.given, labels) for labels in found), default=0.0)
        )
    return gains


def _likeness(rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw Gaussian numbers, and shuffle each category column by itself."""
    levels = rows.levels
    assert levels is not None
    columns = np.split(levels.indicators, levels.firsts[1:], axis=1)
    shuffled = Levels(np.hstack([rng.permutation(column) for column in columns]), levels.columns)
    return replace(rows, values=gaussian.likeness(rows.values, rng), levels=shuffled)
