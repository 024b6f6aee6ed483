"""The survey: a large sample with its rare groups, which says what K are worth trying."""

from dataclasses import replace

import numpy as np

from bfemjax.core.loop import exceeds_fisher
from bfemjax.search.evidence import count_axes
from bfemjax.search.problem import Problem
from bfemjax.search.rare import find_rare
from bfemjax.search.sketch import AXES, ROWS_PER_CLUSTER, Sketch, draw_sketch

_ROWS = 8192
_CUTS = 12
# Past the usual range, each K that is tried is about this many times the last.
_STEP = 1.5
# A limit on d is a multiple of this, so that like tables share their programs.
_AXIS_STEP = 8


def take_survey(problem: Problem) -> Sketch:
    """Sample the rows, and add those of any group that is too rare to show in the sample."""
    size = max(_ROWS, ROWS_PER_CLUSTER * problem.counts[-1])
    survey = draw_sketch(problem, size)
    if survey.complete:
        return survey
    rare = find_rare(problem, survey)
    return draw_sketch(problem, size, rare) if problem.engine.total(rare.sum()) else survey


def widen(problem: Problem, survey: Sketch) -> Problem:
    """Fit a range of K that the user left open to the number of distinct groups."""
    if not problem.open_range:
        return problem
    first, last, most = problem.counts[0], problem.counts[-1], survey.tree.n_distinct
    if problem.criterion == "distinct":
        counts = set(_ladder(first, max(most, first), _CUTS))
    else:
        found = {most, survey.tree.n_islands, survey.n_gaussians}
        if (most := max(found)) <= last:
            return problem
        steps = int(np.ceil(np.log(most / last) / np.log(_STEP)))
        counts = {*problem.counts, *_ladder(last, most, steps + 1), *found}
    wider = replace(problem, counts=tuple(k for k in sorted(counts) if k >= first))
    rows = problem.rows
    problem.engine.admit(rows.values, len(rows.weights), wider.counts, problem.config)
    return wider


def drop_idle_axes(problem: Problem, survey: Sketch) -> Problem:
    """Limit d to the axes along which the survey's groups differ, since an iteration costs K d²."""
    config = problem.config
    fixed = config.latent_dim or problem.exact or exceeds_fisher(config)
    if fixed or not survey.is_large or problem.counts[-1] - 1 <= AXES:
        return problem
    needed = count_axes(survey.regression, survey.tree.cuts[-1])
    latent_dim = max(-(-needed // _AXIS_STEP) * _AXIS_STEP, AXES)
    return replace(problem, config=replace(config, latent_dim=latent_dim))


def _ladder(low: int, high: int, count: int) -> list[int]:
    """Return up to `count` whole numbers from `low` to `high`, in even ratios where they can be."""
    rungs = [low]
    while rungs[-1] < high:
        ratio = (high / rungs[-1]) ** (1 / (count - len(rungs)))
        rungs.append(max(round(rungs[-1] * ratio), rungs[-1] + 1))
    return rungs
