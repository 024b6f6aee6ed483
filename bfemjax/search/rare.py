"""Groups too small to show in a sample, sought among all the rows."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import GROUP_ROWS, Floats, row_blocks
from bfemjax.engine.summary import Summary
from bfemjax.engine.threads import in_parallel
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch, draw_sketch

_STRANGE_ROWS = 1024


def find_rare(problem: Problem, survey: Sketch) -> NDArray[np.bool_]:
    """Mark some rows of each group that the survey's communities do not account for.

    The strangest rows are grouped on their own. Most are the tails of larger groups.
    """
    rows, rare = problem.rows, np.zeros(len(problem.rows.weights), bool)
    own = _strangeness(problem, survey)
    everyone = problem.engine.join(own)[0]
    cutoff = np.partition(everyone, -_STRANGE_ROWS - 1)[-_STRANGE_ROWS - 1]
    if np.count_nonzero(everyone > cutoff) < GROUP_ROWS:
        return rare
    strange = replace(rows, weights=(own > cutoff) * 1.0, known=None)
    sketch = draw_sketch(replace(problem, rows=strange), _STRANGE_ROWS)
    if len(sketch.sources) < GROUP_ROWS:
        return rare
    groups = sketch.tree.cut(sketch.tree.n_distinct)[sketch.inverse]
    excess, taken = sketch.sample.pick(own) - cutoff, np.zeros(len(groups), bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        # A tail is densest where it was cut off. A group lies clear of that point.
        lower, upper = np.quantile(excess[members], [0.25, 0.75])
        if lower > upper - lower:
            taken[members[: 2 * GROUP_ROWS]] = True
    rare[sketch.sample.index] = taken[sketch.sample.mine]
    return rare


def _strangeness(problem: Problem, survey: Sketch) -> Floats:
    """Return each row's distance from the nearest community, over that community's own radius."""
    summary, rows = problem.summary, problem.rows
    centers, spreads = _cores(summary, survey)
    lengths = np.einsum("ij,ij->i", centers, centers)
    spreads = np.maximum(spreads, 1e-9 * summary.variances.sum())

    def visit(block: slice) -> Floats:
        with np.errstate(all="ignore"):
            values = summary.standardize(rows.values[block])
            squares = np.einsum("ij,ij->i", values, values)[:, None] - 2 * values @ centers.T
            squares += lengths
            return np.sqrt(np.maximum(squares.min(1), 0) / spreads[squares.argmin(1)])

    blocks = row_blocks(len(rows.weights), max(centers.shape))
    return np.where(rows.weights > 0, np.concatenate(list(in_parallel(visit, blocks))), 0)


def _cores(summary: Summary, survey: Sketch) -> tuple[Floats, Floats]:
    """Return the centre and the squared radius of each community that is not itself rare.

    Both come from its inner half, since the few sampled rows of a rare group end up in one.
    """
    communities = survey.tree.cuts[-1]
    sizes, centers, spreads = np.bincount(communities), [], []
    for community in np.flatnonzero(sizes >= min(GROUP_ROWS, sizes.max())):
        own = summary.standardize(survey.originals(communities == community).values)
        squares = ((own - own.mean(0)) ** 2).sum(1)
        centers.append(own[squares <= np.median(squares)].mean(0))
        spreads.append(np.median(((own - centers[-1]) ** 2).sum(1)))
    return np.array(centers), np.array(spreads)
