"""The survey: up to 32,768 of the table's rows, each observation once, in the leading axes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, distinct_rows, some_of_each
from bfemjax.basics.partitions import Labels
from bfemjax.engine.placement import REDUCED_AXES, Reduced, project_rows, reduce
from bfemjax.engine.sampling import Sample
from bfemjax.engine.summary import Summary
from bfemjax.search import recording
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch, in_own_axes
from bfemjax.search.tuning import TUNING


class Survey(NamedTuple):
    """Some of the table's rows, ready to be searched.

    Attributes:
        sketch: The rows as the search sees them: jittered, and with weights of mean one.
        given: The same rows as they are, for a model to be fitted to.
        drawn: The rows that were drawn from the table.
        sources: Which of those each row is.
        inverse: Each drawn row's place here, unless some have none.
        replicated: Whether rows that are nearly equal were merged.
    """

    sketch: Sketch
    given: Reduced
    drawn: Sample
    sources: NDArray[np.int64]
    inverse: NDArray[np.int64] | None
    replicated: bool = False

    @property
    def complete(self) -> bool:
        """Whether every row of the table is in the sketch."""
        return self.drawn.complete and self.inverse is not None

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the table's rows as labels of the sketch's."""
        return self.drawn.pick(labels)[self.sources]

    def thinned(self, groups: Labels, size: int) -> tuple["Survey", NDArray[np.int64]]:
        """Return about `size` of these rows, with some of every group, and their places here."""
        if size >= len(groups):
            return self, np.arange(len(groups))
        index = some_of_each(groups, size, seed=0)
        sketch = self.sketch.thinned(index)
        index = index[sketch.order]
        return Survey(sketch, self.given.take(index), self.drawn, self.sources[index], None), index


@dataclass(frozen=True)
class _Projected:
    """A table whose rows are read as their norms and coordinates, so that a sample is small."""

    values: Any
    summary: Summary
    basis: Floats

    def __getitem__(self, index: NDArray[np.int64]) -> Floats:
        return project_rows(self.values, index, self.summary, self.basis)


def take_survey(problem: Problem, size: int, favoured: Any = False) -> Survey:
    """Draw `size` rows and any that are `favoured`, and sketch each observation among them once."""
    if problem.rows.levels is not None:
        return _with_categories(problem, take_survey(problem.joint, size, favoured))
    summary = problem.summary
    basis = summary.leading(max(REDUCED_AXES, 2 * problem.counts[-1]))
    table = replace(problem.rows, values=_Projected(problem.rows.values, summary, basis))
    drawn = problem.engine.draw(table, 0, 0, _evenly(problem, size) | favoured)
    values = drawn.rows.values
    rows = Reduced(values[:, 1:], values[:, 0], drawn.rows.weights, drawn.rows.known, basis)
    first, inverse, replicated = _observations(problem, rows)
    given = rows.take(first)._replace(weights=np.bincount(inverse, rows.weights).astype(float))
    # Only the places of the drawn rows are needed from here on.
    drawn = replace(drawn, rows=replace(drawn.rows, values=None))
    del values, rows

    seen = _jittered(problem, given)
    # The table's axes are principal only for the very rows that its summary is of.
    is_whole = np.isclose(given.weights.sum(), summary.total) and seen is given and not replicated
    sketch = Sketch.of(
        seen if is_whole else in_own_axes(seen), summary.variances.sum(), problem.seed
    )
    places = np.argsort(sketch.order)[inverse]
    if seen is given:
        # The same rows in other axes, so one array serves for both.
        given = sketch.rows._replace(weights=given.weights[sketch.order])
    else:
        given = given.take(sketch.order)
    return Survey(sketch, given, drawn, first[sketch.order], places, replicated)


def _evenly(problem: Problem, size: int) -> NDArray[np.bool_]:
    """Mark rows at even ranks of their distance from the centre, which no seed or order affects.

    Rows whose cluster is known fill up to half of the sample.
    """
    rows = problem.rows
    norms, mine = problem.engine.join(problem.summary.norms)
    usable = problem.engine.join(rows.weights)[0] > 0
    known = usable & (rows.known is not None and problem.engine.join(rows.known)[0] >= 0)
    marked = np.zeros(len(norms), bool)
    for eligible, most in ((known, size // 2), (usable, size)):
        ranked = np.flatnonzero(eligible & ~marked)
        ranked = ranked[np.argsort(norms[ranked], kind="stable")]
        count = min(most - marked.sum(), len(ranked))
        marked[ranked[(2 * np.arange(count) + 1) * len(ranked) // max(2 * count, 1)]] = True
    return marked[mine]


def _observations(problem: Problem, rows: Reduced) -> tuple[NDArray[Any], NDArray[Any], bool]:
    """Merge copies and replicates. Return a row of each observation, and each row's observation."""
    x = rows.coordinates[:, : TUNING.axes] / np.sqrt(problem.summary.variances.sum())
    if rows.known is not None:
        x = np.c_[x, rows.known]
    # Copies of a row can be rounded differently as they are projected, but only in the last digits.
    first, inverse = distinct_rows(x.astype(np.float32))
    if problem.steps is not None and recording.is_crowded(
        len(first), problem.steps, problem.summary
    ):
        return np.arange(len(x)), np.arange(len(x)), False
    groups = recording.replicate_groups(x[first])
    if groups is None:
        return first, inverse, False
    by_norm = np.argsort(rows.norms[first], kind="stable")
    innermost = by_norm[np.unique(groups[by_norm], return_index=True)[1]]
    return first[innermost], groups[inverse], True


def _jittered(problem: Problem, rows: Reduced) -> Reduced:
    """Return the rows with each coarse value anywhere within its step."""
    if problem.steps is None or rows.basis is None:
        return rows
    errors = recording.jitter(len(rows.norms), problem.steps, problem.summary, rows.basis)
    if errors is None:
        return rows
    x = rows.coordinates.copy()
    x[np.argsort(rows.norms, kind="stable")] += errors
    added = np.square(x).sum(1) - np.square(rows.coordinates).sum(1)
    return rows._replace(coordinates=x, norms=rows.norms + added)


def _with_categories(problem: Problem, joint: Survey) -> Survey:
    """Return a survey of the joint view, whose `given` rows are the numbers and the levels.

    Equal answers are common by chance, so here every drawn row counts as evidence.
    """
    rows = problem.rows.take(joint.drawn.index[joint.sources])
    given = reduce(replace(rows, weights=joint.given.weights), problem.summary, REDUCED_AXES)
    weights = given.weights * len(joint.drawn.index) / given.weights.sum()
    sketch = replace(joint.sketch, mixed=given._replace(weights=weights))
    return joint._replace(sketch=sketch, given=given)
