"""The subsample: up to 32,768 of the table's rows, each observation once, in the leading axes.

A search that assumes more precision or more rows than the table has will find the lattice of its
rounded values, or its replicates, and call them clusters. So the subsample jitters coarse values
and merges replicates.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats, distinct_rows, some_of_each, squared_distances
from bfemjax.numerics.partitions import Labels
from bfemjax.runtime.placement import PROJECTED_AXES, ProjectedRows, project_rows, reduce
from bfemjax.runtime.tables import Sample, Summary
from bfemjax.search.principal_components import PrincipalComponents, in_own_axes
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.tuning import TUNING

MOST_CODES = 10
_PROBES = 256
_MOST_REPLICATES = 64


class Subsample(NamedTuple):
    """Some of the table's rows, ready to be searched.

    Attributes:
        pcs: The rows as the search sees them: jittered, and with weights of mean one.
        given: The same rows as they are, for a model to be fitted to.
        drawn: The rows that were drawn from the table.
        sources: Which of those each row is.
        inverse: Each drawn row's place here, unless some have none.
        replicated: Whether rows that are nearly equal were merged.
    """

    pcs: PrincipalComponents
    given: ProjectedRows
    drawn: Sample
    sources: NDArray[np.int64]
    inverse: NDArray[np.int64] | None
    replicated: bool = False

    @property
    def complete(self) -> bool:
        """Whether every row of the table is in the subsample."""
        return self.drawn.complete and self.inverse is not None

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the table's rows as labels of the subsample's."""
        return self.drawn.pick(labels)[self.sources]

    def thinned(self, groups: Labels, size: int) -> tuple["Subsample", NDArray[np.int64]]:
        """Return about `size` of these rows, with some of every group, and their places here."""
        if size >= len(groups):
            return self, np.arange(len(groups))
        index = some_of_each(groups, size, seed=0)
        pcs = self.pcs.thinned(index)
        index = index[pcs.order]
        return Subsample(pcs, self.given.take(index), self.drawn, self.sources[index], None), index


@dataclass(frozen=True)
class _Projected:
    """A table whose rows are read as their norms and coordinates, so that a sample is small."""

    values: Any
    summary: Summary
    basis: Floats

    def __getitem__(self, index: NDArray[np.int64]) -> Floats:
        return project_rows(self.values, index, self.summary, self.basis)


def draw_subsample(problem: Problem, size: int, favoured: Any = False) -> Subsample:
    """Draw `size` rows and any that are `favoured`, and keep each observation among them once."""
    if problem.rows.levels is not None:
        return _with_categories(problem, draw_subsample(problem.joint, size, favoured))
    summary = problem.summary
    basis = summary.leading(max(PROJECTED_AXES, 2 * problem.counts[-1]))
    table = replace(problem.rows, values=_Projected(problem.rows.values, summary, basis))
    drawn = problem.runtime.draw(table, 0, 0, _evenly(problem, size) | favoured)
    values = drawn.rows.values
    rows = ProjectedRows(values[:, 1:], values[:, 0], drawn.rows.weights, drawn.rows.known, basis)
    first, inverse, replicated = _observations(problem, rows, size)
    weights = np.bincount(inverse, rows.weights)[inverse[first]] / np.bincount(first)[first]
    given = rows.take(first)._replace(weights=weights)
    # Only the places of the drawn rows are needed from here on.
    drawn = replace(drawn, rows=replace(drawn.rows, values=None))
    del values, rows

    seen = _jittered(problem, given)
    # The table's axes are principal only for the very rows that its summary is of.
    is_whole = np.isclose(given.weights.sum(), summary.total) and seen is given and not replicated
    pcs = PrincipalComponents.of(
        seen if is_whole else in_own_axes(seen), summary.variances.sum(), problem.seed
    )
    places = np.argsort(pcs.order)[inverse]
    if seen is given:
        # The same rows in other axes, so one array serves for both.
        given = pcs.rows._replace(weights=given.weights[pcs.order])
    else:
        given = given.take(pcs.order)
    return Subsample(pcs, given, drawn, first[pcs.order], places, replicated)


