"""Groups too small to show in a sample, sought among all the rows."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import GROUP_ROWS, Floats, row_blocks, squared_distances
from bfemjax.basics.partitions import Labels
from bfemjax.engine.placement import Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.tree import grow_tree
from bfemjax.search.problem import Problem
from bfemjax.search.survey import take_survey

STRANGE_ROWS = 1024


def find_rare(problem: Problem, sample: Reduced, parts: Labels) -> NDArray[np.bool_]:
    """Mark some rows of each group that a sample's parts do not account for.

    The strangest rows are grouped on their own. Most are the tails of larger groups.
    """
    rows = problem.rows
    rare = np.zeros(len(problem.rows.weights), bool)
    own = _strangeness(problem, sample, parts)
    everyone = problem.engine.join(own)[0]
    cutoff = np.partition(everyone, -STRANGE_ROWS - 1)[-STRANGE_ROWS - 1]
    if np.count_nonzero(everyone > cutoff) < GROUP_ROWS:
        return rare
    strange = replace(rows, weights=(own > cutoff) * 1.0, known=None)
    survey = take_survey(replace(problem, rows=strange), STRANGE_ROWS)
    if len(survey.sources) < GROUP_ROWS:
        return rare
    x, _, weights, *_ = survey.sketch.rows
    tree = grow_tree(x, weights, survey.sketch.graphs["angles"], seed=0)
    groups = tree.cut(tree.n_distinct)[survey.inverse]
    excess = survey.drawn.pick(own) - cutoff
    taken = np.zeros(len(groups), bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        # A tail is densest where it was cut off. A group lies clear of that point.
        lower, upper = np.quantile(excess[members], [0.25, 0.75])
        if lower > upper - lower:
            taken[members[: 2 * GROUP_ROWS]] = True
    rare[survey.drawn.index] = taken[survey.drawn.mine]
    return rare


def _strangeness(problem: Problem, sample: Reduced, parts: Labels) -> Floats:
    """Return each row's distance from the nearest part, over that part's own radius."""
    summary = problem.summary
    rows = problem.rows
    centers, spreads = _cores(sample, parts)
    centers, spreads = centers @ sample.basis.T, np.maximum(spreads, 1e-9 * summary.variances.sum())  # type: ignore[union-attr]

    def visit(block: slice) -> Floats:
        with np.errstate(all="ignore"):
            squares = squared_distances(summary.standardize(rows.values[block]), centers)
            return np.sqrt(squares.min(1) / spreads[squares.argmin(1)])

    blocks = row_blocks(len(rows.weights), max(centers.shape))
    return np.where(rows.weights > 0, np.concatenate(list(in_parallel(visit, blocks))), 0)


def _cores(sample: Reduced, parts: Labels) -> tuple[Floats, Floats]:
    """Return the centre and the squared radius of each part that is not itself rare.

    Both come from its inner half, since the few sampled rows of a rare group end up in one.
    """
    sizes = np.bincount(parts)
    centers = []
    spreads = []
    for part in np.flatnonzero(sizes >= min(GROUP_ROWS, sizes.max())):
        x = sample.coordinates[parts == part]
        norms = sample.norms[parts == part]
        squares = norms - 2 * x @ x.mean(0)
        center = x[squares <= np.median(squares)].mean(0)
        centers.append(center)
        spreads.append(np.median(norms - 2 * x @ center) + center @ center)
    return np.array(centers), np.array(spreads)