def _evenly(problem: Problem, size: int) -> NDArray[np.bool_]:
    """Mark rows at even ranks of their distance from the centre, which no seed or order affects.

    Rows whose cluster is known fill up to half of the sample.
    """
    rows = problem.rows
    norms, mine = problem.runtime.join(problem.summary.norms)
    usable = problem.runtime.join(rows.weights)[0] > 0
    known = usable & (rows.known is not None and problem.runtime.join(rows.known)[0] >= 0)
    marked = np.zeros(len(norms), bool)
    for eligible, most in ((known, size // 2), (usable, size)):
        ranked = np.flatnonzero(eligible & ~marked)
        ranked = ranked[np.argsort(norms[ranked], kind="stable")]
        count = min(most - marked.sum(), len(ranked))
        marked[ranked[(2 * np.arange(count) + 1) * len(ranked) // max(2 * count, 1)]] = True
    return marked[mine]


def _observations(
    problem: Problem, rows: ProjectedRows, most: int
) -> tuple[NDArray[Any], NDArray[Any], bool]:
    """Merge copies and replicates. Return a row of each observation, and each row's observation."""
    x = rows.coordinates[:, : TUNING.axes] / np.sqrt(problem.summary.variances.sum())
    if rows.known is not None:
        x = np.c_[x, rows.known]
    # Copies of a row can be rounded differently as they are projected, but only in the last digits.
    first, inverse = distinct_rows(x.astype(np.float32))
    if problem.steps is not None and is_crowded(len(first), problem.steps, problem.summary):
        # Rows are equal by chance here. If no two are, the weights count those that were.
        counts = rows.weights * min(most / rows.weights.sum(), 1) * (len(first) == len(x))
        copies = np.maximum(counts.astype(int), 1)
        return np.repeat(np.arange(len(x)), copies), copies.cumsum() - copies, False
    groups = replicate_groups(x[first])
    if groups is None:
        return first, inverse, False
    by_norm = np.argsort(rows.norms[first], kind="stable")
    innermost = by_norm[np.unique(groups[by_norm], return_index=True)[1]]
    return first[innermost], groups[inverse], True


def _jittered(problem: Problem, rows: ProjectedRows) -> ProjectedRows:
    """Return the rows with each coarse value anywhere within its step."""
    if problem.steps is None or rows.basis is None:
        return rows
    errors = jitter(len(rows.norms), problem.steps, problem.summary, rows.basis)
    if errors is None:
        return rows
    x = rows.coordinates.copy()
    x[np.argsort(rows.norms, kind="stable")] += errors
    added = np.square(x).sum(1) - np.square(rows.coordinates).sum(1)
    return rows._replace(coordinates=x, norms=rows.norms + added)


def _with_categories(problem: Problem, joint: Subsample) -> Subsample:
    """Return a subsample of the joint view, whose `given` rows are the numbers and the levels.

    Equal answers are common by chance, so here every drawn row counts as evidence.
    """
    rows = problem.rows.take(joint.drawn.index[joint.sources])
    given = reduce(replace(rows, weights=joint.given.weights), problem.summary, PROJECTED_AXES)
    weights = given.weights * len(joint.drawn.index) / given.weights.sum()
    pcs = replace(joint.pcs, mixed=given._replace(weights=weights))
    return joint._replace(pcs=pcs, given=given)


def find_steps(values: NDArray[Any]) -> Floats:
    """Return the step in which each column of some distinct rows was recorded, or 0 if fine."""
    ordered = np.sort(np.asarray(values, float), axis=0)
    rises = np.diff(ordered, axis=0)
    steps = np.zeros(values.shape[1])
    for column in np.flatnonzero((rises == 0).sum(0) > (rises > 0).sum(0)):
        repeated = np.unique(ordered[1:, column][rises[:, column] == 0])
        if len(repeated) < 2:
            continue
        deviation = np.nanstd(ordered[:, column])
        spacings = np.diff(repeated)
        # A few values may be codes, whose spacing means nothing, so the widest space is bridged.
        step = spacings.max() if len(repeated) <= MOST_CODES else np.median(spacings)
        if step > TUNING.coarse_step * deviation:
            # A rare flag must not get more noise than it has variance.
            steps[column] = min(step, deviation * np.sqrt(12))
    return steps


def jitter(n_rows: int, steps: Floats, summary: Summary, basis: Floats) -> Floats | None:
    """Draw the errors that rounding to the steps could have made, in the axes of `basis`.

    Only a column that lies mostly within the leading axes shows its lattice there.
    """
    visible = np.square(basis[:, : TUNING.axes]).sum(1) > 0.5
    columns = np.flatnonzero(visible & (steps > 0))
    if not len(columns):
        return None
    # The draws follow the columns' values, and not their order in the table.
    columns = columns[np.lexsort((summary.variances[columns], summary.center[columns]))]
    errors = np.random.default_rng(0).uniform(-0.5, 0.5, (n_rows, len(columns)))
    return np.asarray(errors * (steps * summary.factor)[columns] @ basis[columns])


def is_crowded(n_distinct: int, steps: Floats, summary: Summary) -> bool:
    """Tell whether the lattice has so few points that rows are often equal by chance."""
    varies = summary.variances > 0
    widths = (steps * summary.factor)[varies] / np.sqrt(summary.variances[varies])
    chances = np.minimum(widths / (2 * np.sqrt(np.pi)), 1)
    return bool(n_distinct * np.prod(chances) > 0.01)


def replicate_groups(x: Floats) -> Labels | None:
    """Return each distinct row's group of replicates, or None if most rows have none.

    A few tight groups are clusters, so there must be more groups than clusters are expected.
    """
    most = min(_MOST_REPLICATES, len(x) // (2 * USUAL_CLUSTERS))
    if most < 2:
        return None
    probes = x[np.argsort(np.abs(x[:, 0]))[:: len(x) // _PROBES + 1]]
    nearest = np.partition(squared_distances(probes, x), most, axis=1)[:, : most + 1]
    distances = np.sqrt(np.median(np.sort(nearest, axis=1)[:, 1:], axis=0))
    jumps = np.flatnonzero(distances[1:] > TUNING.replicate_jump * distances[:-1])
    if not len(jumps):
        return None

    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tree = KDTree(x)
    radius = distances[jumps[-1] + 1] / np.sqrt(TUNING.replicate_jump)
    links = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    return np.asarray(connected_components(links, directed=False)[1])
